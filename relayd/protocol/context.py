"""What the parts of one node share: timers, a memory limit and randomness."""

import heapq
import itertools
import math
import random
from collections.abc import Callable

from relayd.native.packets import MemoryUse

# Bytes of batches held at once. At 100 Mbit/s that is 4 s of traffic, where a relay normally holds 20 ms.
MEMORY_LIMIT = 48 << 20
MEMORY_TIGHT = MEMORY_LIMIT // 2  # beyond this, new flows and optional work get nothing


class Timed:
    """Something with one timer. It may be woken early, and then sets the timer again."""

    __slots__ = ("wake",)

    def __init__(self) -> None:
        self.wake = math.inf

    def on_timer(self, now: float) -> None:
        raise NotImplementedError


class Timer(Timed):
    """A timer that calls a function."""

    def __init__(self, action: Callable[[float], None]) -> None:
        super().__init__()
        self._action = action

    def on_timer(self, now: float) -> None:
        self._action(now)


class Context:
    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.memory = MemoryUse()
        self._timers: list[tuple[float, int, Timed]] = []
        self._order = itertools.count()

    def wake_by(self, when: float, timed: Timed) -> None:
        """Call `timed.on_timer` no later than `when`."""
        if when < timed.wake:
            timed.wake = when
            heapq.heappush(self._timers, (when, next(self._order), timed))

    def next_deadline(self) -> float:
        timers = self._timers
        while timers and timers[0][2].wake != timers[0][0]:
            heapq.heappop(timers)
        return timers[0][0] if timers else math.inf

    def run_timers(self, now: float) -> None:
        """Fire what is due. Timers set meanwhile wait for the next turn, which bounds this one."""
        timers, due = self._timers, []
        while timers and timers[0][0] <= now:
            due.append(heapq.heappop(timers))
        for when, _, timed in due:
            if timed.wake == when:
                timed.wake = math.inf
                timed.on_timer(now)
