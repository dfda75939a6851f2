"""Delays as a sender measures them."""

import math
from collections import deque

_BASE_WINDOW = 15.0  # the least delay is remembered for one to two of these, which bounds clock drift
_RECENT = 0.025  # the queue is the least delay over this long, which hides scheduling noise
_MOST_NOISE = 0.02  # on a slow link, a queue too grows in large steps


class Smoothed:
    """A noisy delay."""

    def __init__(self) -> None:
        self.mean = math.inf
        self.jitter = 0.0  # successive samples differ by noise; a queue moves more slowly
        self._last = 0.0

    def add(self, sample: float) -> None:
        if self.mean == math.inf:
            self.mean = sample
        else:
            self.mean += (sample - self.mean) / 8
            self.jitter += (abs(sample - self._last) - self.jitter) / 16
        self._last = sample


class QueueGauge:
    """A link's queue, as the rise of the delay between two clocks that need not agree.

    It is measured one way so that a link that is full in one direction does not slow the other.
    """

    def __init__(self) -> None:
        self._noise = Smoothed()
        self._recent: deque[tuple[float, float]] = deque()  # rising, so the first is the least
        self._base = self._next_base = math.inf
        self._window_end = -math.inf

    def add(self, delay: float, now: float) -> None:
        self._noise.add(delay)
        if now >= self._window_end + _BASE_WINDOW:  # the clocks have drifted while the link was idle
            self.rebase(delay)
        if now >= self._window_end:
            self._base, self._next_base, self._window_end = self._next_base, math.inf, now + _BASE_WINDOW
        self._base, self._next_base = min(self._base, delay), min(self._next_base, delay)
        recent = self._recent
        oldest = min(now - _RECENT, recent[-1][0] if recent else now)
        while recent and recent[-1][1] >= delay:
            recent.pop()
        recent.append((now, delay))
        while recent[0][0] < oldest:
            recent.popleft()

    @property
    def queue(self) -> float:
        return self.excess(self._recent[0][1]) if self._recent else 0.0

    def excess(self, delay: float) -> float:
        return max(delay - self._base - min(self._noise.jitter, _MOST_NOISE), 0.0)

    def rebase(self, base: float) -> None:
        self._base = self._next_base = base
