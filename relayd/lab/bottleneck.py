"""What holds a simulated link to its rate: a queue, which several links may share, or a policer."""

import math


class Queue:
    """First in, first out. Links that share one take turns on it, as radios do on one channel."""

    def __init__(self) -> None:
        self._busy_until = -math.inf

    def delay(self, now: float) -> float:
        return max(self._busy_until - now, 0.0)

    def admit(self, seconds: float, depth: float, now: float) -> float | None:
        """When a packet that takes `seconds` has left, or None if over `depth` seconds are waiting."""
        if self.delay(now) > depth:
            return None
        self._busy_until = max(self._busy_until, now) + seconds
        return self._busy_until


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
