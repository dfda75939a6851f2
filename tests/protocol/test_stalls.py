"""A node or a link that is stopped for a while loses nothing that reached it."""

import random

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.lab.shapes import Stalls
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import BURSTS, CLEAN, LOSS, content, onward, run_for

NO_LOSS = parse_loss("0%")
SETTINGS = {
    "default": LinkSettings(),
    "no spare repair": LinkSettings(loss=NO_LOSS),
    "fixed budget": LinkSettings(loss=NO_LOSS, budget=16),
    "rate": LinkSettings(loss=NO_LOSS, rate=600_000),
}


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("index", [0, 1, 2], ids=["entry", "relay", "exit"])
def test_no_datagram_is_lost_to_a_pause(index, settings):
    chain, rng = TunnelChain([CLEAN] * 2, SETTINGS[settings]), random.Random(index)
    chain.offer(100, 8, 0.2)
    run_for(chain, 0.2)
    for backward in (False, True):
        chain.offer(100, 1452, 12, backward)
    for longest in (0.05, 0.6, 0.6, 3) * 2:
        run_for(chain, rng.randint(20, 60) / 100 + 1e-9)  # just as a datagram has been taken in
        chain.network.pause(chain.hosts[index], pause := rng.uniform(longest / 2, longest))
        run_for(chain, round(pause, 2))
    run_for(chain, 15)
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(), stream.faults) == (1, 0)


@pytest.mark.parametrize(
    ("datagrams", "awake"), [(8, 0.003), (40, 0.004)], ids=["small batches", "large ones"]
)
def test_a_sender_that_wakes_after_the_deadline_still_sends_a_full_last_round(datagrams, awake):
    chain = TunnelChain(
        [Impairment(BURSTS, 0.002)], LinkSettings(loss=BURSTS), SourceSettings(latency=0.05, unordered=True)
    )
    for _ in range(300):
        chain.offer_at([0.0001 * number for number in range(datagrams)], 100)
        run_for(chain, awake)
        chain.network.pause(chain.hosts[0], 0.05)
        run_for(chain, 0.06)
    assert chain.forward.delivered() > 0.99


@pytest.mark.parametrize("index", [0, 1], ids=["entry", "exit"])
def test_a_pause_is_not_taken_for_a_full_link(index):
    chain = TunnelChain([CLEAN])
    chain.offer(200, 1200, 5)
    run_for(chain, 2)
    chain.network.pause(chain.hosts[index], 1)
    run_for(chain, 4)
    assert (chain.forward.delivered(), chain.forward.delay(1.0, 3.2) < 0.02) == (1, True)
    assert onward(chain.entry).link.queue_delay < 0.02


@pytest.mark.parametrize("index", [1, 2], ids=["relay", "receiver"])
def test_a_one_way_file_outlasts_a_pause(index):
    link, data = LinkSettings(loss=NO_LOSS, budget=16, rate=100_000), content(2_000_000)
    chain = FileChain([CLEAN] * 2, link, SourceSettings(hops=2), one_way=True)
    chain.network.at(2, lambda: chain.network.pause(chain.hosts[index], 5 if index == 1 else 15))
    assert chain.send(data).ok
    run_for(chain, 5)
    assert chain.folder == {"file": data}


def test_a_round_of_mixtures_that_the_links_rate_holds_past_its_deadline_still_goes_whole():
    link = LinkSettings(loss=LOSS, systematic=False, rate=400_000)
    chain = TunnelChain([Impairment(LOSS, 0.04)], link, SourceSettings(latency=0.05)).connect()
    chain.offer(100, 1200, 3)
    run_for(chain, 5)
    assert chain.forward.delivered() > 0.98


@pytest.mark.parametrize(("queue", "was_full"), [(0.2, True), (1, False)], ids=["in the node", "in the link"])
@pytest.mark.parametrize("hop", [0, 1])
def test_datagrams_wait_out_a_link_that_stalls_for_seconds(hop, queue, was_full):
    """The short queue holds two thirds of the stall's traffic, and a window may overfill it a little."""
    path = [CLEAN, CLEAN]
    path[hop] = Impairment(delay=0.01, rate=200_000, queue=queue, stalls=Stalls(4, 8))
    chain = TunnelChain(path)
    chain.offer(250 if was_full else 10, 1000, 1)
    run_for(chain, 1)
    chain.offer(15, 1000, 8)
    run_for(chain, 10)
    assert chain.forward.delivered(3) >= (0.95 if was_full else 1)
    assert 3.9 < chain.forward.delay(1.0) < 5
