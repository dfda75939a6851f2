"""The engine alone: its bytes against docs/engine.md, and the one rule, its queue and its order."""

import math
import random
import struct

import pytest
from cryptography.hazmat.primitives.ciphers.aead import AESGCM, ChaCha20Poly1305

from relayd.native.engine import FRACTION, Engine

KEYS = b"a" * 32, b"b" * 32  # from the near end, and to it
LINK = {"mtu": 1400, "window": 1e9, "live_window": 1e9, "pacing_rate": 1e9, "rate_cap": math.inf, "burst": 1}
LINK |= {
    "probe_timeout": 10,
    "probe_backoff": 2,
    "ack_delay": 0.01,
    "ack_bytes": 1e9,
    "memory": 1,
    "calm_rtt": 1,
}
FLOW = {"patience": 5, "linger": 1, "latency": 0.1, "batch_size": 4, "batch_span": 0.05, "symbol_size": 1300}


class Pair:
    """A tunnel's source and its sink, on one link whose packets the test carries."""

    def __init__(self, chacha=False, last_round=None, **flow):
        self.now, self.near, self.far = 0.0, Engine(1, 1 << 24), Engine(2, 1 << 24)
        for engine, keys in ((self.near, KEYS[::-1]), (self.far, KEYS)):
            engine.set_link(engine.add_link(), **LINK)
            engine.add_session(5, 5, *keys, chacha, True)
            engine.set_end(engine.add_end(), queue_bytes=1e6, quantum=300)
            engine.set_new_flow(**FLOW | flow)
        self.near.route(self.near.add_flow(), 0, 9, 0, False)
        if last_round:
            table = struct.pack(f"{len(last_round)}I", *(round(FRACTION * each) for each in last_round))
            self.near.set_rule(0, False, 1, table, round_time=1)

    def send(self, *datagrams, client=0):
        """Each in a turn of its own. Returns the packets."""
        packets = []
        for datagram in datagrams:
            self.near.offer(0, client, datagram, self.now)
            packets += self.wait(0)
        return packets

    def wait(self, seconds):
        self.now += seconds
        return [packet for _, packet in self.near.transmit(self.now)]

    def deliver(self, packets, acks=False):
        """Returns the datagrams that come out."""
        for packet in packets:
            self.far.receive(packet, self.now)
        for _, _, (_, flow) in self.far.take_events():
            self.far.route(flow, -1, 0, 0, False)
        for _, packet in self.far.transmit(self.now):
            if acks:
                self.near.receive(packet, self.now)
        return [output[3] for output in self.far.take_outputs()]


def numbered(count, size=1000):
    return [random.Random(number).randbytes(size) for number in range(count)]


@pytest.mark.parametrize("cipher", [AESGCM, ChaCha20Poly1305])
def test_a_packet_has_the_bytes_that_the_manual_gives(cipher):
    first, second = Pair(chacha=cipher is not AESGCM).send(b"hi", b"ho", client=3)
    assert second[:7] == bytes.fromhex("20 000005 000001")
    ttl = math.floor(14 * math.log2(0.1 / 1e-4 + 1))
    frames = cipher(KEYS[0]).decrypt((1).to_bytes(12), second[7:], second[:7])
    assert frames == bytes([0x84, 9, 0, ttl, 1, 7]) + bytes.fromhex("03 000001 686f 80")
    assert len(first) == len(second)


def test_an_acknowledgement_has_the_bytes_that_the_manual_gives():
    pair = Pair()
    packets = pair.send(*numbered(6))
    for number in (0, 1, 2, 5):
        pair.far.receive(packets[number], 0)
    ((_, ack),) = pair.far.transmit(0.00255)
    assert AESGCM(KEYS[1]).decrypt(bytes(12), ack[7:], ack[:7]) == bytes.fromhex("02 000005 19 03 01 02 03")


@pytest.mark.parametrize("size", [0, 40, 1200])
def test_a_lone_datagram_carries_at_most_40_bytes_more(size):
    pair = Pair(batch_size=1)
    assert max(map(len, pair.send(*[bytes(size)] * 300, client=1000))) - size <= 40


def test_small_datagrams_that_are_waiting_share_a_packet():
    pair, datagrams = Pair(batch_size=64), numbered(20, 40)
    for datagram in datagrams:
        pair.near.offer(0, 0, datagram, 0)
    (packet,) = pair.wait(0)
    assert pair.deliver([packet]) == datagrams


def test_a_packet_is_taken_once_and_only_as_it_was_sealed():
    pair = Pair()
    (packet,) = pair.send(b"once")
    changed = [packet[:at] + bytes([packet[at] ^ 1]) + packet[at + 1 :] for at in range(len(packet))]
    assert pair.deliver([*changed, packet[:20]]) == []
    assert pair.deliver([packet, packet]) == [b"once"]
    drops = pair.far.drops()
    assert (drops["replayed"], drops["short"], drops["wrong_key"] + drops["no_session"]) == (
        1,
        1,
        len(packet),
    )


