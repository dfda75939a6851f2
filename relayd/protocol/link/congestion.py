"""The rate to hold a link to when it is full, so that a full queue is never answered with more repair.

Random loss is not congestion. A link is congested when, for two whole intervals,
- a long queue stands on it, or the next node's socket keeps overflowing;
- a short queue stands on it, and it loses more than it used to; or
- it loses more than half, and sending less cures that. A bottleneck with no queue shows no other sign.

The answer follows Google Congestion Control: drop to 85% of what gets through, then climb slowly.
"""

import math
from typing import NamedTuple

from relayd.protocol.link.delay import QueueGauge

_INTERVAL = 0.1
_LEAST_PACKETS = 32  # an interval lasts until it has this many, unless the queue is alarming
_LEAST_SAMPLES = 3  # of delay; fewer could all be stragglers
_LONGEST_INTERVAL = 3.0  # a longer one was mostly idle, and says nothing about the link's rate
_SHORT_QUEUE, _LONG_QUEUE, _ALARMING_QUEUE = 0.003, 0.025, 0.2
_LUMP = 8000  # bytes of repair that may be sent at once, and so are no sign of a standing queue
_HEAVY_LOSS, _CURE, _MARGIN = 0.5, 0.2, 0.04
_BLIND_CUTS = 2  # if this many do not cure heavy loss, it is the link's own
_BELIEF = 300.0  # and is taken to be so for this long
_BACK_OFF = 0.85
_CAREFUL = 1.0  # seconds of slow climbing after a cut; then the limit may have been wrong, and climbs fast
_LONG_INTERVAL, _LONG_STEP = 0.3, 1.25  # on a long link, a step too far stands for a while before it is seen
_MEMORY = 15.0  # for this long, a queue brings the limit back at once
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


def _lost(start: Reading, end: Reading) -> float:
    return max(1 - (end.packets - start.packets) / (end.numbered - start.numbered), 0.0)


def _lost_more(start: Reading, end: Reading, usual: float) -> bool:
    """Whether the share lost is above the usual by more than chance."""
    numbered = end.numbered - start.numbered
    return _lost(start, end) > usual + 3 * math.sqrt(usual * numbered + 1) / numbered


