"""What a lane takes, what it refuses, and the pump that runs it on sockets."""

import errno
import math
import os
import select
import socket
from contextlib import ExitStack

import pytest

from relayd.native import udp
from relayd.native.packets import Batch, Cipher, Gate, Lane, Lanes, MemoryUse, Opener, Sealer
from relayd.protocol.wire.packets import CLOSED, END, LIVE, whole_ttl
from relayd.protocol.wire.symbols import to_symbols

IN, OUT = b"\x11upstream", b"\x11downstre"
CIPHER = Cipher(bytes(32), b"test", False)
FREE, HABIT = (math.inf, 0.0, -math.inf), (LIVE, LIVE | CLOSED)


class Relay:
    """A lane for batch 0, which has room for 8 symbols, between an upstream node and a list."""

    def __init__(self, bucket=FREE, habit=(0, 0)):
        self.upstream, self.source = Sealer(IN, 0, 0, CIPHER), Batch(7, 0, 0, 8, 0, MemoryUse())
        self.opener, self.gate, self.lanes, self.out = Opener(), Gate(), Lanes(), []
        self.opener.report_at = self.opener.busy_at = math.inf
        self.gate.open(Sealer(OUT, 100, 0, CIPHER), "out", b"", bucket, habit)
        self.batch = Batch(7, 0, 0, 8, 0, MemoryUse())
        self.lane = Lane(self.batch, "in", b"", math.inf)
        self.lane.from_link(self.opener, CIPHER, IN, LIVE)
        self.lanes.add(self.lane)

    def passing(self):
        self.lane.to_link(self.gate, LIVE, 1.05)
        return self

    def packet(self, symbol=b"symbol", flags=LIVE):
        out = []
        self.source.extend([symbol] if symbol else [])
        self.upstream.data(self.source, int(bool(symbol)), flags, 0.05, True, out)
        return out[0]

    def offer(self, datagram, now=1.0, inlet="in"):
        return self.lanes.offer(inlet, b"peer", datagram, now, self.out)


def test_it_sends_what_the_slow_path_would_and_logs_it():
    relay, expected = Relay().passing(), []
    sealer, batch, times = Sealer(OUT, 100, 0, CIPHER), Batch(7, 0, 0, 8, 0, MemoryUse()), [1.0, 1.0123, 1.2]
    for now in times:
        assert relay.offer(relay.packet(), now)
        batch.extend([b"symbol"])
        sealer.data(batch, 1, LIVE, whole_ttl(1.05 - now), True, expected)
    assert relay.out == [("out", b"", datagram) for datagram in expected]
    (run,) = relay.lanes.take_runs()
    assert (run.sequence, run.times, run.sent, run.closes) == (100, times, list(map(len, expected)), False)
    assert (relay.batch.rank, relay.opener.highest, relay.lanes.take_runs()) == (3, 2, [])


def after_a_gap(relay):
    relay.packet()
    return relay.packet()


def with_setting(name, value, owner="opener"):
    return lambda relay: setattr(getattr(relay, owner), name, value) or relay.packet()


REFUSED = {
    "a wrong tag": lambda relay: relay.packet()[:-1] + b"x",
    "a gap": after_a_gap,
    "the end of a round": lambda relay: relay.packet(flags=LIVE | END),
    "a mark": lambda relay: relay.packet(b""),
    "no new rank": lambda relay: relay.upstream.data(relay.source, 1, LIVE, 0, False, out := []) and out[0],
    "a report that is due": with_setting("report_at", 1.0),
    "a busy report": with_setting("busy_at", 1.0),
    "its time is up": with_setting("until", 1.0, "lane"),
    "a shut gate": lambda relay: relay.gate.shut() or relay.packet(),
}


@pytest.mark.parametrize("make", REFUSED.values(), ids=REFUSED)
def test_what_needs_a_decision_is_refused_and_leaves_no_trace(make):
    relay = Relay().passing()
    assert relay.offer(relay.packet(), 0.9)
    assert not relay.offer(make(relay))
    assert (relay.batch.rank, relay.opener.packets, len(relay.out)) == (1, 1, 1)


def test_it_takes_no_repeat_nothing_from_elsewhere_and_not_the_last_of_a_batch():
    relay = Relay().passing()
    packets = [relay.packet() for _ in range(8)]
    assert not relay.offer(packets[0], inlet="other")
    assert [relay.offer(each) for each in (packets[0], *packets)] == [True, False, *[True] * 6, False]


def test_a_gate_keeps_to_its_rate():
    relay = Relay(bucket=(1000.0, 0.0, 0.0)).passing()
    first, second = relay.packet(), relay.packet()
    assert relay.offer(first, 1.0)
    free_at = 1.0 + (len(first) + 48) / 1000
    assert [relay.offer(second, free_at + step) for step in (-0.001, 0.001)] == [False, True]


