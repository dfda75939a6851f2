"""Finds a policer under live traffic, which would otherwise answer its drops with ever more repair.

Live traffic cannot slow down, so the congestion controller has nothing to try. But repair can. Behind a
policer the same rate arrives however much is sent, where random loss takes a share. So once repair is failing
and arrivals have been steady, it is cut for a moment, and held down if they stay the same.
"""

import math
from enum import Enum, auto

from relayd.protocol.link.readings import Reading, Span

_PERIOD, _PERIOD_PACKETS = 0.2, 150  # seconds and packets; random loss then moves the rate by under a tenth
_SAME = 0.125  # of a rate: BBR's test of a policer
_CUT = 1.8  # a trial sends so many times less, so at most the inverse of this may be arriving
_LEAST_CUT = 1.4  # a trial that has cut less proves nothing
_AMPLE = 1.5  # times the traffic. While so much arrives, repair works, and a trial would cost datagrams
_PROBE = 1.25  # times the ceiling, as in BBR's gain cycle
# Seconds between probes of a ceiling, and between trials that found none. They double each time.
_FIRST_WAIT, _LONGEST_WAIT = 4.0, 64.0


class _State(Enum):
    FREE = auto()
    TRIAL = auto()
    HELD = auto()
    PROBE = auto()


class PolicerCheck:
    def __init__(self) -> None:
        self.limit = math.inf  # bytes a second, beyond which no repair is sent
        self._state, self._since = _State.FREE, -math.inf
        self._start: Reading | None = None
        self._arriving = 0.0  # bytes a second, when the link was last sent more than it carried
        self._sent = 0.0  # what it was sent before the trial
        self._found = 0.0  # what arrived when the policer was last confirmed
        self._wait, self._waits_until = _FIRST_WAIT, -math.inf

    @property
    def on_trial(self) -> bool:
        """Whether the limit is only a guess."""
        return self._state is _State.TRIAL

    def on_reading(self, reading: Reading, traffic: float, most: float, now: float) -> None:
        """The link carries `traffic` bytes a second before repair, and may send `most` with it."""
        if self._start is None or self._start.sent_at < self._since or reading.sent_at < self._start.sent_at:
            self._start = reading
            return
        span = Span(self._start, reading)
        if span.sending_time < _PERIOD or span.packets < _PERIOD_PACKETS:
            return
        self._start = reading
        sent, arrived = span.sent_bytes / span.sending_time, span.delivery_rate
        same = abs(arrived - self._arriving) < _SAME * self._arriving
        if self._state is _State.FREE:
            short = arrived < (_AMPLE if _PROBE * sent > most else 1) * traffic
            failing = short and _CUT * max(arrived, traffic) < sent
            self._arriving = arrived if failing else 0.0
            if failing and same and now >= self._waits_until:
                self._sent = sent
                self._enter(_State.TRIAL, sent / _CUT, now)
        elif self._state is _State.TRIAL:
            if same and _LEAST_CUT * sent < self._sent:
                self._found, self._wait = self._arriving, _FIRST_WAIT
                self._back_off(_State.HELD, self._arriving, now)
            else:
                self._back_off(_State.FREE, math.inf, now)
        elif arrived > _LEAST_CUT * self._found:
            self._enter(_State.FREE, math.inf, now)
        elif arrived > self._arriving and not same:
            self._arriving = arrived
            self._enter(_State.PROBE, _PROBE * max(self.limit, sent), now)
        elif sent < self.limit / (1 + _SAME):  # the limit is not being tested
            if self._arriving > self._found:  # more gets through than did, and that is enough
                self._enter(_State.FREE, math.inf, now)
        elif not same:  # the link has a loss of its own, which the limit must allow for
            self.limit = min(_PROBE, self._arriving / max(arrived, 1)) * self.limit
        elif self._state is _State.PROBE:
            self._back_off(_State.HELD, self.limit / _PROBE, now)
        elif now >= self._waits_until:
            self._enter(_State.PROBE, _PROBE * self.limit, now)

    def _back_off(self, state: _State, limit: float, now: float) -> None:
        self._enter(state, limit, now)
        self._waits_until, self._wait = now + self._wait, min(2 * self._wait, _LONGEST_WAIT)

    def _enter(self, state: _State, limit: float, now: float) -> None:
        self._state, self.limit, self._since = state, limit, now
