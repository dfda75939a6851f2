"""Offer the same load to any chain of forwarding processes, and count their CPU time.

A generator that costs as much as the forwarder cannot saturate it by sending fast, and a forwarder that
sleeps between datagrams pays for waking up. One that is overrun loses long runs of packets, so a relay would
see batches of low rank. So saturation is made in turns: the process is stopped, its socket is filled, and it
is let go until it sleeps again. It always finds a backlog, and nothing is lost.
"""

import itertools
import math
import os
import resource
import signal
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass

from relayd.lab.processes import ProcessError
from relayd.native import udp
from tools.bench.rig import Rig, address_of, cpu_seconds, port_of, stat_fields

BACKLOG = 1024
_BUFFER_COST = 4096  # more than a full-size datagram takes of a socket's buffer
_UDP_GRO = 104
# Seconds: between a flood's bursts, of traffic in one of them, and by which its last datagram may be late.
_TICK, _MOST_AT_ONCE, _LATEST = 0.001, 0.01, 0.05
_POLL, _PATIENCE = 0.0001, 20.0

Source = Callable[[int], list[bytes]]  # about that many more datagrams


@dataclass
class Tally:
    offered: int = 0
    arrived: int = 0
    cpu: float = 0.0
    busy: float = 0.0  # seconds on the clock that the backlogs took

    @property
    def microseconds(self) -> float:
        return self.cpu / self.offered * 1e6


class Load:
    def __init__(self, rig: Rig, source: Source, trains: bool = False, clients: int = 1) -> None:
        """With `trains`, the generator uses GSO and the sink GRO. Otherwise both see single datagrams.

        So many clients take turns, each from a port of its own.
        """
        _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))
        self._source, self._trains = source, trains
        outs, self._sink = [rig.bound() for _ in range(clients)], rig.bound()
        self._sink.setsockopt(socket.IPPROTO_UDP, _UDP_GRO, trains)
        self._sink.setblocking(False)
        self._stages: list[list[int]] = []
        self.sink = address_of(self._sink)
        self.entrance = rig.address()
        for out in outs:
            out.connect(("127.0.0.1", port_of(self.entrance)))
        self._outs = itertools.cycle(outs)
        room = self._sink.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF) // _BUFFER_COST
        self.backlog = min(BACKLOG, room // 32 * 32)

    def through(self, *stages: list[int]) -> None:
        """The processes of each hop, in order."""
        self._stages = list(stages)

    @property
    def pids(self) -> list[int]:
        return [pid for stage in self._stages for pid in stage]

    def prepare(self, datagrams: list[bytes]) -> None:
        """Send what must come before the load, no faster than it is taken."""
        for first in range(0, len(datagrams), self.backlog):
            self._send(datagrams[first : first + self.backlog], Tally())
            _wait(self.pids, b"S")

    def offer(self, seconds: float, rate: float | None) -> Tally:
        """Evenly at `rate` a second, or else at saturation."""
        tally, before = Tally(), cpu_seconds(*self.pids)
        if rate:
            self._pace(tally, seconds, rate)
        else:
            end = time.monotonic() + seconds
            while not tally.offered or time.monotonic() < end:
                self._turn(tally)
        for stage in self._stages:
            _wait(stage, b"S")
        tally.cpu = cpu_seconds(*self.pids) - before
        tally.arrived += self._collect()
        return tally

    def flood(self, seconds: float, rate: float) -> Tally:
        """At a rate too high to space evenly: what is due goes out once a millisecond."""
        self._collect()
        tally, started, total = Tally(), time.monotonic(), math.ceil(seconds * rate)
        while (elapsed := time.monotonic() - started) < seconds + _LATEST:
            due = min(int(elapsed * rate), total) - tally.offered
            self._send(self._source(min(due, math.ceil(_MOST_AT_ONCE * rate))), tally)
            tally.arrived += self._collect()
            time.sleep(_TICK)
        return tally

    def _turn(self, tally: Tally) -> None:
        datagrams = self._source(self.backlog)
        try:
            _signal(self.pids, signal.SIGSTOP)
            _wait(self.pids, b"T")
            self._send(datagrams, tally)
            started = time.monotonic()
            for stage in self._stages:
                _signal(stage, signal.SIGCONT)
                _wait(stage, b"S")
        except BaseException:
            _signal(self.pids, signal.SIGCONT)
            raise
        tally.busy += time.monotonic() - started
        tally.arrived += self._collect()

    def _pace(self, tally: Tally, seconds: float, rate: float) -> None:
        started = time.monotonic()
        while tally.offered < seconds * rate:
            for datagram in self._source(16):
                time.sleep(max(started + tally.offered / rate - time.monotonic(), 0))
                self._send([datagram], tally)
            tally.arrived += self._collect()

    def _send(self, datagrams: list[bytes], tally: Tally) -> None:
        done, error = udp.send(next(self._outs).fileno(), datagrams, 0, b"", self._trains)
        if error:
            raise OSError(error, f"the generator could not send: {os.strerror(error)}")
        tally.offered += done

    def _collect(self) -> int:
        """Count the datagrams that carry data: no acknowledgement is half as long."""
        count = 0
        while groups := udp.receive(self._sink.fileno(), 64)[0]:
            count += sum(len(datagram) > 600 for _, group in groups for datagram in group)
        return count


def _signal(pids: list[int], number: int) -> None:
    for pid in pids:
        os.kill(pid, number)


def _wait(pids: list[int], state: bytes) -> None:
    give_up = time.monotonic() + _PATIENCE
    for pid in pids:
        while (seen := stat_fields(pid)[0].upper()) != state:
            if seen == b"Z" or time.monotonic() > give_up:
                raise ProcessError(f"process {pid} {'ended' if seen == b'Z' else 'hung'} under load")
            time.sleep(_POLL)
