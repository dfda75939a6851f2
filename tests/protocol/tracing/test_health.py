"""What a source says of its far end, and any node of its links."""

import logging
from unittest.mock import patch

import pytest

from relayd.lab.chains import FileChain, TunnelChain, endless_file
from relayd.lab.channel import Impairment
from relayd.planning import independent, parse_loss
from relayd.protocol.ports.status import describe
from relayd.protocol.relay import Relay
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.tunnel.entry import Entry
from tests.protocol.helpers import BURSTS, CLEAN, DARK, LOSS, LOSSY, carry, onward, run_for

SATELLITE = Impairment(parse_loss("2%"), delay=0.3)


@pytest.fixture(autouse=True)
def _all_lines(caplog):
    caplog.set_level(logging.INFO)


def watched(path, rate=0, **more):
    chain = TunnelChain(path, **more)
    chain.entry.watch_paths(0)
    chain.network.wake(chain.hosts[0])
    if rate:
        chain.offer(rate, 200, 600)
    return chain, chain.entry.far_ends[0]


def make_one_way(chain, hop):
    rng, one_way = chain.network.rng(), LinkSettings(loss=LOSS, one_way=True)
    if hop:
        chain.hosts[hop].node = Relay(rng, LinkSettings(), one_way)
    else:
        chain.entry = chain.hosts[0].node = Entry(rng, one_way, SourceSettings())
    chain.hosts[hop + 1].node.configure(one_way, LinkSettings(), 0)
    chain.links[hop].set(CLEAN, DARK)


def said(caplog, about):
    return [line for line in caplog.messages if about in line]


@pytest.mark.parametrize("rate", [0, 20])
@pytest.mark.parametrize(
    ("dead", "middle"), [(1, LOSSY), (2, LOSSY), (3, LOSSY), (2, SATELLITE), (3, SATELLITE)]
)
def test_an_entry_says_where_the_chain_broke_and_when_it_is_back(rate, dead, middle, caplog):
    chain, far_end = watched([LOSSY, middle, LOSSY], rate, link=LinkSettings(keys=(bytes(32),)), seed=dead)
    run_for(chain, 6 + dead / 3)
    assert (far_end.is_up, far_end.hops, said(caplog, "the exit")) == (True, 3, [])
    chain.links[dead - 1].set(DARK)
    run_for(chain, 5 if rate else 10)  # an idle entry asks every 5 s
    assert (far_end.is_up, far_end.hops) == (False, dead - 1)
    run_for(chain, 15)
    (line,) = said(caplog, "the exit")
    assert line.startswith(
        "the exit has stopped answering: " + ("no hop" if dead == 1 else f"hop {dead - 1} is")
    )
    assert onward(chain.hosts[dead - 1].node).health.state == "dead"
    chain.links[dead - 1].set(middle if dead == 2 else LOSSY)
    run_for(chain, 5)
    assert (far_end.is_up, said(caplog, "the exit")[-1]) == (True, "the exit is answering")
    assert onward(chain.hosts[dead - 1].node).health.state == "good"


@pytest.mark.parametrize(
    "path",
    [
        [LOSSY] * 8,
        [Impairment(BURSTS, delay=0.005)] * 4,
        [Impairment(LOSS, delay=0.05, rate=1200, queue=2)] * 2,
    ],
)
def test_loss_alone_raises_no_alarm(path, caplog):
    chain, far_end = watched(path)
    run_for(chain, 20)
    caplog.clear()
    run_for(chain, 100)
    assert (far_end.is_up, caplog.messages) == (True, [])


@pytest.mark.parametrize("rate", [0, 200])
def test_a_links_state_follows_its_loss(rate, caplog):
    (chain, _), states = watched([CLEAN], rate), []
    for share in (0.1, 0.6, 0.1, 0.45, 1, 0):
        chain.links[0].set(Impairment(independent(share), delay=0.001))
        run_for(chain, 5 if rate else 600)
        states.append(onward(chain.entry).health.state)
    assert states == ["good", "poor", "good", "poor", "dead", "good"]
    assert said(caplog, "the next node")[-1].endswith("is good")


@pytest.mark.parametrize("hop", [0, 1])
def test_a_link_that_was_said_to_be_one_way_is_no_fault(hop, caplog):
    chain = TunnelChain([CLEAN] * 2)
    make_one_way(chain, hop)
    chain.offer(100, 100, 20)
    run_for(chain, 20)
    assert (chain.entry.far_ends[0].is_up, onward(chain.hosts[hop].node).health.state) == (None, "unknown")
    assert not [
        line for line in caplog.records if line.levelno > logging.INFO and "previous" not in line.message
    ]


