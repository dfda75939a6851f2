"""What the parts of one node share: the engine, timers, counters and randomness."""

import heapq
import itertools
import math
import random
from collections.abc import Callable

from relayd.native.engine import Engine
from relayd.protocol.stats import Directions, Traffic

MEMORY_LIMIT = 48 << 20  # bytes for the engine. At 100 Mbit/s that is 4 s, where a relay normally holds 20 ms
MEMORY_FOR_FILES = 20 << 20  # of those, which keeps room for live traffic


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


def host_in(address: str) -> str:
    """What `Context.address_of` gives, less its port."""
    return address.rpartition(":")[0]


class Context:
    def __init__(self, rng: random.Random) -> None:
        self.rng = rng
        self.engine = Engine(rng.getrandbits(64), MEMORY_LIMIT)
        self.traffic = Directions(Traffic(), Traffic())  # `Node.traffic` adds the engine's latest counts
        # For people to read: the far end of a port, at an address. Only the daemon knows their form.
        self.address_of: Callable[[int, bytes], str] = lambda port, address: address.decode(errors="replace")
        self._timers: list[tuple[float, int, Timed]] = []
        self._order = itertools.count()

    def wake_by(self, when: float, timed: Timed) -> None:
        """Call `timed.on_timer` no later than `when`."""
        if when < timed.wake:
            timed.wake = when
            heapq.heappush(self._timers, (when, next(self._order), timed))

    def cancel(self, timed: Timed) -> None:
        timed.wake = math.inf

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
