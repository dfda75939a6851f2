"""A link's round trip and queue, and the rate to hold it to when it is full.

The queue is measured one way, as the rise of the delay between the two nodes' clocks, so that a full link in
one direction does not slow the other.

Random loss never counts as congestion. A link is congested when a queue stands on it for a whole interval:
either a long one, or a short one that comes with more loss than the link had before. The answer follows
Google Congestion Control: drop to 85% of what gets through, then climb slowly.
"""

import math
from collections import deque

_BASE_WINDOW = 15.0  # the least delay is remembered for one to two of these, which bounds clock drift
_RECENT = 0.025  # the queue is the least delay over this long, which hides scheduling noise
_INTERVAL = 0.1
_LEAST_PACKETS = 16  # an interval lasts until it has this many
_LONG_QUEUE, _SHORT_QUEUE = 0.025, 0.003
_BACK_OFF = 0.85
_LEAST_RATE = 4000.0
_LOSS_LAG = 0.2  # losses are reported this long after they happen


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
    """Takes one-way delays, all off by the same unknown amount."""

    def __init__(self) -> None:
        self._noise = Smoothed()
        self._recent: deque[tuple[float, float]] = deque()  # rising, so the first is the least
        self._base = self._next_base = math.inf
        self._window_end = -math.inf

    def add(self, delay: float, now: float) -> None:
        self._noise.add(delay)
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
        return max(delay - self._base - self._noise.jitter, 0.0)

    def rebase(self, base: float) -> None:
        self._base = self._next_base = base


class Governor:
    def __init__(self) -> None:
        self.limit = math.inf  # bytes a second
        self.gauge = QueueGauge()
        self._overflow_until = self._distrust_until = -math.inf
        self._calm = 0  # intervals since the last congested one
        self._overflowed_before = False
        self._last_queue = 0.0
        self._peak_rate, self._unmoved = 0.0, 0
        self._least = math.inf  # delay in this interval
        self._begin(-math.inf, 0, 0)

    def overflowing(self, now: float) -> bool:
        return now < self._overflow_until

    def trusts_loss(self, now: float) -> bool:
        """Loss at a full queue must not be fitted, or the answer to it would be more repair."""
        return now >= self._distrust_until

    def on_delay(self, delay: float, now: float) -> None:
        self.gauge.add(delay, now)
        self._least = min(self._least, delay)

    def on_counts(self, total: int, lost: int, received_bytes: int, overflows: int, now: float) -> None:
        self._total += total
        self._lost += lost
        self._received += received_bytes
        if overflows:
            self._overflowed = True
            self._overflow_until = now + _INTERVAL / 2
            self._distrust_until = now + _LOSS_LAG

    def review(
        self, sent_bytes: int, sent_packets: int, loss_rate: float, round_trip: float, now: float
    ) -> None:
        """End the interval if it is due, and move the limit."""
        elapsed = now - self._started
        interval = max(_INTERVAL, 1.5 * (round_trip - self.gauge.queue))
        if elapsed < interval or (sent_packets - self._packets < _LEAST_PACKETS and elapsed < 10 * interval):
            return
        if elapsed < 10 * interval and self._least < math.inf:
            sending = (sent_bytes - self._sent) / elapsed
            self._judge(sending, self._received / elapsed / (1 - loss_rate), loss_rate, interval, now)
        else:
            self.limit, self._peak_rate = math.inf, 0.0
        self._begin(now, sent_bytes, sent_packets)

    def _judge(self, sending: float, passing: float, loss_rate: float, interval: float, now: float) -> None:
        queue = self.gauge.excess(self._least)
        draining = queue < self._last_queue - max(_SHORT_QUEUE, 0.05 * interval)
        self._last_queue = queue
        if self._route_changed(queue, sending, draining):
            self.gauge.rebase(self._least)
            self.limit, self._peak_rate = math.inf, 0.0
            return
        expected = loss_rate * self._total
        spilling = queue > _SHORT_QUEUE and self._lost > expected + 4 * math.sqrt(expected + 1)
        overflowing = self._overflowed and self._overflowed_before
        self._overflowed_before = self._overflowed
        if spilling:
            self._overflow_until = now + _INTERVAL / 2
        if spilling or overflowing or queue > _LONG_QUEUE:
            self._calm = 0
            self._distrust_until = now + interval + _LOSS_LAG
            if not draining:
                self.limit = max(_BACK_OFF * min(sending, passing, self.limit), _LEAST_RATE)
        elif self.limit < math.inf:
            self._calm += 1
            self.limit *= 1.03 if self._calm < 8 else 1.15
            if self.limit > 2 * sending:
                self.limit = math.inf

    def _route_changed(self, queue: float, sending: float, draining: bool) -> bool:
        """Delay that stays when we send far less is no queue of ours."""
        self._peak_rate = max(self._peak_rate, sending) if queue > _SHORT_QUEUE else 0.0
        self._unmoved = self._unmoved + 1 if sending < 0.4 * self._peak_rate and not draining else 0
        return self._unmoved >= 3

    def _begin(self, now: float, sent_bytes: int, sent_packets: int) -> None:
        self._started, self._sent, self._packets = now, sent_bytes, sent_packets
        self._least = math.inf
        self._total: int = 0
        self._lost: int = 0
        self._received: int = 0
        self._overflowed = False
