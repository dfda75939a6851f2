"""The fast path: lanes in C that carry a batch's packets while those need no decision.

Python takes a batch's first packet, and then opens a *lane*: a rule that says which packets may follow, and
what to do with each. Any other packet takes the slow path, as does the one that completes the batch or calls
for a report. Before Python does anything else it *catches up*, by booking the runs that the lanes have made.

The daemon's event loop and the simulator offer datagrams to `lanes`. With no offers, all is as it would be
with no lanes.
"""

import math
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

from relayd.native.packets import Lane, Lanes, Run

LEAST_PACKETS = 3  # that a batch has room for. A lane never takes the last, and costs about one to open
LONGEST_LIFE = 1.0  # seconds. Whatever the slow path checks for each packet is then checked this often

OnRun: TypeAlias = Callable[[Run, float], None]


class Way(NamedTuple):
    """Where datagrams enter or leave a node: one of its sockets, and the address at the far end."""

    socket: Hashable  # a port's name, or an exit's client
    address: bytes = b""  # empty if the socket has only one


class FastPath:
    def __init__(self) -> None:
        self.lanes = Lanes()
        self.packets = 0  # that lanes have taken, in all
        self._open: dict[Lane, OnRun] = {}

    def open(self, lane: Lane, on_run: OnRun) -> Lane | None:
        """Returns None if there are too many."""
        if not self.lanes.add(lane):
            return None
        self._open[lane] = on_run
        return lane

    def close(self, lane: Lane | None) -> None:
        if lane in self._open:
            self.catch_up(-math.inf)
            self.lanes.remove(lane)
            self._open.pop(lane, None)

    def close_all(self) -> None:
        """Keys, addresses or routes have changed. The next packet of each batch opens its lane again."""
        for lane in list(self._open):
            self.close(lane)

    def catch_up(self, now: float) -> None:
        if self._open and (runs := self.lanes.take_runs()):
            for run, on_run in [(run, self._open[run.lane]) for run in runs]:
                self.packets += len(run.times)
                on_run(run, max(now, run.times[-1]))
