"""Path measurement: what a sender knows of its link, from the reports that come back."""

import math
from typing import NamedTuple

from relayd.planning.loss import LossModel
from relayd.protocol.link.congestion.controller import CongestionController
from relayd.protocol.link.congestion.model import SPAN_NOISES, Sample
from relayd.protocol.link.delay import QueueGauge, Smoothed
from relayd.protocol.link.health import LinkHealth, LinkState
from relayd.protocol.link.longer_route import LongerRoute
from relayd.protocol.link.loss import LossEstimator
from relayd.protocol.link.readings import Reading, Span
from relayd.protocol.link.saturation import Saturation
from relayd.protocol.link.send_session import PACKET_OVERHEAD, Sent
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.packets import MIN_MTU
from relayd.protocol.wire.reports import CLOCK_UNIT, REPORTS_PER_ROUND, Report

_SILENCE, _UNANSWERED = 1.0, 24  # reports have stopped when so many seconds and packets pass with none
_PAUSE = 1.5  # seconds; a report on what was sent before a pause this long is no longer expected
_LOSS_LAG = 0.25  # seconds from a loss to the report that counts it
# The delay with no queue is remembered for at least so many seconds and rounds, which outlast the gap between
# two ProbeRtts. Clocks that differ by 100 ppm drift 3 ms in two such windows.
_BASE_WINDOW, _BASE_ROUNDS = 15.0, 60
# Seconds in a span of traffic that cannot wait: longer than a video frame or a busy host's hiccup.
_BURSTY_SPAN = 0.15
_MOST_READINGS = 256  # a peer that reports faster than it should gets shorter spans
# A file's reports come at least so many seconds apart, which bounds their cost in CPU; and so many packets
# apart, which holds them to 3% of a shared channel, unless that would take longer than the last figure.
_LEAST_INTERVAL, _PACKETS_PER_REPORT, _SLOW_INTERVAL = 0.008, 3, 0.3
_LONG, _SHORT = 1 << 32, 1 << 16  # where a report's counters wrap


class Load(NamedTuple):
    """Which kinds of traffic a link is sending."""

    elastic: bool
    live: bool


class Measurements(NamedTuple):
    state: LinkState
    reporting: bool
    silent: bool  # packets go out, and no reports come back
    loss: tuple[float, float] | None  # the share lost and the mean run of losses, once any are counted
    round_trip: float | None
    queue_delay: float
    last_sent: float


