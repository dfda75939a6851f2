"""Delays as a sender measures them."""

import math

_RECENT = 0.025  # seconds: the queue is the least delay over this long, which hides scheduling noise
_STALE = 0.3  # seconds; a sample that is younger joins that filter too, so that no lone one decides
_MOST_NOISE = 0.02  # seconds; on a slow link, a queue too moves in large steps
_SIZE_STEP = 256  # bytes: packets this close in size are taken to have the same delay


class Smoothed:
    """A noisy delay."""

    def __init__(self) -> None:
        self.mean = self.least = math.inf
        self.jitter = 0.0  # successive samples differ by noise; a queue moves more slowly
        self.recent = math.inf  # the higher of the last two samples
        self._last = 0.0

    def add(self, sample: float) -> None:
        if self.mean == math.inf:
            self.mean = sample
        else:
            self.mean += (sample - self.mean) / 8
            self.jitter += (abs(sample - self._last) - self.jitter) / 16
        self.recent = max(sample, self._last)
        self._last, self.least = sample, min(self.least, sample)


class QueueGauge:
    """A link's queue, as the rise of the delay between two clocks that need not agree.

    It is measured one way so that a link that is full in one direction does not slow the other.
    """

    def __init__(self) -> None:
        self._recent = list[tuple[float, float]]()  # time and queue; rising, so the first is the least
        self._least: list[dict[int, float]] = [{}, {}]  # delay by size class, in this window and the last
        self._window_end = -math.inf
        self.noise = 0.0  # seconds: the mean size of the zigzags in the delay
        self._last = self._step = 0.0

    @property
    def queue(self) -> float:
        return self._recent[0][1] if self._recent else 0.0

    def add(self, delay: float, size: int, rate: float, window: float, now: float) -> float:
        """Returns how long this packet queued. The least delay is remembered for one to two `window`s.

        A packet's own time on a link of that `rate` is no queue.
        """
        if now >= self._window_end + window:  # the clocks have drifted while the link was idle
            self.rebase()
        if now >= self._window_end:
            self._least, self._window_end = [{}, self._least[0]], now + window
        size_class = size // _SIZE_STEP
        self._least[0][size_class] = min(self._least[0].get(size_class, math.inf), delay)
        base = min(
            least + max(size_class - other, 0) * _SIZE_STEP / rate
            for each in self._least
            for other, least in each.items()
        )
        queue, recent = delay - base, self._recent
        step, self._last = queue - self._last, queue
        zigzag = min(abs(step), abs(self._step)) if step * self._step < 0 else 0.0
        self.noise += (min(zigzag, _MOST_NOISE) - self.noise) / 16
        self._step = step
        oldest = min(now - _RECENT, recent[-1][0] if recent and now - recent[-1][0] < _STALE else now)
        while recent and recent[-1][1] >= queue:
            recent.pop()
        recent.append((now, queue))
        while recent[0][0] < oldest:
            del recent[0]
        return queue

    def rebase(self) -> None:
        """Take the next delay for one with no queue."""
        self._least = [{}, {}]
        self._recent.clear()
