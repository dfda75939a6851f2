"""Keeps a link carrying enough datagrams for a trace to measure its loss, without filling it.

Real traffic counts towards the rate, so a busy link gets no probes.
"""

import math

from relayd.protocol.context import Context, Timed
from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.segment import Segment
from relayd.protocol.wire.traces import Trace

PROBE_BYTES = 120  # a PING and its acknowledgement, with IP and UDP headers
# Probes a second. The first rate is one in each round trip, or this if more: 40% of a 9.6 kbit/s link.
_FIRST_RATE, _LEAST_RATE = 4.0, 1.0
# The rate is multiplied by the first at each step until a queue shows, is then divided by it, and from then
# on grows by the second. A step lasts at least the third's seconds, as a round does.
_FAST_GAIN, _SLOW_GAIN, _LEAST_STEP = 3.0, 1.1, 0.24
_TRIAL = 0.1  # seconds into a step. Only the round trip of a packet from after that shows what it has done
_QUEUE = 0.025  # seconds that count as a queue: more than a host's scheduling adds
_TICK = 0.012  # seconds. Probes are spread out, or a fade would take many at once
_MOST_OWED = 0.1  # seconds of probes that a late timer makes up for, or that a burst of traffic replaces
_LONGEST_LIFE = 5.0  # seconds for which one question keeps it going


class Prober(Timed):
    def __init__(self, context: Context, link: TwoWayLink) -> None:
        super().__init__()
        self.overloads = 0
        self.until = -math.inf
        self._context, self._link = context, link
        self._segment: Segment | None = None  # that last asked. While it is open, so is the link
        self._rate = self._owed = 0.0
        self._stepped_at = self._ticked_at = -math.inf
        self._datagrams, self._has_probed = 0, False

    def on_trace(self, trace: Trace, segment: Segment, now: float) -> None:
        link, self._segment = self._link, segment
        if not link.is_measured:
            return
        if now > self.until:
            self._ticked_at, self._datagrams = now, self._sent()
        if not self._rate:
            self._rate, self._stepped_at = max(1 / max(link.rtt, 1e-6), _FIRST_RATE), now
        elif (
            now - self._stepped_at >= _LEAST_STEP and link.counts["acked_sent_at"] > self._stepped_at + _TRIAL
        ):
            self._step(link.queue_delay > _QUEUE, now)
        self._rate = min(self._rate, trace.probes)
        self.until = max(self.until, now + min(trace.seconds, _LONGEST_LIFE))
        self._context.wake_by(now + _TICK, self)

    def on_timer(self, now: float) -> None:
        if now > self.until or not (self._segment and self._segment.is_open):
            return
        sent, most = self._sent(), max(_MOST_OWED * self._rate, 1)
        owed = self._owed + self._rate * (now - self._ticked_at) - (sent - self._datagrams)
        owed = min(max(owed, -most), most)
        count = 0 if self._link.is_silent else max(int(owed), 0)
        for _ in range(count):
            self._link.engine.ping(self._link.slot, 0)
        self._owed, self._ticked_at, self._datagrams = owed - count, now, sent + count
        self._has_probed |= count > 0
        self._context.wake_by(now + max(_TICK, 0.5 / self._rate), self)

    def _sent(self) -> int:
        return int(self._link.engine.link_counts(self._link.slot)["sent_packets"])

    def _step(self, is_queued: bool, now: float) -> None:
        if not is_queued:
            self._rate *= _SLOW_GAIN if self.overloads else _FAST_GAIN
        elif self._rate > _LEAST_RATE:
            self._rate = max(self._rate / _FAST_GAIN, _LEAST_RATE)
            self.overloads += self._has_probed
        self._stepped_at, self._has_probed = now, False
