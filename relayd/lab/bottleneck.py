"""What holds a simulated link to its rate: a queue, which several links may share, or a policer."""

import math
from collections import deque
from typing import TypeAlias

from relayd.lab.shapes import Opportunities, Series, Stalls, Wander

Capacity: TypeAlias = Opportunities | Series | Wander  # a rate that varies, in bytes a second


class Queue:
    """First in, first out. Links that share one take turns on it, as radios do on one channel."""

    def __init__(self) -> None:
        self.busy_until = -math.inf

    def delay(self, now: float) -> float:
        return max(self.busy_until - now, 0.0)

    def admit(self, seconds: float, depth: float, now: float) -> float | None:
        """When a packet that takes `seconds` has left, or None if over `depth` seconds are waiting."""
        if self.delay(now) > depth:
            return None
        self.busy_until = max(self.busy_until, now) + seconds
        return self.busy_until


class Policer:
    """A token bucket that drops what exceeds the rate, and delays nothing. Tokens are seconds of sending."""

    def __init__(self) -> None:
        self._full_at = -math.inf

    def admit(self, seconds: float, depth: float, now: float) -> float | None:
        full_at = max(self._full_at, now) + seconds
        if full_at - now > max(depth, seconds) * (1 + 1e-9):  # a full bucket passes any one packet
            return None
        self._full_at = full_at
        return now


class VaryingRate:
    """When packets get through a link whose rate varies or stalls. Times are on the link's own clock."""

    def __init__(self, rate: float | Capacity | None, stalls: Stalls | None, seed: int) -> None:
        self._rate, self._stalls, self._seed = rate or math.inf, stalls, seed
        self._used = 0  # bytes of opportunities that are spent or past

    def finish(self, size: float, time: float) -> float:
        """When the last of `size` bytes leaves, if the first may leave at `time`."""
        while True:
            stalled, until = self._stalls.at(time, self._seed) if self._stalls else (False, math.inf)
            if stalled:
                time = until
                continue
            if isinstance(self._rate, Opportunities):
                self._used = max(self._used, self._rate.bytes_before(time)) + int(size)
                return max(self._rate.time_of(self._used - 1), time)
            if isinstance(self._rate, Series | Wander):
                rate, change = self._rate.at(time, self._seed)
                until = min(until, change)
            else:
                rate = self._rate
            if size <= rate * (until - time):
                return time + size / rate
            size, time = size - rate * (until - time), until


class Backlog:
    """The packets in one direction's queue, for a limit in packets or bytes."""

    def __init__(self) -> None:
        self._leaving: deque[tuple[float, int]] = deque()  # when, and how many bytes
        self._bytes = 0

    def add(self, size: int, leaves: float) -> None:
        self._leaving.append((leaves, size))
        self._bytes += size

    def at(self, now: float) -> tuple[int, int]:
        """Packets and bytes, with the packet that is being sent."""
        while self._leaving and self._leaving[0][0] <= now:
            self._bytes -= self._leaving.popleft()[1]
        return len(self._leaving), self._bytes
