"""The rate to hold a link to when it is full, so that a full queue is never answered with more repair.

Random loss is not congestion. A link is congested when, for two whole intervals,
- a long queue stands on it, or the next node's socket keeps overflowing;
- a short queue stands on it, and it loses more than it used to; or
- it loses more than half, and sending less cures that. A bottleneck with no queue shows no other sign.

The answer follows Google Congestion Control: drop to 85% of what gets through, then climb slowly.
"""

import math
from typing import NamedTuple

from relayd.protocol.delay import QueueGauge

_INTERVAL = 0.1
_LEAST_PACKETS = 32  # an interval lasts until it has this many, unless the queue is alarming
_LEAST_SAMPLES = 3  # of delay; fewer could all be stragglers
_LONGEST_INTERVAL = 3.0  # a longer one was mostly idle, and says nothing about the link's rate
_SHORT_QUEUE, _LONG_QUEUE, _ALARMING_QUEUE = 0.003, 0.025, 0.2
_LUMP = 8000  # bytes of repair that may be sent at once, and so are no sign of a standing queue
_HEAVY_LOSS, _HEAVY_MARGIN = 0.5, 0.1
_BLIND_CUTS = 2  # if this many do not cure heavy loss, it is the link's own
_BELIEF = 300.0  # and is taken to be so for this long
_BACK_OFF = 0.85
_CAREFUL = 1.0  # seconds of slow climbing after a cut; then the limit may have been wrong, and climbs fast
_LEAST_RATE = 4000.0


class Reading(NamedTuple):
    """Running totals at one report."""

    now: float
    sent_bytes: int
    numbered: int  # packets sent, up to the newest that has arrived
    clock: float  # the next node's, when it did
    packets: int  # arrived
    bytes: int
    overflows: int


