"""What the parts of one node share: timers, a memory limit, the fast path and randomness."""

import heapq
import itertools
import math
import random
from collections.abc import Callable

from relayd.native.packets import MemoryUse
from relayd.protocol.fast_path import FastPath

# Bytes of batches held at once. At 100 Mbit/s that is 4 s of traffic, where a relay normally holds 20 ms.
MEMORY_LIMIT = 48 << 20
MEMORY_TIGHT = MEMORY_LIMIT // 2  # beyond this, new flows and optional work get nothing
MEMORY_FOR_FILES = MEMORY_TIGHT * 5 // 6  # beyond this, elastic flows wait, which keeps room for live traffic
MEMORY_TO_SPARE = MEMORY_TIGHT // 2  # below this, a batch may wait long for rank that is unlikely to come

# A timer this many seconds late shows that the node has stalled: it was stopped, swapped out or short of CPU.
STALL = 0.005
_SECOND_LOOK = 0.001  # seconds for which timers then wait, which is one turn of reading the sockets
_READING_SHARE, _LONGEST_READING = 1 / 32, 0.05  # of a longer stall, and seconds: the wait after that
_LONGEST_EXCUSED = 10.0  # seconds; the watchdog restarts a node that stalls much longer
_CATCH_UP = 10  # a link that is 90% full needs nine times a stall's length to work off what piled up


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
        self.memory = MemoryUse()
        self.fast_path = FastPath()
        # For people to read: the far end of a port, at an address. Only the daemon knows their form.
        self.address_of: Callable[[int, bytes], str] = lambda port, address: address.decode(errors="replace")
        self._timers: list[tuple[float, int, Timed]] = []
        self._order = itertools.count()
        self._held_until: float | None = None  # set while timers wait after a stall
        self._stall, self._caught_up_at = 0.0, -math.inf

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
        return max(timers[0][0], self._held_until or -math.inf) if timers else math.inf

    def on_stall(self, seconds: float, now: float) -> None:
        """A timer, or a datagram in a socket, has had to wait this long for the node."""
        if seconds > STALL and seconds >= self.recent_stall(now):
            self._stall = min(seconds, _LONGEST_EXCUSED)
            self._caught_up_at = now + _CATCH_UP * self._stall
        # A report from the middle of the backlog would pass the stall off to a file as the link's queue.
        if (reading := min(_READING_SHARE * seconds, _LONGEST_READING)) > _SECOND_LOOK:
            self._held_until = max(self._held_until or now, now + reading)

    def recent_stall(self, now: float) -> float:
        """The length of a stall whose backlog the links may still be working off."""
        return self._stall if now < self._caught_up_at else 0.0

    def run_timers(self, now: float) -> None:
        """Fire what is due. Timers set meanwhile wait for the next turn, which bounds this one.

        After a stall, a silence may be the node's own. So sockets are read before a timeout is believed.
        """
        if self._held_until is None and (late := now - self.next_deadline()) > STALL:
            self.on_stall(late, now)
            self._held_until = self._held_until or now + _SECOND_LOOK
        if self._held_until is not None and now < self._held_until:
            return
        self._held_until = None
        timers, due = self._timers, []
        while timers and timers[0][0] <= now:
            due.append(heapq.heappop(timers))
        for when, _, timed in due:
            if timed.wake == when:
                timed.wake = math.inf
                timed.on_timer(now)
