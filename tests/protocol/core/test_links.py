"""The new core's handshakes, keys, MTU, restarts and outages."""

import random
from dataclasses import replace

import pytest

from relayd.lab.channel import Impairment
from relayd.planning import parse_loss
from relayd.protocol.core import messages
from relayd.protocol.core.messages import AckPolicy, Opening, PathReport, Traffic
from relayd.protocol.core.node import Node
from relayd.protocol.wire.codec import MalformedError
from tests.protocol.core.rig import KEYED, Rig
from tests.protocol.helpers import DARK

LINK = Impairment(delay=0.005, rate=2.5e6)


def tap(channel):
    """Collects all that is put on it."""
    heard, put = [], channel.put
    channel.put = lambda tag, datagrams, now: (heard.extend(datagrams), put(tag, datagrams, now))
    return heard


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("delay", [0.05, 1.2])
def test_a_handshake_completes_at_40_percent_loss_and_9600_bits_a_second(delay, seed):
    rig = Rig([Impairment(parse_loss("40%"), delay, rate=1200, queue=8)], seed=seed)
    rig.run(30)
    assert len(rig.near.node.links.up) == len(rig.far.node.links.up) == 1


@pytest.mark.parametrize("started_first", [0, 3], ids=["together", "the entry 3 s early"])
def test_a_recording_delivers_nothing_to_the_same_node_or_a_fresh_one(started_first):
    rig = Rig([LINK])
    recording, rig.far.node = tap(rig.links[0][0][0]), None
    rig.offer(50, 100, 5)
    rig.run(started_first)
    same = rig.start(rig.far)
    rig.run(6)
    assert rig.forward.delivered() == 1
    for node in (same, Node(random.Random(1), KEYED)):
        node.on_datagram = lambda *_: pytest.fail("a recorded datagram was delivered")
        for step, packet in enumerate(recording):
            node.handle_datagram("elsewhere", packet, now := 10 + step / 100)
            node.poll_transmit(now)
    assert node.links.up == {}


def test_a_node_with_another_key_answers_nothing_and_a_second_key_of_its_own_is_taken():
    rig = Rig([LINK])
    answers = tap(rig.links[0][0][1])
    rig.far.node = Node(random.Random(1), replace(KEYED, keys=(b"o" * 32,)))
    rig.run(5)
    assert (answers, rig.far.node.drops["bad_handshake"] > 3) == ([], True)
    rig.far.node = Node(random.Random(1), replace(KEYED, keys=(b"o" * 32, *KEYED.keys)))
    rig.run(2)
    assert rig.far.node.links.up


def test_keys_are_renewed_every_two_minutes_and_no_datagram_notices():
    rig = Rig([replace(LINK, loss=parse_loss("5%"))])
    packets = tap(rig.links[0][0][0])
    rig.offer(10, 100, 250)
    rig.run(255)
    assert len({packet[1:4] for packet in packets if packet[0] in b"\x20\x21"}) >= 3
    assert (rig.forward.delivered(), rig.forward.faults) == (1, 0)


def test_nothing_is_lost_to_a_link_that_silently_drops_long_packets():
    rig = Rig([LINK, replace(LINK, mtu=1300), LINK])
    rig.offer(100, 1250, 5)
    rig.run(7)
    assert rig.forward.delivered() == 1
    (source,) = rig.tunnel.sources.values()
    assert 1284 <= source.onward.path.mtu <= 1300


@pytest.mark.parametrize("place", [1, 2], ids=["relay", "exit"])
def test_both_directions_go_on_within_three_seconds_of_a_restart(place):
    rig = Rig([LINK] * 2)
    rig.run(1)
    rig.offer(100, 200, 9)
    rig.offer(100, 200, 9, backward=True)
    rig.run(3)
    rig.start(rig.paths[0][place])
    rig.run(8)
    for stream in (rig.forward, rig.backward):
        assert (stream.delivered(start=7), stream.faults) == (1, 0)


def test_a_file_gets_going_within_two_seconds_of_the_end_of_a_long_outage_and_loses_nothing():
    rig = Rig([LINK] * 2, traffic=Traffic.BULK)
    rig.write(600)
    rig.run(1)
    rig.set(1, DARK)
    rig.run(75)
    rig.set(1, LINK)
    before = len(rig.batches)
    rig.run(2)
    assert len(rig.batches) > before + 20
    rig.run(10)
    assert [len(rig.batches[number]) for number in range(600)] == [16] * 600


def test_an_idle_tunnel_costs_under_5_mb_a_day():
    rig = Rig([LINK])
    rig.run(3600)
    ip_bytes = sum(each.counts.bytes + 28 * each.counts.packets for each in rig.links[0][0])
    assert 24 * ip_bytes < 5e6


def test_a_tunnel_whose_exit_has_gone_sends_under_two_packets_a_second_on_each_link():
    rig = Rig([LINK] * 3)
    rig.run(1)
    rig.far.node = None
    rig.run(60)
    before = [forward.counts.packets for forward, _ in rig.links[0]]
    rig.run(100)
    assert max(link[0].counts.packets - then for link, then in zip(rig.links[0], before, strict=True)) < 200


def test_a_node_keeps_nothing_of_a_neighbour_that_has_gone():
    rig = Rig([replace(LINK, loss=parse_loss("20%"))])
    rig.offer(200, 1000, 1)
    rig.run(0.8)
    rig.near.node.poll_transmit = lambda now: []
    rig.near.node.next_deadline = lambda: float("inf")
    rig.run(200)
    assert (rig.far.node.tunnels, rig.far.node.engine.memory()) == ({}, 0)


@pytest.mark.parametrize(
    "message",
    [
        AckPolicy(0.25, 0.125),
        Opening(1, 2, 9, Traffic.IP, True, False, 0.5, 0.25, 3, (4, 5), (6,)),
        PathReport(1, 2, 1400, 0.5, 0.25, 0.125, 0.0, 1.0),
    ],
    ids=lambda message: type(message).__name__,
)
def test_a_message_comes_back_as_it_was_and_a_damaged_one_is_read_or_refused(message):
    data, rng, refused = messages.encode(message, 7), random.Random(0), 0
    assert messages.decode(data) == (message, 7)
    for _ in range(500):
        at = rng.randrange(len(data))
        try:
            messages.decode(data[:at] + rng.randbytes(1) + data[at + 1 : rng.randrange(2 * len(data))])
        except MalformedError:
            refused += 1
    assert 0 < refused < 500
