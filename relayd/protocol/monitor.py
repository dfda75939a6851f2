"""What a sender knows of its link, from the reports that come back."""

import logging
import math

from relayd.planning.loss import LossModel
from relayd.protocol.congestion import Governor, Smoothed
from relayd.protocol.estimator import LossEstimator
from relayd.protocol.wire import CLOCK_UNIT, Report, difference

log = logging.getLogger(__name__)

_SILENCE = 1.0  # reports have stopped when this long and this many packets pass with none
_UNANSWERED = 24
_COUNTER = 1 << 32


class Monitor:
    def __init__(self, name: str) -> None:
        self.round_trip = Smoothed()
        self.estimator = LossEstimator()
        self.governor = Governor()
        self.reporting = False
        self.sent_at = -math.inf
        self.sent_bytes = self.sent_packets = 0
        self._name = name
        self._last: Report | None = None
        self._reporter = b""
        self._clock = 0  # the reporter's, unwrapped
        self.silent = False
        self._unanswered, self._unanswered_since = 0, math.inf

    def restart(self) -> None:
        """The counts in reports start again."""
        self._last = None

    def on_sent(self, packets: int, now: float) -> None:
        """Packets that deserve a report have left."""
        self.sent_at = now
        if not self._unanswered:
            self._unanswered_since = now
        self._unanswered += packets
        if self.silent or self._unanswered < _UNANSWERED:
            return
        patience = _SILENCE + (4 * self.round_trip.mean if self.reporting else _SILENCE)
        if now - self._unanswered_since > patience:
            self.silent, self.reporting = True, False
            self.governor.limit = math.inf
            log.warning("no reports from %s: keeping the last plan, with no top-up", self._name)

    def on_report(
        self, report: Report, reporter: bytes, sent_at: float | None, loss: LossModel, now: float
    ) -> bool:
        """Take a report in. Returns False for one that a newer report overtook."""
        last = self._last if reporter == self._reporter else None
        if last and report.highest < last.highest:
            return False
        self._last, self._reporter, self._unanswered = report, reporter, 0
        if self.silent:
            self.silent = False
            log.info("reports from %s are arriving", self._name)
        if last:
            self._clock += difference(report.arrived, last.arrived, _COUNTER)
        else:
            self.governor = Governor()  # another clock
        governor = self.governor
        if sent_at is not None:
            self.round_trip.add(max(now - sent_at - report.held, 0.0))
            governor.on_delay(self._clock * CLOCK_UNIT - sent_at, now)
            self.reporting = True
        if last:
            total, lost = (report.total - last.total) % _COUNTER, (report.lost - last.lost) % _COUNTER
            received = (report.received_bytes - last.received_bytes) % _COUNTER
            overflows = max(difference(report.overflows, last.overflows, 1 << 16), 0)
            governor.on_counts(total, lost, received, overflows, now)
            if total and governor.trusts_loss(now):
                self.estimator.add(total, lost, (report.bursts - last.bursts) % _COUNTER, now)
        if self.reporting:
            loss_rate = min(loss.loss_rate, 0.9)
            governor.review(self.sent_bytes, self.sent_packets, loss_rate, self.round_trip.mean, now)
        return True
