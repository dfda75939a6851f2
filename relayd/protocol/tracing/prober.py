"""Keeps a link carrying enough datagrams for a trace to measure its loss, without filling it.

Real traffic counts towards the rate, so a busy link gets no probes.
"""

import math

from relayd.protocol.context import Context, Timed
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.wire.probes import FILLER
from relayd.protocol.wire.traces import Trace

PROBE_BYTES = 120  # with a key, and with IP and UDP headers
# Probes a second. The first rate is one in each round trip, or this if more: 40% of a 9.6 kbit/s link.
_FIRST_RATE, _LEAST_RATE = 4.0, 1.0
# The rate is multiplied by the first at each step until a queue shows, is then divided by it, and from then
# on grows by the second. A step lasts a round trip, and at least the third's seconds, as reports do.
_FAST_GAIN, _SLOW_GAIN, _LEAST_STEP = 3.0, 1.1, 0.24
_QUEUE = 0.025  # seconds that count as a queue: more than a host's scheduling adds
_TICK = 0.012  # seconds. Probes are spread out, or a fade would take many at once
_MOST_OWED = 0.1  # seconds of probes that a late timer makes up for, or that a burst of traffic replaces
_LONGEST_LIFE = 5.0  # seconds for which one question keeps it going


class Prober(Timed):
    def __init__(self, context: Context, neighbour: Neighbour) -> None:
        super().__init__()
        self.overloads = 0
        self.until = -math.inf
        self._context, self._neighbour = context, neighbour
        self._rate = self._owed = 0.0
        self._stepped_at = self._ticked_at = -math.inf
        self._datagrams, self._has_probed = 0, False

    def on_trace(self, trace: Trace, now: float) -> None:
        """A link that has never reported gets none, since its address may be anyone's."""
        measured, until = (
            self._neighbour.control.status(now).measured,
            now + min(trace.seconds, _LONGEST_LIFE),
        )
        self._neighbour.control.expect_probes(
            self._rate * PROBE_BYTES, until + (measured.round_trip or 0) + _LEAST_STEP
        )
        if measured.round_trip is None:
            return
        if now > self.until:
            self._ticked_at, self._datagrams = now, self._neighbour.transmitter.datagrams
        if not self._rate:
            self._rate, self._stepped_at = max(1 / max(measured.round_trip, 1e-6), _FIRST_RATE), now
        elif now - self._stepped_at >= max(measured.round_trip, _LEAST_STEP):
            self._step(measured.queue_delay > _QUEUE, now)
        self._rate = min(self._rate, trace.probes)
        self.until = max(self.until, until)
        self._context.wake_by(now + _TICK, self)

    def on_timer(self, now: float) -> None:
        if now > self.until:
            return
        transmitter, most = self._neighbour.transmitter, max(_MOST_OWED * self._rate, 1)
        owed = self._owed + self._rate * (now - self._ticked_at) - (transmitter.datagrams - self._datagrams)
        owed = min(max(owed, -most), most)
        count = max(int(owed), 0)
        for _ in range(count):
            self._neighbour.link.send_control(FILLER, now)
        self._owed, self._ticked_at, self._datagrams = owed - count, now, transmitter.datagrams
        self._has_probed |= count > 0
        self._context.wake_by(now + max(_TICK, 0.5 / self._rate), self)

    def _step(self, is_queued: bool, now: float) -> None:
        if not is_queued:
            self._rate *= _SLOW_GAIN if self.overloads else _FAST_GAIN
        elif self._rate > _LEAST_RATE:
            self._rate = max(self._rate / _FAST_GAIN, _LEAST_RATE)
            self.overloads += self._has_probed
        self._stepped_at, self._has_probed = now, False