class Governor:
    def __init__(self) -> None:
        self.limit = math.inf  # bytes a second
        self.gauge = QueueGauge()
        self.congested_at = -math.inf
        self.policed_loss: float | None = None  # the link's own loss, behind a bottleneck with no queue
        self._start: Reading | None = None
        self._least, self._samples, self._first_queue = math.inf, 0, 0.0
        self._capacity = self._calm_rate = 0.0
        self._calm = self._heavy = self._full = self._unmoved = 0  # intervals in a row
        self._believed_until = -math.inf
        self._peak_rate = 0.0

    @property
    def suspicious(self) -> bool:
        """Whether losses now might be a queue's."""
        return self.gauge.queue > _SHORT_QUEUE or self.undecided

    @property
    def undecided(self) -> bool:
        """Whether the last interval showed a sign that the next may confirm."""
        return self._heavy > 0 or self._full > 0

    @property
    def flooded(self) -> bool:
        """Whether a queue is building faster than intervals can find the rate to hold it to."""
        return self.limit == math.inf and self.gauge.queue > _ALARMING_QUEUE

    def on_delay(self, delay: float, now: float) -> None:
        self.gauge.add(delay, now)
        self._least = min(self._least, delay)
        self._samples += 1

    def review(self, end: Reading, loss: float, given_loss: float, round_trip: float) -> bool:
        """End the interval if it is due, and move the limit. Returns whether it did end."""
        start = self._start
        if start:
            elapsed, interval = end.now - start.now, max(_INTERVAL, 1.5 * (round_trip - self.gauge.queue))
            enough = _LEAST_PACKETS if self.gauge.queue < _ALARMING_QUEUE else _LEAST_PACKETS // 4
            sampled = end.numbered - start.numbered >= enough and self._samples >= _LEAST_SAMPLES
            if elapsed > max(_LONGEST_INTERVAL, 2 * interval):
                self._release()
            elif elapsed < interval or end.clock <= start.clock or not sampled:
                return False
            else:
                self._judge(start, end, interval, loss, given_loss)
        self._start, self._least, self._samples, self._first_queue = end, math.inf, 0, self.gauge.queue
        return True

    def _judge(self, start: Reading, end: Reading, interval: float, loss: float, given_loss: float) -> None:
        sending = (end.sent_bytes - start.sent_bytes) / (end.now - start.now)
        arriving = (end.bytes - start.bytes) / (end.clock - start.clock)
        numbered = end.numbered - start.numbered
        lost = 1 - (end.packets - start.packets) / numbered
        queue = self.gauge.excess(self._least)
        draining = self.gauge.queue < self._first_queue - max(_SHORT_QUEUE, 0.05 * (end.now - start.now))
        brisk = end.now - start.now < 2 * interval
        long_queue = _LONG_QUEUE + min(_LUMP / max(arriving, 1), 1)

        def above(usual: float) -> bool:
            return lost > usual + 4 * math.sqrt(usual * numbered + 1) / numbered

        full = (
            queue > long_queue or end.overflows != start.overflows or (queue > _SHORT_QUEUE and above(loss))
        )
        # A busy CPU looks like a full link for a moment, and a needless cut costs datagrams.
        self._full = self._full + 1 if full and not (draining and self.limit == math.inf) else 0
        if arriving > self._capacity > 0:  # it had only stalled, and has caught up
            self._capacity = arriving
        if self._route_changed(queue, arriving, draining):
            self.gauge.rebase(self._least)
            self._release()
        elif self._full:
            if self._full > 1 or self.limit < math.inf or queue > _ALARMING_QUEUE:
                # Loss may come before the bottleneck or after it. Guess after, and cut again if wrong.
                self._cut(arriving / (1 - min(loss, lost, 0.5)), draining, end.now)
        elif brisk and end.now > self._believed_until and above(self._blind_bar(given_loss)):
            self._heavy += 1  # the first such interval may be the end of an outage
            if self._heavy > 1 + _BLIND_CUTS:
                self._believed_until = end.now + _BELIEF
                self._release()
            elif self._heavy > 1:
                self._cut(arriving / (1 - min(loss, 0.25)), False, end.now)
        else:
            if self._heavy > 1 and self.policed_loss is None:
                self.policed_loss = max(lost, 0.0)
            self._heavy, self._calm_rate = 0, arriving
            self._climb(sending, end.now - start.now, end.now)

    def _blind_bar(self, given_loss: float) -> float:
        if self.policed_loss is None:
            return max(_HEAVY_LOSS, given_loss + _HEAVY_MARGIN)
        return self.policed_loss + _HEAVY_MARGIN / 2

    def _cut(self, capacity: float, draining: bool, now: float) -> None:
        cut_before, self._calm, self.congested_at = self._calm == 0 and self.limit < math.inf, 0, now
        if not cut_before:  # one bad interval may be a stall
            capacity = max(capacity, self._calm_rate)
        if not draining:
            self._capacity = min(capacity, self.limit / (_BACK_OFF**0.5 if cut_before else 1))
            self.limit = max(_BACK_OFF * self._capacity, _LEAST_RATE)

    def _climb(self, sending: float, elapsed: float, now: float) -> None:
        self._calm += 1
        step = 1.02 if now - self.congested_at < _CAREFUL else min(4**elapsed, 2)
        self.limit = max(self.limit * step, 0.95 * self._capacity)
        if self.limit > 2 * max(sending, self._capacity):
            self._release()

    def _release(self) -> None:
        self.limit, self.policed_loss = math.inf, None
        self._peak_rate = self._capacity = 0.0
        self._heavy = self._full = 0

    def _route_changed(self, queue: float, arriving: float, draining: bool) -> bool:
        """Delay that stays when far less gets through is no queue of ours."""
        self._peak_rate = max(self._peak_rate, arriving) if queue > _SHORT_QUEUE else 0.0
        self._unmoved = self._unmoved + 1 if arriving < 0.5 * self._peak_rate and not draining else 0
        return self._unmoved >= 3
