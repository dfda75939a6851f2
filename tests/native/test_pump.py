"""The event loop's wait, with a relay's engine between sockets on loopback."""

import errno
import math
import os
import select
import socket
import time
from contextlib import ExitStack

import pytest

from relayd.native import udp
from tests.native.engines import KEYS, LINK, add_link, events, new_engine, opened, sealed

LONG = 10  # seconds, for a wait that something should end


class Pumped:
    def __init__(self, stack):
        self.sender, self.near, self.far, self.sink = sockets = [
            stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(4)
        ]
        for each in sockets:
            each.bind(("127.0.0.1", 0))
        for each, other in zip(sockets, (self.near, self.sender, self.sink, self.far), strict=True):
            each.connect(other.getsockname())
        self.sender.settimeout(LONG), self.sink.settimeout(LONG)
        self.epoll = stack.enter_context(select.epoll())
        self.epoll.register(self.near, select.EPOLLIN)
        self.alarm = udp.alarm(self.epoll.fileno())
        stack.callback(os.close, self.alarm)
        self.inlet, self.outlet = udp.Socket(self.near.fileno(), 0), udp.Socket(self.far.fileno(), 1)
        self.engine, self.number = new_engine(False), 0
        onward = add_link(self.engine, True)
        self.pump(self.packet(), timeout=LONG)
        found = {event[0]: event for event in self.engine.take_events(time.monotonic())}
        self.engine.set_way(LINK, 0, found["moved"][2])
        self.engine.route(found["flow"][3], onward, 0, -1, False)
        self.pump(timeout=0)
        assert self.passed_on() == 0

    def packet(self):
        """One that is a batch of its own, and too long to share a packet."""
        self.number += 1
        symbol = bytes([0x82, 0, self.number - 1, 1, 0, 0xE8, 7]) + bytes([self.number - 1]) * 999 + b"x"
        return sealed(symbol, self.number - 1)

    def passed_on(self):
        return opened(self.sink.recv(2000))[-2]

    def pump(self, *datagrams, timeout=0.05):
        for datagram in datagrams:
            self.sender.send(datagram)
        sockets = {self.near.fileno(): self.inlet}, {0: self.inlet, 1: self.outlet}
        return udp.pump(self.epoll.fileno(), self.alarm, timeout, self.engine, *sockets)


@pytest.fixture
def pumped():
    with ExitStack() as stack:
        yield Pumped(stack)


@pytest.mark.parametrize("gso", [False, True])
def test_it_waits_on_while_the_engine_takes_everything(pumped, gso):
    pumped.outlet.gso, started = gso, time.monotonic()
    assert pumped.pump(*(pumped.packet() for _ in range(70))) == ([], False)
    assert time.monotonic() - started >= 0.05
    pumped.pump(timeout=0)  # in case this process was held up
    assert [pumped.passed_on() for _ in range(70)] == list(range(1, 71))
    assert (pumped.inlet.received, pumped.outlet.sent) == (71, 71)


def test_it_runs_the_engines_timers_without_returning(pumped):
    pumped.engine.set_link(LINK + 1, probe_timeout=0.2, probe_backoff=1)  # the second probe calls for a turn
    assert pumped.pump(timeout=math.inf) == ([], True)
    assert opened(pumped.sink.recv(99)) == b"\x01"
    assert opened(pumped.sender.recv(99), key=KEYS[1])[0] == 2  # an ACK


def test_it_returns_for_a_datagram_that_is_no_packet_and_holds_up_none_behind_it(pumped):
    assert pumped.pump(b"junk", pumped.packet(), timeout=LONG) == ([], True)
    assert [datagram for *_, datagram in events(pumped.engine, "stranger")] == [b"junk"]
    assert pumped.passed_on() == 1


def test_it_returns_for_a_descriptor_that_is_pythons(pumped):
    pumped.epoll.register(pumped.sink, select.EPOLLIN)
    assert pumped.pump(pumped.packet(), timeout=LONG) == ([(pumped.sink.fileno(), select.EPOLLIN)], False)


def test_it_sends_nothing_past_a_socket_that_is_held(pumped):
    pumped.outlet.held = True
    assert pumped.pump(pumped.packet(), timeout=LONG) == ([(pumped.far.fileno(), select.EPOLLIN)], False)
    ((error, path, (packet,)),) = pumped.outlet.failures
    assert (error, path, opened(packet)[-2], pumped.outlet.sent) == (errno.EAGAIN, b"", 1, 1)


def test_it_hands_python_an_error_with_what_was_not_sent(pumped):
    pumped.sink.close()
    assert pumped.pump(pumped.packet()) == ([], False)
    assert pumped.pump(pumped.packet()) == ([(pumped.far.fileno(), select.EPOLLIN)], False)
    ((error, _, (packet,)),) = pumped.outlet.failures
    assert (error, opened(packet)[-2]) == (errno.ECONNREFUSED, 2)


def test_it_refuses_what_is_not_an_engine(pumped):
    pumped.engine = object()
    with pytest.raises(TypeError, match="Engine"):
        pumped.pump()