@pytest.mark.parametrize("habit", [HABIT, (0, 0)])
def test_by_habit_it_closes_a_batch_and_begins_the_next(habit):
    relay = Relay(habit=habit).passing()
    relay.lane.roll(relay.gate)
    packets = [relay.packet(), relay.source.truncate() or relay.packet(b"", LIVE | CLOSED)]
    relay.source = Batch(7, 1, 0, 8, 0, MemoryUse())
    packets.append(relay.packet())
    assert [relay.offer(each) for each in packets] == [True, *[habit == HABIT] * 2]
    runs = [(run.batch.number, run.batch.size, run.closes, run.marks) for run in relay.lanes.take_runs()]
    assert runs == ([(0, 1, True, True), (1, 8, False, False)] if habit == HABIT else [(0, 8, False, False)])


@pytest.mark.parametrize(
    ("client", "serial", "size", "follows", "delivered"),
    [
        (9, 5, 100, 1, True),
        (8, 5, 100, 1, False),
        (9, 6, 100, 1, False),
        (9, 5, 20, 1, False),
        (9, 5, 100, 2, False),
    ],
    ids=["next", "another client", "out of turn", "a fragment", "follows another"],
)
def test_only_a_clients_next_whole_datagram_is_delivered(client, serial, size, follows, delivered):
    relay = Relay()
    relay.lane.to_client("server", b"there", 9, 5)
    assert relay.offer(relay.packet(to_symbols(b"x" * 30, client, serial, size, follows)[0])) == delivered
    assert relay.out == [("server", b"there", b"x" * 30)] * delivered
    assert relay.batch.solve(True) == []


def test_a_clients_datagrams_become_numbered_symbols():
    lanes, batch = Lanes(), Batch(7, 0, 0, 8, 0, MemoryUse())
    lane = Lane(batch, "in", b"client", math.inf)
    lane.from_client(9, 2**32 - 1, 3)
    lanes.add(lane)
    offers = [(b"client", b"abc"), (b"client", b"long"), (b"stranger", b"x"), (b"client", b"")]
    assert [lanes.offer("in", *each, 0, []) for each in offers] == [True, False, False, True]
    assert [symbol for _, symbol in batch.solve(False)] == to_symbols(b"abc", 9, 2**32 - 1, 99) + to_symbols(
        b"", 9, 0, 99
    )


class Pumped:
    def __init__(self, stack):
        self.relay = Relay().passing()
        self.sender, near, self.far, self.sink = (
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(4)
        )
        for source, target in ((self.sender, near), (self.far, self.sink)):
            target.bind(("127.0.0.1", 0))
            source.connect(target.getsockname())
        self.sink.settimeout(10)
        self.epoll = stack.enter_context(select.epoll())
        self.epoll.register(near, select.EPOLLIN)
        self.alarm = udp.alarm(self.epoll.fileno())
        stack.callback(os.close, self.alarm)
        self.fd, self.inlet = near.fileno(), udp.Socket(near.fileno(), "in", b"")
        self.outlet = udp.Socket(self.far.fileno(), "out", b"")

    def pump(self, *datagrams):
        for datagram in datagrams:
            self.sender.send(datagram)
        sockets = {self.fd: self.inlet}, {"out": self.outlet}
        return udp.pump(self.epoll.fileno(), self.alarm, 0.05, self.relay.lanes, *sockets, 10.0)


@pytest.fixture
def pumped():
    with ExitStack() as stack:
        yield Pumped(stack)


def test_the_pump_waits_on_while_lanes_take_everything(pumped):
    assert pumped.pump(pumped.relay.packet(), pumped.relay.packet()) == []
    assert [pumped.sink.recv(999)[:13] for _ in range(2)] == [OUT + n.to_bytes(4) for n in (100, 101)]


def test_the_pump_leaves_python_a_refused_datagram_and_all_behind_it(pumped):
    first, second = pumped.relay.packet(), pumped.relay.packet()
    assert pumped.pump(first, b"junk", second) == [(pumped.fd, select.EPOLLIN)]
    (((_, datagrams, _),), *_), *more = pumped.inlet.received
    assert (datagrams, more) == ([b"junk", second], [])


def test_the_pump_sends_nothing_past_a_socket_that_is_held(pumped):
    pumped.outlet.held = True
    assert pumped.pump(pumped.relay.packet()) == [(pumped.fd, select.EPOLLIN)]
    assert pumped.relay.batch.rank == 0


def test_the_pump_hands_python_an_error_with_what_was_not_sent(pumped):
    pumped.sink.close()
    assert pumped.pump(pumped.relay.packet()) == []
    assert pumped.pump(pumped.relay.packet()) == [(pumped.far.fileno(), select.EPOLLIN)]
    ((error, _, (datagram,)),) = pumped.outlet.failures
    assert (error, datagram[:13]) == (errno.ECONNREFUSED, OUT + (101).to_bytes(4))
