"""The engine alone: its bytes against the manual, and the one rule, its queue and its order."""

import math
import random

import pytest

from relayd.protocol.wire.codec import varints
from tests.native.engines import (
    KEYS,
    LINK,
    SESSION,
    add_link,
    drops,
    events,
    new_engine,
    opened,
    sealed,
    table,
    transmit,
)

END = LINK
PING = b"\1"
NO_CREDIT = bytes([4, 9, 0])  # for the flow that a `Pair` has


class Pair:
    """A tunnel's source and its sink, on one link whose packets the test carries."""

    def __init__(self, last_round=None, **flow):
        self.now, self.near, self.far = 0.0, new_engine(True, **flow), new_engine(False, **flow)
        self.near.route(self.near.add_flow(), LINK, 9, END, False)
        if last_round:
            self.near.set_rule(LINK, False, 1, table(*last_round), round_time=1)

    def send(self, *datagrams, client=0):
        """Each in a turn of its own. Returns the packets."""
        packets = []
        for datagram in datagrams:
            self.near.offer(END, client, datagram, self.now)
            packets += self.wait(0)
        return packets

    def wait(self, seconds):
        self.now += seconds
        return transmit(self.near, self.now)

    def deliver(self, packets, acks=False):
        """Returns the datagrams that come out."""
        self.far.receive(0, b"", packets, self.now)
        found = self.far.take_events(self.now)
        for *_, flow in (event for event in found if event[0] == "flow"):
            self.far.route(flow, -1, 0, END, False)
        answers = transmit(self.far, self.now)
        self.near.receive(1, b"", answers if acks else [], self.now)
        return [event[3] for event in found + self.far.take_events(self.now) if event[0] == "datagram"]


def numbered(count, size=1000):
    return [random.Random(number).randbytes(size) for number in range(count)]


def test_a_packet_has_the_bytes_that_the_manual_gives():
    first, second = Pair().send(b"hi", b"ho", client=4)
    assert second[:7] == bytes.fromhex("20 001005 000001")
    ttl = round(3584 * math.log2(0.1 / 1e-4 + 1)).to_bytes(2)
    assert opened(second) == bytes([0x84, 9, 0, *ttl, 1, 8]) + bytes.fromhex("04 000001 01 686f 80")
    assert len(first) == len(second)


def test_an_acknowledgement_has_the_bytes_that_the_manual_gives():
    pair = Pair()
    packets = pair.send(*numbered(6))
    pair.far.receive(0, b"", [packets[number] for number in (0, 1, 2, 5)], 0)
    (ack,) = transmit(pair.far, 0.00255)
    assert opened(ack, key=KEYS[1]) == bytes.fromhex("02 000005 19 03 01 02 03")


@pytest.mark.parametrize("size", [0, 40, 1200])
def test_a_lone_datagram_carries_at_most_40_bytes_more(size):
    pair = Pair(batch_size=1)
    assert max(map(len, pair.send(*[bytes(size)] * 300, client=1000))) - size <= 40


def test_small_datagrams_that_are_waiting_share_a_packet():
    pair, datagrams = Pair(batch_size=64), numbered(20, 40)
    for datagram in datagrams:
        pair.near.offer(END, 0, datagram, 0)
    (packet,) = pair.wait(0)
    assert pair.deliver([packet]) == datagrams


def test_a_lost_symbol_is_sent_again_as_it_was_and_the_later_ones_wait_for_it():
    pair, datagrams = Pair(), numbered(3)
    first, _, third = pair.send(*datagrams)
    assert pair.deliver([first, third], acks=True) == datagrams[:1]
    again = pair.wait(0.001)
    assert (pair.near.link_counts(LINK)["resent"], pair.deliver(again)) == (1, datagrams[1:])


def test_a_gap_is_given_up_at_the_deadline_and_what_comes_later_is_still_handed_out():
    pair, datagrams = Pair(), numbered(3)
    late, *others = pair.send(*datagrams)
    assert pair.deliver(others) == []
    pair.now = 0.0999
    assert pair.deliver([]) == []
    pair.now = 0.1001
    assert pair.deliver([]) + pair.deliver([late]) == [*datagrams[1:], datagrams[0]]


def test_one_clients_gap_holds_up_no_other():
    pair = Pair()
    pair.send(b"lost")
    assert pair.deliver(pair.send(b"waits") + pair.send(b"goes", client=2)) == [b"goes"]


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
    assert pair.near.take_closed() == [(-1, LINK, 0, 4, 4, 4, 6)]


@pytest.mark.parametrize("size", [1288, 1500, 9000, 65535])
def test_a_long_datagram_goes_in_fragments_and_comes_out_whole_or_not_at_all(size):
    pair, (whole, spoiled) = Pair(), numbered(2, size)
    packets = pair.send(whole)
    assert (len(packets), pair.deliver(packets)) == (math.ceil(size / 1288), [whole])
    assert pair.deliver(pair.send(spoiled)[:-1] + pair.send(b"next" * 200)) == []
    pair.now += 1
    assert pair.deliver([]) == [b"next" * 200]


