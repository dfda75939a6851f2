"""The process that carries a run's packets, and checks that it did so on time."""

import multiprocessing
import os
import signal
import time
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, Self

from tools.netlab.hosts import LabError
from tools.netlab.wire import LATE, Direction, Lateness, carry
from tools.scoreboard.links import Links
from tools.scoreboard.model import Traffic

# A virtual machine's host now and then takes a core for a few milliseconds, which no priority prevents.
_MOST_LATE = 0.02  # of the packets
_LONGEST_PAUSE = 0.1  # seconds: under TCP's least retransmission timeout of 0.2
_PATIENCE = 60.0  # seconds
_START, _START_AT_A_PACKET, _COUNT, _TRAFFIC, _LATENESS = range(5)


class Wires:
    def __init__(self, links: Links, directions: list[Direction], first_hops: list[int]) -> None:
        """`first_hops` are the descriptors of the near host's devices."""
        self._links, self._directions, self._first_hops = links, directions, first_hops

    def __enter__(self) -> Self:
        self._control, theirs = multiprocessing.Pipe()
        self._process = multiprocessing.get_context("fork").Process(target=self._serve, args=(theirs,))
        with theirs:
            self._process.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._process.kill()
        self._process.join()
        self._control.close()

    def start_clock(self) -> float:
        """Recordings play from now. Returns that time, on the monotonic clock."""
        self._control.send(_START)
        return self.clock_start()

    def start_clock_at_next_packet(self) -> None:
        """At the near host's next packet. `clock_start` then waits for it."""
        self._control.send(_START_AT_A_PACKET)

    def clock_start(self) -> float:
        return self._answer()

    def count_from_now(self) -> None:
        self._control.send(_COUNT)

    def traffic(self) -> Traffic:
        self._control.send(_TRAFFIC)
        return self._answer()

    def check_on_time(self) -> float:
        """Since the clock started. Returns the worst lateness."""
        self._control.send(_LATENESS)
        lateness = self._answer()
        if lateness.late > _MOST_LATE * lateness.packets or lateness.worst > _LONGEST_PAUSE:
            raise LabError(
                f"starved: the wires ran late, {lateness.late} of {lateness.packets} packets by over "
                f"{1000 * LATE:g} ms, and the worst by {1000 * lateness.worst:.0f} ms"
            )
        return lateness.worst

    def _answer(self) -> Any:
        with suppress(EOFError):
            if self._control.poll(_PATIENCE):
                return self._control.recv()
        raise LabError("the wires saw no packet" if self._process.is_alive() else "the wires' process ended")

    def _serve(self, control: Connection) -> None:
        self._control.close()  # so that the pipe ends with its owner, however that ends
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        with suppress(PermissionError):  # a real link does not wait for a core
            os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(1))
        lateness, triggers = Lateness(), []
        with suppress(EOFError, ConnectionError):
            while True:
                ready = carry(self._directions, [control.fileno(), *triggers], lateness)
                order = _START if ready in triggers else control.recv()
                triggers = self._first_hops if order == _START_AT_A_PACKET else []
                if order == _START:
                    self._links.start(now := time.monotonic())
                    lateness = Lateness()
                    control.send(now)
                elif order == _COUNT:
                    self._links.count_from_now()
                elif order == _TRAFFIC:
                    control.send(self._links.traffic())
                elif order == _LATENESS:
                    control.send(lateness)
