"""Lanes carry most of a steady flow, and nothing outside the node can tell."""

import math
from dataclasses import replace

import pytest

from relayd.lab.chains import FileChain, TunnelChain
from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.settings import LinkSettings, SourceSettings
from tests.protocol.helpers import CLEAN, DARK, LOSSY, carry, cost, onward, run_for

KEYED = LinkSettings(keys=(bytes(32),))


def taken(chain):
    return [host.node.context.fast_path.packets for host in chain.hosts]


def streamed(path, settings=KEYED, source=SourceSettings(), lanes=True, rate=1000, seconds=6):
    chain = TunnelChain(path, settings, source)
    for host in chain.hosts:
        host.uses_lanes = lanes
    cost(chain, 10, 200, 0.1)
    chain.offer(rate, 200, seconds, backward=True)
    chain.spent = cost(chain, rate, 200, seconds)
    run_for(chain, 2)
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
def test_lanes_carry_a_clean_stream_both_ways_and_every_count_adds_up(settings, source):
    chain = streamed([CLEAN] * 2, settings, source)
    assert min(taken(chain)) > 0.85 * 2 * 6000
    for stream in (chain.forward, chain.backward):
        assert (stream.delivered(), stream.faults, stream.reordered) == (1, 0, 0)
    assert (
        chain.exit.traffic.forward.datagrams_delivered
        == chain.entry.traffic.forward.datagrams_accepted
        == 6001
    )
    assert chain.exit.traffic.forward.datagrams_lost == chain.entry.traffic.back.datagrams_lost == 0
    for link, near, far in zip(chain.links, chain.hosts, chain.hosts[1:], strict=False):
        sent, got = near.node.traffic.forward, far.node.traffic.forward
        assert sent.bytes_sent == got.bytes_received == link.forward.counts.bytes
        assert (sent.packets_sent, sent.control_sent) == (got.packets_received, got.control_received)
        assert sent.batches_sent == sum(got.ranks)
        assert onward(near.node).control.least_round_trip == pytest.approx(0.002, abs=0.0005)
    assert chain.hosts[1].node.context.memory.used == 0


@pytest.mark.parametrize("link", [LOSSY, Impairment(parse_loss("2%"), 0.04)], ids=["near", "far"])
def test_repair_costs_and_delivers_the_same_with_lanes_as_without(link):
    fast, slow = (streamed([link] * 2, lanes=lanes, seconds=4) for lanes in (True, False))
    assert min(taken(fast)) > 1000
    assert max(taken(slow)) == 0
    assert fast.spent == pytest.approx(slow.spent, rel=0.03)
    assert fast.forward.delivered() > 0.999
    assert fast.forward.delay(1.0, 0.5) <= 2 * link.delay + 0.05


def test_a_relay_on_clean_links_passes_whole_batches_and_still_repairs_a_loss():
    chain = TunnelChain([CLEAN] * 2)
    chain.offer(200, 1200, 9)
    run_for(chain, 4)
    before = taken(chain)[1]
    run_for(chain, 2)
    assert taken(chain)[1] - before > 0.95 * 400  # the first and last of each batch are a quarter
    for link in chain.links:
        link.set(DARK, CLEAN)
        run_for(chain, 0.005)
        link.set(CLEAN)
        run_for(chain, 1.5)
    run_for(chain, 1)
    assert [link.forward.counts.lost > 0 for link in chain.links] == [True, True]
    assert (chain.forward.delivered(), chain.forward.reordered) == (1, 0)


def test_a_habit_does_not_outlast_a_link_that_goes_bad_and_silent():
    chain = TunnelChain([CLEAN] * 2, LinkSettings(loss=parse_loss("1%")), SourceSettings(latency=0.1))
    cost(chain, 1000, 200, 8)
    chain.links[1].set(replace(CLEAN, loss=parse_loss("1%")), DARK)
    cost(chain, 1000, 200, 7)
    assert chain.forward.delivered(12, 14.8) > 0.999


def test_lanes_keep_to_a_rate():
    chain = streamed([CLEAN], LinkSettings(rate=200_000), seconds=4)
    counts = chain.links[0].forward.counts
    assert counts.bytes + 48 * counts.packets < 200_000 * 4.2


def test_clients_that_take_turns_each_get_their_own_datagrams_in_order():
    chain = TunnelChain([LOSSY] * 2)
    for client in range(3):
        times = [turn * 0.03 + client * 0.01 + n / 1000 for turn in range(100) for n in range(10)]
        chain.offer_at(times, 100, client=b"%d" % client)
    clients, arrive = {}, chain.forward.arrive

    def watched(client, datagram, now):
        clients.setdefault(client, set()).add(int.from_bytes(datagram[:4]) // 10 % 3)
        arrive(client, datagram, now)

    chain.forward.arrive = watched
    run_for(chain, 4)
    assert taken(chain)[0] > 1000
    assert sorted(map(sorted, clients.values())) == [[0], [1], [2]]
    assert (chain.forward.delivered(), chain.forward.reordered, chain.forward.faults) == (1, 0, 0)


def test_a_stream_that_stops_leaves_no_lane_or_timer_behind():
    chain = streamed([CLEAN] * 2, rate=200)
    run_for(chain, 600)
    for host in chain.hosts:
        assert (host.node.context.memory.used, host.node.next_deadline()) == (0, math.inf)


def test_a_file_that_comes_packet_by_packet_is_collected_by_lanes():
    chain = FileChain([replace(CLEAN, rate=3e6)] * 2, KEYED)
    assert carry(chain, 3_000_000) > 0.93
    assert min(taken(chain)[1:]) > 0.6 * 3_000_000 / 1324