def test_a_full_queue_drops_from_its_longest_client_and_leaves_no_gap():
    pair = Pair(batch_size=64)
    pair.near.set_link(LINK, live_window=0)
    pair.near.set_end(END, queue_bytes=10_500)
    video = numbered(30)
    pair.send(*video[:15]), pair.send(b"telemetry", client=2), pair.send(*video[15:])
    pair.near.set_link(LINK, live_window=1e9)
    assert pair.deliver(pair.wait(0)) == [video[20], b"telemetry", *video[21:]]
    assert drops(pair.near) == {"queue_full": 20}


def test_an_original_waits_for_the_window_and_is_not_dropped_for_being_late():
    pair, datagrams = Pair(), numbered(3)
    pair.near.set_link(LINK, live_window=1500)
    packets = pair.send(*datagrams)
    assert pair.deliver(packets) == datagrams[:2]
    pair.now = 3
    pair.deliver([], acks=True)
    assert pair.deliver(pair.wait(0)) == datagrams[2:]


@pytest.mark.parametrize(("ack_byte_time", "is_held"), [(0, False), (0.001, True)])
def test_bare_acks_hold_data_back_only_for_the_users_limit(ack_byte_time, is_held):
    pair = Pair()
    pair.near.set_link(LINK, rate_cap=1000, burst=0.002, ack_byte_time=ack_byte_time)
    for number in range(100):
        pair.near.receive(1, b"", [sealed(PING, number, key=KEYS[1])], pair.now)
        assert len(pair.wait(0.01)) == 1
    assert len(pair.send(b"data")) == (0 if is_held else 1)


def test_a_flow_with_no_credit_asks_for_more_at_once_and_then_less_often():
    pair, asked = Pair(), []
    pair.near.set_link(LINK, probe_timeout=0.01, longest_probe_gap=1)
    pair.deliver(pair.send(b"data"))
    for number, now in enumerate(step / 200 for step in range(1, 800)):
        if number == 0 or transmit(pair.near, now):
            ack = bytes([2, 0, 0, len(asked), 0, 1, 1])
            pair.near.receive(1, b"", [sealed(ack + NO_CREDIT, number, key=KEYS[1])], now)
            asked.append(now)
    assert asked[1] < 0.03
    assert asked[-1] - asked[-2] == pytest.approx(1, abs=0.01)
    assert len(asked) < 14


def test_at_the_end_of_an_ip_tunnel_an_ack_waits_a_moment_for_tcps_own():
    pair = Pair()
    pair.near.set_link(LINK, ack_bytes=1)
    pair.far.set_link(LINK, is_elastic=True, gap_ack_delay=0.001, ack_delay=0.1)
    pair.far.route(pair.far.add_flow(), LINK, 9, END, False)
    pair.far.receive(0, b"", pair.send(b"segment"), 0)
    assert transmit(pair.far, 0) == []
    assert len(transmit(pair.far, 0.001)) == 1


def test_the_time_to_live_is_rounded_by_at_most_2_in_10000():
    for latency in (0.001 * 1.37**step for step in range(32)):
        pair = Pair(latency=latency, patience=100, batch_span=100)
        pair.far.set_end(END, patience=100)
        pair.deliver(pair.send(b"lost", b"held")[1:])
        pair.far.transmit(0.9998 * latency)
        assert events(pair.far, "datagram") == []
        pair.far.transmit(1.0002 * latency)
        assert events(pair.far, "datagram") == [(END, 0, b"held")]


def test_a_batch_whose_number_has_come_round_again_is_new():
    pair, delivered = Pair(batch_size=1), 0
    for _ in range(170):
        for _ in range(100):
            pair.near.offer(END, 0, b"x", pair.now)
        delivered += len(pair.deliver(pair.wait(0.002), acks=True))
    assert delivered == 17_000


def arrive(engine, numbers, now, ttl=b""):
    """A whole batch of one symbol for each number. Returns the ranks of those that have closed."""
    for number in numbers:
        frame = bytes([0x82 | 4 * bool(ttl), 0]) + varints(number) + b"\1" + ttl + b"\0\1x"
        engine.receive(0, b"", [sealed(frame, int(engine.link_counts(LINK)["received_packets"]))], now)
    for *_, flow in events(engine, "flow", now):
        engine.route(flow, -1, 0, -1, True)
    engine.transmit(now)
    return [closed[4] for closed in engine.take_closed()]


def test_only_a_batch_that_never_comes_has_rank_0_however_many_overtake_it():
    engine = new_engine(False)
    ranks = arrive(engine, [0, *range(3, 200)], 0) + arrive(engine, [1], 0.5)
    for second in (2, 4, 6):
        ranks += arrive(engine, range(100 * second, 100 * second + 200), second)
    assert (ranks.count(0), ranks.count(1)) == (1, 799)


def test_the_batches_that_a_flow_last_skipped_have_rank_0_once_it_ends():
    engine = new_engine(False)
    assert arrive(engine, [0, 4, 2], 0) == [1, 1, 1]
    engine.remove_flow(1)
    assert arrive(engine, [], 0) == [0, 0]


