"""Finds a path's rate for a file, from queueing delay and delivery. Random loss plays no part.

This is the window rule of FAST TCP (Wei, Jin, Low and Hegde, 2006), w += γ (α − rate × queue), with the
window paced over the round trip. α grows only as the square root of the rate, so flows that see one queue
settle at one rate. Two guards come from BBR: the window stays near what is measured to be delivered, and the
rate dips now and then so that every link can measure its delay with no queue.
"""

import math
from collections import deque

_FIRST_RATE, _LEAST_RATE = 125_000.0, 2000.0  # bytes a second
_LEAST_LOOP = 0.03  # reports, notes and their filters take about this long on the shortest path
_GAMMA = 0.5
_FASTEST_GROWTH = 0.25  # in one loop
_OVERFLOW_BACK_OFF = 0.85
_DIP_INTERVAL = 10.0
_PEAK_WINDOW = 5.0
_SAMPLE_SYMBOLS = 48


def _target(rate: float) -> float:
    """The queue to aim for: α over the rate. On a slow link it must hold one batch's repair."""
    packets = rate / 1400
    return 0.005 + max(0.15 / math.sqrt(packets), min(6 / packets, 0.6))


class _Peak:
    """The highest value of the last one or two windows."""

    def __init__(self) -> None:
        self.value = self._next = 0.0
        self._window_end = -math.inf

    def add(self, value: float, window: float, now: float) -> None:
        if now >= self._window_end:
            self.value, self._next, self._window_end = self._next, 0.0, now + window
        self.value, self._next = max(self.value, value), max(self._next, value)


class RateController:
    def __init__(self, now: float) -> None:
        self._rate = _FIRST_RATE  # with no queue: the window over the loop's time
        self._loop, self._queue = _LEAST_LOOP, 0.0
        self._starting = True
        self._sent_bytes = 0
        self._updated_at = self._measured_at = now
        self._empty_loops = 0.0
        self._backed_off_at = -math.inf
        self._dip_from, self._dip_until = now + _DIP_INTERVAL, -math.inf
        self._arrivals: deque[tuple[float, int, int, int]] = deque(maxlen=256)
        self._delivered: float | None = None  # the rate at which the path has just been taking our bytes
        self._best_delivered, self._best_share = _Peak(), _Peak()

    def pace(self, now: float) -> float:
        rate = self._rate * self._loop / (self._loop + self._queue)
        return max(rate / 2 if now < self._dip_until else rate, _LEAST_RATE)

    @property
    def most_in_flight(self) -> float:
        """Bytes. Pacing alone would go on filling a queue that no answer has told of yet."""
        return 3 * self._rate * self._loop

    def on_status(self, queue: float, overflow: bool, sent_bytes: int, round_trip: float, now: float) -> None:
        """`round_trip` is a batch's, without the queue. `sent_bytes` is a running total."""
        elapsed, self._updated_at = now - self._updated_at, now
        used, self._sent_bytes = sent_bytes - self._sent_bytes, sent_bytes
        unused = used < 0.5 * self.pace(now) * elapsed
        loop = self._loop = max(round_trip + _LEAST_LOOP, min(elapsed, 0.25))
        self._queue = queue
        if now >= self._dip_from:
            self._dip_until = now + min(2 * queue, 0.2) + _LEAST_LOOP
            self._dip_from = now + _DIP_INTERVAL + 10 * loop
        loops = min(elapsed / (loop + queue), 1.0)
        target = _target(self._rate)
        before = self._rate
        if overflow and now - self._backed_off_at > loop + queue:
            self._rate *= _OVERFLOW_BACK_OFF
            self._backed_off_at, self._starting, self._empty_loops = now, False, 0.0
        elif self._starting and queue < target:
            self._rate *= 2**loops
        else:
            self._starting = False
            self._adjust(queue, target, loops)
        if unused:  # an empty queue says nothing about a rate that was not tried
            self._rate = min(self._rate, before)
        if self._delivered is not None and now - self._measured_at < _PEAK_WINDOW:
            ahead = (4 if self._starting else 1.5) * self._best_delivered.value
            self._rate = min(self._rate, ahead or _FIRST_RATE)
        self._rate = max(self._rate, _LEAST_RATE)

    def _adjust(self, queue: float, target: float, loops: float) -> None:
        before = self._rate
        self._rate *= 1 + _GAMMA * loops * (target - queue) / (self._loop + queue)
        # On a long path α is a small step, so a queue that stays empty earns larger ones.
        self._empty_loops = self._empty_loops + loops if queue < target / 4 else 0.0
        if self._empty_loops and self._rate < 0.8 * self._best_delivered.value:
            self._rate *= (1 + _FASTEST_GROWTH) ** loops
        elif self._empty_loops > 2:
            self._rate *= (1 + min(0.01 * 1.4 ** min(self._empty_loops, 12), _FASTEST_GROWTH)) ** loops
        if queue > 2 * target and self._delivered:
            # Behind a standing queue, what is delivered is our share of the bottleneck.
            self._rate = min(
                max(self._rate, min(0.9 * self._delivered, before)), 1.1 * self._best_delivered.value
            )

    def on_delivery(self, at: float, sent_bytes: int, symbols: int, rank: int, now: float) -> None:
        """A batch arrived `at` some time. The rest are running totals: the bytes that had been sent when it
        was, the symbols that the receiver has counted, and their rank."""
        arrivals = self._arrivals
        arrivals.append((at, sent_bytes, symbols, rank))

        def long_enough(since: tuple[float, int, int, int]) -> bool:
            return at - since[0] >= max(self._loop / 2, 0.05) and symbols - since[2] >= _SAMPLE_SYMBOLS

        while len(arrivals) > 1 and long_enough(arrivals[1]):
            arrivals.popleft()
        if not long_enough(arrivals[0]):
            return
        then, bytes_then, symbols_then, rank_then = arrivals[0]
        share, window = (rank - rank_then) / (symbols - symbols_then), max(_PEAK_WINDOW, 8 * self._loop)
        self._best_share.add(share, window, now)
        # Rank varies by chance, so only a clear fall in its share counts as bytes that did not get through.
        through = min(1.15 * share / self._best_share.value, 1.0) if share > 0 else 0.0
        self._delivered = through * (sent_bytes - bytes_then) / (at - then)
        self._measured_at = now
        self._best_delivered.add(self._delivered, window, now)

    def restart(self) -> None:
        """There was a pause, which no measurement of delivery may span."""
        self._arrivals.clear()
