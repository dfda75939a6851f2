"""What a sender knows of its link, from the reports that come back."""

import logging
import math
from typing import NamedTuple

from relayd.planning.loss import LossModel
from relayd.protocol.link.congestion import CongestionController, Reading
from relayd.protocol.link.delay import Smoothed
from relayd.protocol.link.loss import LossEstimator
from relayd.protocol.link.transmitter import PACKET_OVERHEAD
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.reports import CLOCK_UNIT, Report

log = logging.getLogger(__name__)

_SILENCE, _UNANSWERED = 1.0, 24  # reports have stopped when so many seconds and packets pass with none
_PAUSE = 1.5  # seconds; a report on what was sent before a pause this long is no longer expected
_LOSS_LAG = 0.25  # seconds from a loss to the report that counts it
_FRESH = 0.05  # seconds for which notes tell of an overflow
_LONG, _SHORT = 1 << 32, 1 << 16


class Measurements(NamedTuple):
    reporting: bool
    silent: bool  # packets go out, and no reports come back
    loss: tuple[float, float] | None  # the share lost and the mean run of losses, once any are counted
    round_trip: float | None
    queue_delay: float
    last_sent: float


class PathMonitor:
    def __init__(self, name: str) -> None:
        self.reporting = self.silent = False
        self._round_trip = Smoothed()
        self._estimator = LossEstimator()
        self._controller = CongestionController()
        self._sent_at = -math.inf
        self._name = name
        self._last: Report | None = None
        self._reporter = b""
        self._reading = Reading(0, 0, 0, 0, 0, 0, 0)
        self._doubtful: list[tuple[int, int, int]] = []  # loss counts that wait for the controller's verdict
        self._overflowed_at = -math.inf
        self._unanswered, self._unanswered_since = 0, math.inf

    @property
    def loss(self) -> LossModel:
        """The model to plan with."""
        return self._estimator.model

    @property
    def round_trip(self) -> float | None:
        return self._round_trip.mean if self.reporting else None

    @property
    def round_trip_bound(self) -> float:
        """A time that few round trips exceed."""
        return self._round_trip.mean + 2 * self._round_trip.jitter

    @property
    def queue_delay(self) -> float:
        return self._controller.gauge.queue

    @property
    def rate_limit(self) -> float:
        return self._controller.limit

    @property
    def flooded(self) -> bool:
        return self._controller.flooded

    def measurements(self) -> Measurements:
        fit = self._estimator
        loss = (fit.loss_rate, fit.mean_burst) if fit.measured else None
        return Measurements(
            self.reporting, self.silent, loss, self.round_trip, self.queue_delay, self._sent_at
        )

    def restart(self) -> None:
        """The counts in reports start again."""
        self._last = None

    def forget_losses(self) -> None:
        """The losses so far were no sign of the link's loss rate, or of congestion."""
        self._estimator, self._controller = LossEstimator(), CongestionController()
        self._doubtful.clear()

    def overflowing(self, now: float) -> bool:
        return now - self._overflowed_at < _FRESH

    def on_sent(self, packets: int, now: float) -> None:
        """Packets that deserve a report have left."""
        if not self._unanswered or now - self._sent_at > _PAUSE:
            self._unanswered, self._unanswered_since = 0, now
        self._sent_at = now
        self._unanswered += packets
        if self.silent or self._unanswered < _UNANSWERED:
            return
        patience = _SILENCE + (4 * self._round_trip.mean if self.reporting else _SILENCE)
        if now - self._unanswered_since > patience:
            self.silent, self.reporting, self._controller.flooded = True, False, False
            log.warning("no reports from %s: keeping the last plan, with no top-up", self._name)

    def on_report(
        self,
        report: Report,
        reporter: bytes,
        sent_at: float | None,
        sent_bytes: int,
        given: LossModel | None,
        now: float,
    ) -> bool:
        """Take a report in. Returns False for one that a newer report overtook.

        `sent_at` is when its highest packet left, and `given` is the loss that the operator stated.
        """
        last = self._last if reporter == self._reporter else None
        if last and _overtaken(report, last):
            return False
        self._last, self._reporter, self._unanswered = report, reporter, 0
        if self.silent:
            self.silent = False
            log.info("reports from %s are arriving", self._name)
        if last:
            self._advance(report, last, sent_bytes, now)
        else:
            self._controller = CongestionController()  # the clock is another node's, and so may the link be
        if sent_at is not None:
            self._round_trip.add(max(now - sent_at - report.held, 0.0))
            self._controller.on_delay(self._reading.clock - sent_at, now)
            self.reporting = True
        if last and self.reporting:
            self._judge(report, last, given, now)
        return True

    def _advance(self, report: Report, last: Report, sent_bytes: int, now: float) -> None:
        before = self._reading
        packets = (report.packets - last.packets) % _SHORT
        overflows = max(difference(report.overflows, last.overflows, _SHORT), 0)
        if overflows:
            self._overflowed_at = now
        self._reading = Reading(
            now,
            sent_bytes,
            before.numbered + report.highest - last.highest,
            before.clock + difference(report.arrived, last.arrived, _LONG) * CLOCK_UNIT,
            before.packets + packets,
            before.bytes + (report.octets - last.octets) % _LONG + packets * PACKET_OVERHEAD,
            before.overflows + overflows,
        )

    def _judge(self, report: Report, last: Report, given: LossModel | None, now: float) -> None:
        """Losses at a full queue must not be fitted, or the answer to them would be more repair."""
        controller, estimator = self._controller, self._estimator
        policed = controller.policed_loss is not None
        loss = estimator.loss_rate if estimator.measured else (given or estimator.model).loss_rate
        ended = controller.review(self._reading, loss, given.loss_rate if given else 0, self._round_trip.mean)
        if controller.policed_loss is not None and not policed:
            self._estimator = LossEstimator()  # it had been learning the bottleneck's losses
        if now - max(controller.congested_at, controller.long_queue_at, self._overflowed_at) < _LOSS_LAG:
            self._doubtful.clear()
            return
        if report.total != last.total:
            counts = report.total - last.total, report.lost - last.lost, report.bursts - last.bursts
            self._doubtful.append((counts[0] % _LONG, counts[1] % _LONG, counts[2] % _LONG))
        if (ended and not controller.undecided) or not controller.suspicious:
            for counts in self._doubtful:
                estimator.add(*counts, now)
            self._doubtful.clear()


def _overtaken(report: Report, last: Report) -> bool:
    if report.highest != last.highest:
        return report.highest < last.highest
    # Only stragglers came between the two.
    return (
        difference(report.packets, last.packets, _SHORT) < 0
        or difference(report.total, last.total, _LONG) < 0
    )