def test_a_lost_symbol_is_sent_again_as_it_was_and_the_later_ones_wait_for_it():
    pair, datagrams = Pair(), numbered(3)
    first, _, third = pair.send(*datagrams)
    assert pair.deliver([first, third], acks=True) == datagrams[:1]
    again = pair.wait(0.001)
    assert (pair.near.link_counts(0)["resent"], pair.deliver(again)) == (1, datagrams[1:])


def test_a_gap_is_given_up_at_the_deadline_and_what_comes_later_is_still_handed_out():
    pair, datagrams = Pair(), numbered(3)
    late, *others = pair.send(*datagrams)
    assert pair.deliver(others) == []
    pair.now = 0.09
    assert pair.deliver([]) == []
    pair.now = 0.1
    assert pair.deliver([]) + pair.deliver([late]) == [*datagrams[1:], datagrams[0]]


def test_one_clients_gap_holds_up_no_other():
    pair = Pair()
    pair.send(b"lost")
    assert pair.deliver(pair.send(b"waits") + pair.send(b"goes", client=1)) == [b"goes"]


@pytest.mark.parametrize("seed", range(20))
def test_spare_packets_make_up_for_any_symbols_whatever_their_lengths_and_order(seed):
    rng, size = random.Random(seed), 24
    pair = Pair(last_round=[0, 2], batch_size=size)
    datagrams = [rng.randbytes(rng.randrange(700, 1200)) + bytes(rng.randrange(3)) for _ in range(size)]
    packets = pair.send(*datagrams)
    assert len(packets) == 2 * size
    assert pair.deliver(rng.sample(packets, size + 2)) == datagrams


def test_a_fraction_in_the_table_is_spent_evenly():
    pair = Pair(last_round=[0, 1.25], batch_size=1)
    counts = [len(pair.send(b"x" * 999)) for _ in range(400)]
    assert sum(counts) == pytest.approx(500, abs=2)
    assert max(sum(counts[at : at + 8]) for at in range(400)) <= 11


def test_nothing_more_is_sent_once_spare_packets_have_given_the_next_node_the_rank():
    pair, datagrams = Pair(last_round=[0, 1.5]), numbered(4)
    packets = pair.send(*datagrams)
    pair.now = 0.02
    assert pair.deliver(packets[2:], acks=True) == datagrams
    assert pair.wait(0) == []
    assert pair.near.take_closed() == [(0, 0, 4, 4, 6, 4)]


@pytest.mark.parametrize("size", [1294, 1500, 9000, 65535])
def test_a_long_datagram_goes_in_fragments_and_comes_out_whole_or_not_at_all(size):
    pair, (whole, spoiled) = Pair(), numbered(2, size)
    packets = pair.send(whole)
    assert (len(packets), pair.deliver(packets)) == (math.ceil(size / 1294), [whole])
    assert pair.deliver(pair.send(spoiled)[:-1] + pair.send(b"next" * 200)) == []
    pair.now += 1
    assert pair.deliver([]) == [b"next" * 200]


def test_a_full_queue_drops_from_its_longest_client_and_leaves_no_gap():
    pair = Pair(batch_size=64)
    pair.near.set_link(0, live_window=0)
    pair.near.set_end(0, queue_bytes=10_500)
    video = numbered(30)
    pair.send(*video[:15]), pair.send(b"telemetry", client=1), pair.send(*video[15:])
    pair.near.set_link(0, live_window=1e9)
    assert pair.deliver(pair.wait(0)) == [video[20], b"telemetry", *video[21:]]
    assert pair.near.drops()["queue_full"] == 20


def test_an_original_waits_for_the_window_and_is_not_dropped_for_being_late():
    pair, datagrams = Pair(), numbered(3)
    pair.near.set_link(0, live_window=1500)
    packets = pair.send(*datagrams)
    assert pair.deliver(packets) == datagrams[:2]
    pair.now = 3
    pair.deliver([], acks=True)
    assert pair.deliver(pair.wait(0)) == datagrams[2:]


@pytest.mark.parametrize(
    "call",
    [
        lambda engine: engine.set_link(1, mtu=1400),
        lambda engine: engine.set_link(0, mut=1400),
        lambda engine: engine.set_link(0, mtu=math.nan),
        lambda engine: engine.set_rule(0, False, 2, bytes(12)),
        lambda engine: engine.route(0, 0, 1, -1, False),
        lambda engine: engine.offer(0, 1 << 14, b"", 0),
        lambda engine: engine.offer(0, 0, bytes(1 << 16), 0),
        lambda engine: engine.add_session(5, 5, b"short", KEYS[0], False, True),
        lambda engine: engine.transmit(math.inf),
        lambda engine: engine.remove_flow(-1),
    ],
)
def test_a_bad_argument_is_refused(call):
    with pytest.raises(ValueError, match=r"\w"):
        call(Pair().near)
