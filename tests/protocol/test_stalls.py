"""A node that is stopped for a while loses nothing that reached its sockets."""

import random

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import BURSTS, CLEAN, content, cost, onward, run_for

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
        [Impairment(BURSTS, 0.002)], LinkSettings(loss=BURSTS), SourceSettings(unordered=True)
    )
    for _ in range(300):
        chain.offer_at([0.0001 * number for number in range(datagrams)], 100)
        run_for(chain, awake)
        chain.network.pause(chain.hosts[0], 0.05)
        run_for(chain, 0.06)
    assert chain.forward.delivered() > 0.99


@pytest.mark.parametrize("reading", [0.002, 0.3], ids=["read at once", "between further stalls"])
def test_a_backlog_that_is_read_in_parts_is_not_reported_as_the_links_queue(reading):
    chain = TunnelChain([CLEAN])
    cost(chain, 200, 8, 2)
    entry, exit_, now = chain.entry, chain.exit, chain.network.now
    backlog = []
    for sent_at in (now + step / 200 for step in range(200)):
        entry.handle_client(b"client", [b"datagram"], sent_at)
        transmits = entry.poll_transmit(sent_at)
        backlog += [(sent_at + CLEAN.delay, each) for transmit in transmits for each in transmit.datagrams]
    now += 1.1
    exit_.context.on_stall(1, now)
    queues = []
    for step in range(100):
        at = now + step * reading
        if part := backlog[64 * step : 64 * step + 64]:
            datagrams, waited = [datagram for _, datagram in part], at - part[-1][0]
            exit_.handle_datagrams(exit_.listen, chain.hosts[0].address, datagrams, at, waited)
        for transmit in exit_.poll_transmit(at) + exit_.poll_transmit(at + reading / 2):
            entry.handle_datagrams(entry.paths[0], b"", transmit.datagrams, at + reading / 2)
            queues.append(onward(entry).control.status(at).measured.queue_delay)
    assert 0 <= max(queues) < 0.02


@pytest.mark.parametrize("index", [1, 2], ids=["relay", "receiver"])
def test_a_one_way_file_outlasts_a_pause(index):
    link, data = LinkSettings(loss=NO_LOSS, budget=16, rate=100_000), content(2_000_000)
    chain = FileChain([CLEAN] * 2, link, SourceSettings(hops=2), one_way=True)
    chain.network.at(2, lambda: chain.network.pause(chain.hosts[index], 5 if index == 1 else 15))
    assert chain.send(data).ok
    run_for(chain, 5)
    assert chain.folder == {"file": data}
