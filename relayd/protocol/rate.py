"""Finds a path's rate for a file, from queueing delay and delivery. Random loss plays no part.

This is the window rule of FAST TCP (Wei, Jin, Low and Hegde, 2006), w += γ (α − rate × queue), written for a
paced rate. α grows as the square root of the rate, so flows that see one queue settle at one rate. Two guards
come from BBR: the rate never runs far ahead of what is delivered, and it dips now and then so that every link
can measure its round trip with no queue.
"""

import math

_FIRST_RATE, _LEAST_RATE = 250_000.0, 4000.0  # bytes a second
_LEAST_LOOP = 0.03  # reports, notes and their filters take about this long on the shortest path
_GAMMA = 0.5
_OVERFLOW_BACK_OFF = 0.85
_DIP_INTERVAL = 10.0
_PEAK_WINDOW = 5.0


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
        self._rate = _FIRST_RATE
        self._starting = True
        self._queue, self._updated_at = 0.0, now
        self._empty_loops = 0.0
        self._backed_off_at = -math.inf
        self._dip_from, self._dip_until = now + _DIP_INTERVAL, -math.inf
        self._sampled = now, 0, 0, 0
        self._useful_rate, self._best_share = _Peak(), _Peak()

    def pace(self, now: float) -> float:
        return self._rate / 2 if now < self._dip_until else self._rate

    def on_status(self, queue: float, overflow: bool, round_trip: float, now: float) -> None:
        loop = max(round_trip - queue, 0) + _LEAST_LOOP
        elapsed, self._updated_at = now - self._updated_at, now
        if now >= self._dip_from:
            self._dip_until = now + min(2 * queue, 0.2) + _LEAST_LOOP
            self._dip_from = now + _DIP_INTERVAL + 10 * loop
        loops = min(elapsed / loop, 1.0)
        loop = max(loop, min(elapsed, 1.0))
        target = 0.005 + 0.15 / math.sqrt(self._rate / 1400)
        if overflow and now - self._backed_off_at > loop + queue:
            self._rate *= _OVERFLOW_BACK_OFF
            self._backed_off_at, self._starting, self._empty_loops = now, False, 0.0
        elif self._starting and queue < target:
            self._rate *= 2**loops
        else:
            self._starting = False
            # The same window over a longer round trip is a lower rate.
            self._rate *= (loop + self._queue) / (loop + queue)
            self._rate *= 1 + _GAMMA * loops * (target - queue) / (loop + queue)
            # On a long path α is a small step, so a queue that stays empty earns larger ones.
            self._empty_loops = self._empty_loops + loops if queue < target / 4 else 0.0
            if self._empty_loops > 2:
                self._rate *= (1 + min(0.01 * 2 ** min(self._empty_loops - 2, 5), 0.25)) ** loops
        self._queue = queue
        if self._best_share.value:
            ahead = 4 if self._starting else 1.5
            self._rate = min(self._rate, ahead * self._useful_rate.value / self._best_share.value)
        self._rate = max(self._rate, _LEAST_RATE)

    def on_delivery(self, sent_bytes: int, symbols: int, rank: int, round_trip: float, now: float) -> None:
        """Take running totals: bytes sent, symbols that the receiver has counted, and their rank."""
        since, bytes_then, symbols_then, rank_then = self._sampled
        if now - since < round_trip + _LEAST_LOOP or symbols - symbols_then < 64:
            return
        self._sampled = now, sent_bytes, symbols, rank
        share = (rank - rank_then) / (symbols - symbols_then)
        window = max(_PEAK_WINDOW, 8 * round_trip)
        self._useful_rate.add(share * (sent_bytes - bytes_then) / (now - since), window, now)
        self._best_share.add(share, window, now)