def test_a_finished_batch_is_remembered_for_as_long_as_its_packets_say_that_more_may_come():
    engine, ttl = new_engine(False), round(3584 * math.log2(3 / 1e-4)).to_bytes(2)
    ranks = arrive(engine, [0], 0, ttl)
    for now in (2, 4, 6):
        ranks += arrive(engine, [], now) + arrive(engine, [0], now, ttl)
    assert (ranks, drops(engine)) == ([1], {"dependent": 3})
    assert arrive(engine, [], 10) + arrive(engine, [0], 10, ttl) == [1]


def test_a_one_way_packet_behind_an_announcement_is_left_for_python():
    engine, packet = new_engine(False), b"\x28" + bytes(40)
    engine.receive(0, b"", [packet, b"\x25announcement", packet], 0)
    assert [datagram for *_, datagram in events(engine, "stranger")] == [b"\x25announcement", packet]
    assert drops(engine) == {"unproven": 1}


def test_a_packet_may_have_only_one_ack():
    pair, ack = Pair(), bytes.fromhex("02 000000 00 01 01")
    pair.send(b"x")
    pair.near.receive(1, b"", [sealed(ack, 0, key=KEYS[1]), sealed(ack * 2, 1, key=KEYS[1])], 0)
    assert drops(pair.near) == {"malformed": 1}


def fill(engine):
    engine.set_end(END, queue_bytes=math.inf)
    for size in (65535, 1000, 0):
        while "memory" not in drops(engine):
            engine.offer(END, 0, bytes(size), 0)


def test_a_link_with_no_memory_to_send_leaves_no_deadline_in_the_past():
    engine = new_engine(False)
    fill(engine)
    engine.receive(0, b"", [sealed(PING, 0)], 0)
    assert (transmit(engine), engine.deadline()) == ([], math.inf)


def test_a_node_can_add_links_ends_and_flows_when_its_memory_is_full():
    engine = new_engine(False)
    fill(engine)
    assert (engine.add_link(), engine.add_end(), engine.add_flow()) == (LINK + 1, END + 1, 1)


def test_peers_leave_room_for_a_nodes_own_flows():
    engine = new_engine(False, memory=1 << 26, patience=0)
    symbols = [b"\x80" + varints(name) + b"\0\0\0" for name in range(4096)]
    for link in (LINK, *(add_link(engine, False) for _ in range(3))):
        packets = [sealed(symbol, number, link=link) for number, symbol in enumerate(symbols)]
        engine.receive(0, b"", packets, 0)
    assert drops(engine)["too_many_flows"] == 4 * 4096 - 12_000
    assert len({engine.add_flow() for _ in range(4200)}) == 4200


@pytest.mark.parametrize(
    "call",
    [
        lambda engine: engine.set_link(9, mtu=1400),
        lambda engine: engine.set_link(LINK, mut=1400),
        lambda engine: engine.set_link(LINK, mtu=math.nan),
        lambda engine: engine.set_rule(LINK, False, 2, bytes(12)),
        lambda engine: engine.route(LINK, LINK, 1, -1, False),
        lambda engine: engine.offer(END, 0, bytes(1 << 16), 0),
        lambda engine: engine.add_session(LINK, SESSION, SESSION, b"short", KEYS[0], False, True),
        lambda engine: engine.transmit(math.inf),
        lambda engine: engine.remove_flow(-1),
    ],
)
def test_a_bad_argument_is_refused(call):
    with pytest.raises(ValueError, match=r"\w"):
        call(Pair().near)


def test_a_host_that_is_behind_sends_originals_and_keeps_spare_packets_until_it_has_caught_up():
    pair = Pair(last_round=[0, 1.5])
    for datagram in numbered(4):
        pair.near.offer(END, 0, datagram, 0)
    ((*_, packets),) = pair.near.transmit(0, 0)
    assert (len(packets), pair.near.link_counts(LINK)["spares"], pair.near.deadline()) == (4, 0, 0)
    assert [len(run[2]) for _ in range(3) for run in pair.near.transmit(0, 1)] == [1, 1]
    assert (pair.near.link_counts(LINK)["spares"], pair.near.deadline() > 0) == (2, True)


def test_many_links_timers_ring_in_their_order():
    rng, engine = random.Random(0), new_engine(True)
    timeouts = {add_link(engine, True): rng.uniform(1, 2) for _ in range(300)}
    for link in timeouts:
        engine.set_link(link, probe_timeout=rng.uniform(0.5, 3), probe_backoff=9, longest_probe_gap=99)
        engine.set_way(link, link, b"")
        engine.ping(link, 0)
    engine.transmit(0)
    for link, timeout in list(timeouts.items()):
        engine.set_link(link, probe_timeout=timeout)
        if link % 3 == 0:
            engine.remove_link(link)
            del timeouts[link]
    rung = [(due := engine.deadline(), engine.transmit(due)[0][0]) for _ in timeouts]
    assert rung == sorted((timeout, link) for link, timeout in timeouts.items())