def test_an_entry_says_that_its_chain_ends_at_a_receiver():
    chain, far_end = watched([CLEAN] * 2)
    chain.hosts[-1].node = Receiver(chain.network.rng(), LinkSettings(), None)
    run_for(chain, 5)
    assert (far_end.is_up, "hop 2, only takes files" in far_end.problem) == (False, True)


@pytest.mark.parametrize("seconds", [0, 2])
def test_a_sender_blames_the_dead_relay_and_not_the_receiver(seconds, caplog):
    chain = FileChain([Impairment(LOSS, delay=0.002, rate=200_000)] * 4)
    chain.start_file(endless_file())
    run_for(chain, seconds)
    chain.hosts[2].node = None
    run_for(chain, 7)
    assert "hop 1 is the last that answers" in said(caplog, "the receiver")[-1]
    assert not chain.finish(100).ok
    assert chain.sender.far_ends[0].problem.startswith("hop 1 is the last")
    run_for(chain, 1000)
    assert chain.network.idle


def test_a_file_on_a_slow_lossy_path_raises_no_alarm(caplog):
    carry(FileChain([Impairment(BURSTS, delay=0.05, rate=2400, queue=2)] * 3), 100_000)
    assert not said(caplog, "answering")


def test_a_link_that_was_measured_while_idle_still_shows_a_plan():
    chain, _ = watched([CLEAN])
    run_for(chain, 10)
    chain.offer(1, 100, 1)
    run_for(chain, 1)
    plan = describe(chain.entry.paths[0], onward(chain.entry), chain.network.now)["plan"]
    assert plan["recoding_numbers"][1] >= 1


def test_with_no_keepalive_an_entry_falls_silent_after_its_last_client():
    chain, far_end = watched([CLEAN] * 2)
    chain.entry.watch_paths(0, is_wanted=False)
    chain.offer(1, 100, 1)
    run_for(chain, 5)
    assert far_end.is_up
    chain.links[1].set(DARK)
    run_for(chain, 1000)
    assert (chain.network.idle, far_end.is_up) == (True, None)
    chain.offer(1, 100, 1)
    run_for(chain, 5)
    assert far_end.is_up is False


def test_idle_paths_with_no_keepalive_are_not_down():
    chain = TunnelChain([CLEAN], paths=2)
    chain.add_path([CLEAN])
    chain.offer(10, 100, 1)
    run_for(chain, 300)
    assert chain.entry.paths_up(chain.network.now) == [True, True]


def test_an_entry_that_was_given_its_loss_keeps_watch_once_it_has_been_answered():
    chain, far_end = watched([CLEAN] * 2, link=LinkSettings(loss=LOSS))
    chain.offer(1, 100, 1)
    run_for(chain, 200)
    chain.links[1].set(DARK)
    chain.hosts[1].node = chain.new_relay()  # which has never heard from the exit
    run_for(chain, 6)
    assert (far_end.is_up, far_end.hops) == (False, 1)


def test_a_link_that_is_dead_forward_only_is_the_one_named():
    chain, far_end = watched([CLEAN] * 3, 20)
    run_for(chain, 2)
    chain.offer(20, 100, 20, backward=True)
    chain.links[1].set(DARK, CLEAN)
    run_for(chain, 5)
    assert far_end.problem.startswith("hop 1 is the last that answers, and gets nothing")


def test_silence_is_a_fault_on_a_link_that_was_only_given_its_loss():
    chain, _ = watched([DARK], 10, link=LinkSettings(loss=LOSS))
    run_for(chain, 4)
    assert onward(chain.entry).health.state == "dead"


def test_a_link_that_loses_59_percent_is_poor_and_never_dead(caplog):
    chain, _ = watched([CLEAN], 50)
    run_for(chain, 0.1)
    chain.links[0].set(Impairment(independent(0.59), delay=0.01))
    run_for(chain, 30)
    assert (onward(chain.entry).health.state, said(caplog, "dead")) == ("poor", [])


def test_a_link_that_is_one_way_by_design_is_seldom_surveyed():
    chain, far_end = watched([CLEAN] * 2)
    make_one_way(chain, 1)
    run_for(chain, 40)
    with patch.object(far_end, "_ask") as ask:
        run_for(chain, 120)
    assert (far_end.is_up, ask.call_count) == (None, 4)
