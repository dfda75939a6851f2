"""The engine carries a steady flow by itself, and its counts add up."""

import math
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import CLEAN, DARK, LOSSY, carry, cost, onward, run_for

KEYED = LinkSettings(keys=(bytes(32),))


def streamed(path, settings=KEYED, source=SourceSettings(), rate=1000, seconds=3):
    chain = TunnelChain(path, settings, source)
    cost(chain, 10, 200, 0.1)
    chain.offer(rate, 200, seconds, backward=True)
    cost(chain, rate, 200, seconds)
    run_for(chain, 2.5)
    return chain


@pytest.mark.parametrize(
    ("settings", "source"),
    [
        (KEYED, SourceSettings()),
        (LinkSettings(), SourceSettings(unordered=True)),
        (replace(KEYED, rate=1e6, prefers_chacha=True), SourceSettings(field=16)),
    ],
    ids=["keyed", "unordered", "--rate"],
)
def test_a_clean_stream_goes_both_ways_and_every_count_adds_up(settings, source):
    chain = streamed([CLEAN] * 2, settings, source)
    assert chain.hosts[1].node.turns < 0.03 * 2 * 3000
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(), stream.faults, stream.reordered) == (1, 0, 0)
    assert (
        chain.exit.traffic.forward.datagrams_delivered
        == chain.entry.traffic.forward.datagrams_accepted
        == 3001
    )
    assert chain.exit.traffic.forward.datagrams_lost == chain.entry.traffic.back.datagrams_lost == 0
    for link, near, far in zip(chain.links, chain.hosts, chain.hosts[1:], strict=False):
        sent, got = near.node.traffic.forward, far.node.traffic.forward
        assert sent.bytes_sent == got.bytes_received == link.forward.counts.bytes
        assert (sent.packets_sent, sent.control_sent) == (got.packets_received, got.control_received)
        assert sent.batches_sent == sum(got.ranks)
        assert onward(near.node).link.controller.min_rtt == pytest.approx(0.002, abs=0.0005)


def test_links_that_have_long_been_clean_still_repair_a_loss():
    chain = TunnelChain([CLEAN] * 2)
    chain.offer(200, 1200, 9)
    run_for(chain, 6)
    for link in chain.links:
        link.set(DARK, CLEAN)
        run_for(chain, 0.005)
        link.set(CLEAN)
        run_for(chain, 1.5)
    run_for(chain, 1)
    assert [link.forward.counts.lost > 0 for link in chain.links] == [True, True]
    assert (chain.forward.delivered(), chain.forward.reordered) == (1, 0)


def test_a_link_that_stops_answering_still_carries_a_stream():
    chain = TunnelChain([CLEAN] * 2, LinkSettings(loss=parse_loss("1%")), SourceSettings(latency=0.1))
    cost(chain, 1000, 200, 8)
    chain.links[1].set(replace(CLEAN, loss=parse_loss("1%")), DARK)
    cost(chain, 1000, 200, 7)
    assert chain.forward.delivered(12, 14.8) > 0.999


def test_a_stream_keeps_to_a_rate():
    chain = streamed([CLEAN], LinkSettings(rate=200_000), seconds=4)
    counts = chain.links[0].forward.counts
    assert 200_000 * 4 < counts.bytes + 28 * counts.packets < 200_000 * chain.network.now


def test_clients_that_take_turns_each_get_their_own_datagrams_in_order():
    chain = TunnelChain([LOSSY] * 2, source=SourceSettings(latency=0.2, delivery=0.999999))
    for client in range(3):
        times = [turn * 0.03 + client * 0.01 + n / 1000 for turn in range(100) for n in range(10)]
        chain.offer_at(times, 100, client=b"%d" % client)
    clients, arrive = {}, chain.forward.arrive

    def watched(client, datagram, now):
        clients.setdefault(client, set()).add(int.from_bytes(datagram[:4]) // 10 % 3)
        arrive(client, datagram, now)

    chain.forward.arrive = watched
    run_for(chain, 4)
    assert sorted(map(sorted, clients.values())) == [[0], [1], [2]]
    assert (chain.forward.delivered(), chain.forward.reordered, chain.forward.faults) == (1, 0, 0)


def test_a_stream_that_stops_leaves_no_flow_or_timer_behind():
    chain = streamed([CLEAN] * 2, rate=200)
    run_for(chain, 600)
    for host in chain.hosts:
        assert (host.node.flow_count, host.node.next_deadline()) == (0, math.inf)


def test_a_relay_passes_a_file_on_with_few_turns():
    chain = FileChain([replace(CLEAN, rate=3e6)] * 2, KEYED)
    assert carry(chain, 3_000_000) > 0.93
    assert chain.hosts[1].node.turns < 0.1 * chain.links[0].forward.counts.packets