class PathMonitor:
    def __init__(self, health: LinkHealth) -> None:
        self.reporting = self.silent = False
        self.probed_until = -math.inf  # a trace is padding the link
        self.controller, self.saturation = CongestionController(), Saturation()
        self.packet_bytes = MIN_MTU  # the largest sent
        self.sent_bytes = self.acked_bytes = 0  # in all; and up to the newest packet that has arrived
        self.last_reported_loss = 0.0  # the share, of the packets between the last two reports
        self.sample: Sample | None = None  # the latest
        self._round_trip = Smoothed()
        self._estimator = LossEstimator()
        self._gauge, self._longer_route = QueueGauge(), LongerRoute()
        self._sent_at = -math.inf
        self._health = health
        self.last_report: Report | None = None
        self._reporter = b""
        self._totals = Reading(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0)
        self._readings: list[Reading] = []
        self._doubtful = [0, 0, 0]  # loss counts that wait for the controller's verdict
        self._overflowed_at = self._moved_at = -math.inf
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
    def prompt_round_trip_bound(self) -> float:
        """The same, but it falls as soon as a queue has gone. The mean lags if reports are few."""
        return min(self._round_trip.mean, self._round_trip.recent) + 2 * self._round_trip.jitter

    @property
    def least_round_trip(self) -> float:
        return self._round_trip.least

    @property
    def queue_delay(self) -> float:
        return max(self._gauge.queue - self._gauge.noise, 0.0)

    @property
    def report_interval(self) -> float:
        """Seconds between reports on a file. A full way back lengthens the round trip, and so spaces them."""
        packets = min(_PACKETS_PER_REPORT * self.packet_bytes / self.controller.pacing_rate, _SLOW_INTERVAL)
        round_trip = self._round_trip.mean if self._round_trip.mean < math.inf else 0.0
        return max(round_trip / REPORTS_PER_ROUND, packets, _LEAST_INTERVAL)

    @property
    def reading(self) -> Reading | None:
        """The latest."""
        return self._readings[-1] if self._readings else None

    def measurements(self) -> Measurements:
        fit = self._estimator
        loss = (fit.loss_rate, fit.mean_burst) if fit.measured else None
        return Measurements(
            self._health.state,
            self.reporting,
            self.silent,
            loss,
            self.round_trip,
            self.queue_delay,
            self._sent_at,
        )

    def restart(self) -> None:
        """The counts in reports start again."""
        self.last_report = None

    def expect_anew(self) -> None:
        """The link has been said to be one-way, or no longer is. One that has reported is not."""
        if not self._reporter:
            self.silent, self._unanswered = False, 0
            self._health.start_afresh()

    def forget_losses(self) -> None:
        """The losses so far were no sign of the link's loss rate, or of congestion."""
        self._estimator, self.controller = LossEstimator(), CongestionController()
        self._doubtful, self.packet_bytes = [0, 0, 0], MIN_MTU
        self._readings.clear()

    def on_sent(self, packets: int, may_be_one_way: bool, now: float) -> None:
        """Packets that deserve a report have left."""
        if not self._unanswered or now - self._sent_at > _PAUSE:
            self._unanswered, self._unanswered_since = 0, now
        self._sent_at = now
        self._unanswered += packets
        if self.silent or self._unanswered < _UNANSWERED:
            return
        patience = _SILENCE + (4 * self._round_trip.mean if self.reporting else _SILENCE)
        if now - self._unanswered_since > patience:
            self.silent, self.reporting = True, False
            if self._reporter or not may_be_one_way:
                self._health.on_silence()

    def on_report(self, report: Report, reporter: bytes, sent: Sent | None, load: Load, now: float) -> bool:
        """Take a report in. Returns False for one that a newer report overtook.

        `sent` is its highest packet.
        """
        last = self.last_report if reporter == self._reporter else None
        if last and _overtaken(report, last):
            return False
        self.last_report, self._reporter, self._unanswered = report, reporter, 0
        self.silent = False
        if last:
            self._advance(report, last, now)
        else:  # the clock may be another node's, and so may the link be
            self._start_afresh()
        if sent:
            self._round_trip.add(max(now - sent.at - report.held, 0.0))
            self.reporting, self.acked_bytes = True, sent.total_bytes
            if sent.address:  # the next node has moved, and what went to its old address is lost
                self._start_afresh()
                self._moved_at = now
            elif sent.at >= self._moved_at and (last is None or report.highest > last.highest):
                self._measure(sent, load, now)
        if last and self.reporting:
            self._fit(report, last, now)
        self._health.on_report(self._estimator.loss_rate, self._estimator.margin)
        return True

    def _start_afresh(self) -> None:
        self.controller, self.saturation, self._gauge = CongestionController(), Saturation(), QueueGauge()
        self._forget_delays()

    def _forget_delays(self) -> None:
        self._round_trip.least, self.sample, self._longer_route = math.inf, None, LongerRoute()
        self._readings.clear()

    def _advance(self, report: Report, last: Report, now: float) -> None:
        totals = self._totals
        packets = (report.packets - last.packets) % _SHORT
        overflows = max(difference(report.overflows, last.overflows, _SHORT), 0)
        self.last_reported_loss = max(1 - packets / max(report.highest - last.highest, 1), 0)
        if overflows:
            self._overflowed_at = now
        self._totals = Reading(
            0,
            totals.sent_packets + report.highest - last.highest,
            0,
            0,
            totals.arrived_at + difference(report.arrived, last.arrived, _LONG) * CLOCK_UNIT,
            totals.arrived_packets + packets,
            totals.arrived_bytes + (report.octets - last.octets) % _LONG + packets * PACKET_OVERHEAD,
            totals.runs + (report.bursts - last.bursts) % _LONG,
            totals.lossy_reports + (packets < report.highest - last.highest),
            totals.overflows + overflows,
            0,
        )

    def _measure(self, sent: Sent, load: Load, now: float) -> None:
        controller, gauge, readings = self.controller, self._gauge, self._readings
        round_time = self._round_trip.mean + 2 * self.report_interval
        queue = gauge.add(
            self._totals.arrived_at - sent.at,
            sent.size,
            controller.model.bandwidth or _slowest_rate(sent.size, self._round_trip.mean),
            max(_BASE_WINDOW, _BASE_ROUNDS * round_time),
            now,
        )
        reading = self._totals._replace(
            sent_at=sent.at, sent_bytes=sent.total_bytes, unused=sent.unused, queue=queue
        )
        readings.append(reading)
        del readings[:-_MOST_READINGS]
        if now < self.probed_until and not any(load):  # small probes say little of what data would get
            del readings[:-1]
        if len(readings) < 2:
            return
        length = max(round_time / 2, SPAN_NOISES * gauge.noise, 0 if load.elastic else _BURSTY_SPAN)
        while len(readings) > 2 and reading.arrived_at - readings[1].arrived_at >= length:
            del readings[0]
        span, step = Span(readings[0], reading), Span(readings[-2], reading)
        standing = min(each.queue for each in readings)
        sample = Sample(
            span, step, gauge.queue, standing, gauge.noise, self._round_trip.mean, self._round_trip.least,
            round_time if load.elastic else max(round_time, _BURSTY_SPAN), self.packet_bytes,
            self.sent_bytes - sent.total_bytes, *load,
        )  # fmt: skip
        self.sample = sample
        controller.on_sample(sample, now)
        if controller.model.base_is_stale or self._longer_route.is_shown_by(sample, controller.model):
            controller.model.base_is_stale = False
            gauge.rebase()
            self._forget_delays()
            if not load.elastic:  # what live traffic took for its own queue was the path's delay
                self.saturation = Saturation()

    def _fit(self, report: Report, last: Report, now: float) -> None:
        """Losses at a full queue must not be fitted, or the answer to them would be more repair."""
        if now - max(self.controller.model.congested_at, self._overflowed_at) < _LOSS_LAG:
            self._doubtful = [0, 0, 0]
            return
        counts = report.total - last.total, report.lost - last.lost, report.bursts - last.bursts
        self._doubtful = [held + new % _LONG for held, new in zip(self._doubtful, counts, strict=True)]
        if self._doubtful[0] and not self.controller.model.overflow.undecided:
            total, lost, bursts = self._doubtful
            self._estimator.add(total, lost, bursts, now)
            self._doubtful = [0, 0, 0]


def _slowest_rate(size: int, round_trip: float) -> float:
    """No link is slower than one that spends the whole round trip on this packet."""
    return size / max(round_trip, 1e-6)


def _overtaken(report: Report, last: Report) -> bool:
    if report.highest != last.highest:
        return report.highest < last.highest
    # Only stragglers came between the two.
    return (
        difference(report.packets, last.packets, _SHORT) < 0
        or difference(report.total, last.total, _LONG) < 0
    )
