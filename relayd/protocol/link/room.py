"""What a link has room for: its rate, over what its traffic asks of it. Elastic traffic waits instead."""

import math

_LEAST_MEMORY = 0.25  # seconds over which demand is averaged: several video frames
_MEMORY_BATCHES = 16  # or so many batches, if they take longer: the deepest interleaved group
_USABLE = 0.97  # of the rate; the rest is for reports and notes


class Demand:
    """The rate at which one kind of traffic asks for a link's bytes."""

    def __init__(self) -> None:
        self._needed = self._asked = self._batches = 0.0  # fading sums
        self._seconds, self._at = 0.0, -math.inf

    def add(self, needed: float, asked: float, now: float) -> None:
        """A batch needs so many bytes on average to get its rank across, and its plan asks for so many."""
        gap, self._at = min(now - self._at, self._memory), now
        fade = math.exp(-gap / self._memory)
        self._seconds, self._batches = self._seconds * fade + gap, self._batches * fade + 1
        self._needed, self._asked = self._needed * fade + needed, self._asked * fade + asked

    def needed(self, now: float) -> float:
        return self._rate(self._needed, now)

    def asked(self, now: float) -> float:
        return self._rate(self._asked, now)

    def share(self, rate: float, spare_bytes: float, now: float) -> float:
        """How much of what is asked fits that rate, and a queue that has room for so many bytes more."""
        asked = self.asked(now)
        room = _USABLE * rate + spare_bytes / (2 * self._memory)
        return 1.0 if room >= asked else max(room, rate / 2) / max(asked, rate / 2)

    @property
    def _memory(self) -> float:
        return max(_LEAST_MEMORY, min(_MEMORY_BATCHES * self._seconds / (self._batches or 1), 60) / 2)

    def _rate(self, total: float, now: float) -> float:
        """Traffic that has stopped asks for nothing."""
        return total / self._seconds if self._seconds and now - self._at < 2 * self._memory else 0.0
