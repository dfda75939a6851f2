import logging
import random
from dataclasses import replace

import pytest

from relayd.lab.chains import TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.route import opening_of
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.tunnel.delivery import DeliveryWatch
from relayd.protocol.wire.messages import PathFlag, RouteKind
from tests.protocol.helpers import DARK, run_for

OPENING = opening_of(RouteKind.UDP, SourceSettings())
WIDE = Impairment(delay=0.02, rate=20e6 / 8)  # the stream below takes a tenth of it


def lines_for(caplog, rate, *spells):
    """Each spell is so many seconds in which that share is lost. The target is 99.9%."""
    caplog.set_level(logging.INFO)
    watch, rng, sent, lost = DeliveryWatch(), random.Random(rate), 0, 0
    for now, share in enumerate(share for seconds, share in spells for _ in range(seconds)):
        watch.on_hello(sent, 0, lost, PathFlag(0), OPENING, 0.1, now)
        sent, lost = sent + rate, lost + sum(rng.random() < share for _ in range(rate))
    return caplog.messages


@pytest.mark.parametrize("rate", [20, 50, 1000])
def test_a_loss_of_ten_times_the_target_is_told_however_thin_the_traffic(rate, caplog):
    lines = lines_for(caplog, rate, (300, 0.01))
    assert lines
    assert all("is out of reach" in line for line in lines)


@pytest.mark.parametrize("rate", [20, 50, 1000])
def test_a_target_that_is_just_met_raises_no_alarm(rate, caplog):
    assert lines_for(caplog, rate, (600, 0.001)) == []


def test_thin_traffic_is_said_to_meet_the_target_again(caplog):
    assert lines_for(caplog, 50, (120, 0.01), (120, 0))[-1] == "the delivery target is being met again"


def advice_for(caplog, link, settings=LinkSettings(), latency=None, spell=None):
    """What the log advises a stream of 2 Mbit/s. `spell` takes the link's place for a time."""
    caplog.clear()
    chain = TunnelChain([link], settings, SourceSettings(latency=latency))
    chain.offer(200, 1200, 9)
    if spell:
        chain.network.at(2, lambda: chain.links[0].set(spell))
        chain.network.at(3.5, lambda: chain.links[0].set(link))
    run_for(chain, 9)
    return {line.partition("were lost. ")[2] for line in caplog.messages if "out of reach" in line}


@pytest.mark.parametrize(
    ("link", "spell"),
    [
        (replace(WIDE, jitter=0.1), None),
        (replace(WIDE, loss=parse_loss("gemodel 2% 5%")), None),
        (replace(WIDE, loss=parse_loss("gemodel 2% 5%"), jitter=0.03), None),
        (replace(WIDE, loss=parse_loss("20%")), replace(WIDE, loss=parse_loss("60%"))),
        (replace(WIDE, loss=parse_loss("20%")), replace(WIDE, loss=parse_loss("20%"), delay=0.2)),
        (WIDE, DARK),
    ],
    ids=["reordering", "fades", "both", "a spell of loss", "a spell of delay", "an outage"],
)
def test_a_stream_at_a_tenth_of_the_links_rate_is_never_told_to_send_less(link, spell, caplog):
    assert not [each for each in advice_for(caplog, link, latency=0.05, spell=spell) if " less" in each]


def test_a_stream_that_overfills_the_link_is_told_to_send_less(caplog):
    assert advice_for(caplog, replace(WIDE, rate=1e6 / 8)) == {
        "More was offered than the path carried, so send less"
    }


def test_an_outage_is_named_as_the_cause(caplog):
    assert advice_for(caplog, WIDE, spell=DARK) == {"A link was silent for part of that time"}


def test_the_latency_that_is_advised_ends_the_warning(caplog):
    link, settings = replace(WIDE, loss=parse_loss("30%")), LinkSettings(budget_cap=1.5)
    advice = max(advice_for(caplog, link, settings, latency=0.02))
    assert advice.startswith("Try --latency ")
    assert not advice_for(caplog, link, settings, latency=int(advice.split()[2].removesuffix("ms,")) / 1000)


def test_a_link_whose_earlier_rounds_use_up_its_cap_is_told_so(caplog):
    advice = advice_for(caplog, replace(WIDE, loss=parse_loss("33%")), LinkSettings(budget_cap=1.5))
    assert advice
    assert all("a higher --budget-cap" in each and "auto" not in each for each in advice)