class CongestionController:
    def __init__(self) -> None:
        self.limit = math.inf  # bytes a second
        self.gauge = QueueGauge()
        self.congested_at = -math.inf
        self.long_queue_at = -math.inf
        self.flooded = False  # a queue is building faster than intervals can find the rate to hold it to
        self.policed_loss: float | None = None  # the link's own loss, behind a bottleneck with no queue
        self._start: Reading | None = None
        self._least, self._samples, self._first_queue = math.inf, 0, 0.0
        self._capacity = self._calm_rate = self._heavy_loss = 0.0
        self._arriving = math.inf
        self._calm = self._heavy = self._full = self._unmoved = 0  # intervals in a row
        self._queued: tuple[Reading, float] | None = None  # since when there is a queue, and the loss then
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

    def on_delay(self, delay: float, now: float) -> None:
        self.gauge.add(delay, now)
        self._least = min(self._least, delay)
        self._samples += 1
        if self.gauge.queue > self._long_queue(self._arriving):
            self.long_queue_at = now
        self.flooded = self.limit == math.inf and self.gauge.queue > _ALARMING_QUEUE
        if self._capacity < self.limit < math.inf and self.gauge.queue > self._long_queue(self._capacity) / 2:
            self.limit, self.congested_at = max(0.95 * self._capacity, _LEAST_RATE), now  # it climbed too far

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
        elapsed = end.now - start.now
        sending = (end.sent_bytes - start.sent_bytes) / elapsed
        arriving = self._arriving = (end.bytes - start.bytes) / (end.clock - start.clock)
        queue = self.gauge.excess(self._least)
        draining = self.gauge.queue < self._first_queue - max(_SHORT_QUEUE, 0.05 * elapsed)
        # The fitted loss would creep up with the queue's, so compare with the loss from before there was one.
        self._queued = (self._queued or (start, loss)) if queue > _SHORT_QUEUE else None
        spilling = self._queued is not None and _lost_more(self._queued[0], end, self._queued[1] + _MARGIN)
        full = spilling or queue > self._long_queue(arriving) or end.overflows != start.overflows
        # A busy CPU looks like a full link for a moment, and a needless cut costs datagrams.
        self._full = self._full + 1 if full and not (draining and self.limit == math.inf) else 0
        heavy = elapsed < 2 * interval and _lost_more(start, end, self._blind_bar(given_loss))
        if self._heavy > 1 and self.policed_loss is None:  # a cut has cured nothing unless the loss fell
            heavy = heavy or _lost(start, end) > self._heavy_loss - _CURE
        elif heavy:
            self._heavy_loss = _lost(start, end)
        if arriving > self._capacity > 0:  # it had only stalled, and has caught up
            self._capacity = arriving
        if self._route_changed(queue, arriving, draining):
            self.gauge.rebase(self._least)
            self._release()
        elif self._full:
            if self._full > 1 or self.limit < math.inf or queue > _ALARMING_QUEUE:
                # Loss may come before the bottleneck or after it. Guess after, and cut again if wrong.
                usual = min(self._queued[1] if self._queued else loss, _lost(start, end), 0.5)
                # A limit that we are not using is not what feeds the queue.
                easing = draining or (sending < 0.9 * self.limit < math.inf)
                self._cut(arriving / (1 - usual), easing, end.now)
        elif heavy and end.now > self._believed_until:
            self._on_heavy_loss(arriving / (1 - min(loss, 0.25)), end.now)
        else:
            if self.policed_loss is not None:  # its first measure began before the cut took hold
                self.policed_loss = min(self.policed_loss, _lost(start, end) + _MARGIN)
            elif self._heavy > 1:
                self.policed_loss = _lost(start, end)
            self._heavy, self._calm_rate = 0, arriving
            self._climb(sending, min(4**elapsed, 2 if interval < _LONG_INTERVAL else _LONG_STEP), end.now)

    def _on_heavy_loss(self, capacity: float, now: float) -> None:
        self._heavy += 1  # the first such interval may be the end of an outage
        if self._heavy > 1 + _BLIND_CUTS:
            self._believed_until = now + _BELIEF
            self._release()
        elif self._heavy > 1:
            self._cut(capacity, False, now)

    def _long_queue(self, rate: float) -> float:
        return _LONG_QUEUE + min(_LUMP / max(rate, 1), 1)

    def _blind_bar(self, given_loss: float) -> float:
        if self.policed_loss is None:
            return max(_HEAVY_LOSS, given_loss + 3 * _MARGIN)
        return self.policed_loss + 2 * _MARGIN

    def _cut(self, capacity: float, easing: bool, now: float) -> None:
        cut_before, self._calm, self.congested_at = self._calm == 0 and self.limit < math.inf, 0, now
        if not cut_before:  # one bad interval may be a stall
            capacity = max(capacity, self._calm_rate)
        if not easing:
            self._capacity = min(capacity, self.limit / (_BACK_OFF**0.5 if cut_before else 1))
            self.limit = max(_BACK_OFF * self._capacity, _LEAST_RATE)

    def _climb(self, sending: float, fast_step: float, now: float) -> None:
        self._calm += 1
        careful = now - self.congested_at < _CAREFUL or self.gauge.queue > _SHORT_QUEUE
        step = 1.02 if careful else fast_step
        self.limit = max(self.limit * step, 0.95 * self._capacity)
        if self._capacity and self.gauge.queue <= _SHORT_QUEUE and self.policed_loss is None:
            self._capacity = max(self._capacity, 0.9 * sending)
        if now - self.congested_at > _MEMORY:
            self._release()

    def _release(self) -> None:
        self.limit, self.policed_loss = math.inf, None
        self._peak_rate = self._capacity = 0.0
        self._heavy = self._full = 0

    def _route_changed(self, queue: float, arriving: float, draining: bool) -> bool:
        """Delay that stays when far less gets through is no queue of ours."""
        self._peak_rate = max(self._peak_rate, arriving) if queue > _SHORT_QUEUE else 0.0
        share = 0.5 if self.limit == math.inf else 0.75
        self._unmoved = self._unmoved + 1 if arriving < share * self._peak_rate and not draining else 0
        return self._unmoved >= 3
