"""What a link can take: its measurements turned into a rate for its pacer, and into answers for the plan."""

import math
from collections.abc import Callable
from typing import NamedTuple

from relayd.planning.loss import LossModel
from relayd.protocol.link.grace import Grace
from relayd.protocol.link.monitor import Measurements, PathMonitor
from relayd.protocol.link.pacer import Pacer
from relayd.protocol.link.send_session import Sent
from relayd.protocol.link.transmitter import Transmitter
from relayd.protocol.settings import LinkSettings
from relayd.protocol.timing import FILE_TIMING, LIVE_TIMING, Timing
from relayd.protocol.wire.notes import PathFlag, PathState
from relayd.protocol.wire.reports import Report

_TURNAROUND = 0.001  # seconds that timers and scheduling add to a round of top-up


class LinkStatus(NamedTuple):
    """A link as an operator sees it."""

    measured: Measurements
    keyed: bool
    planned_loss: LossModel
    rate: float  # bytes a second; infinite if nothing limits it
    budget_share: float
    queued_packets: int
    sent_bytes: int


class LinkControl:
    def __init__(
        self,
        settings: LinkSettings,
        monitor: PathMonitor,
        pacer: Pacer,
        transmitter: Transmitter,
        ready: Callable[[], object],
    ) -> None:
        self.settings = settings
        self._monitor, self._pacer, self._transmitter, self._ready = monitor, pacer, transmitter, ready
        self._grace = Grace()
        self._source_rate = math.inf
        self._set_rate()

    def configure(self, settings: LinkSettings) -> None:
        self.settings = settings
        self._set_rate()

    def limit_rate(self, rate: float) -> None:
        """Set a source's own limit, on top of the link's."""
        self._source_rate = rate
        self._set_rate()

    def on_sent(self, ack_eliciting: int, now: float) -> None:
        self._monitor.on_sent(ack_eliciting, now)

    def on_report(self, report: Report, reporter: bytes, sent: Sent | None, now: float) -> bool:
        """Returns False for a report that is out of date."""
        sent_at = sent.at if sent else None
        if not self._monitor.on_report(report, reporter, sent_at, self.sent_bytes, self.settings.loss, now):
            return False
        self._set_rate()
        self._review_grace(now)
        return True

    @property
    def loss(self) -> LossModel:
        return self.settings.loss or self._monitor.loss

    @property
    def rate(self) -> float:
        return self._pacer.rate

    @property
    def reporting(self) -> bool:
        return self._monitor.reporting

    @property
    def sent_bytes(self) -> int:
        return self._transmitter.sent_bytes

    def backlog(self, timing: Timing) -> int:
        """Bytes of this traffic that wait for the pacer."""
        return self._pacer.pressure[timing].backlog

    def share(self, timing: Timing, now: float) -> float:
        """The share of its budget that this traffic has room for."""
        return self._pacer.pressure[timing].share(now)

    def may_repair(self, timing: Timing, now: float) -> bool:
        """False while the link is full, since more repair would only lengthen its queue."""
        return self.share(timing, now) == 1 and not self._monitor.flooded

    def round_time(self, timing: Timing) -> float:
        """Seconds from sending a round to having its report."""
        return self._monitor.round_trip_bound + _TURNAROUND + timing.report_delay

    def grace(self, timing: Timing) -> float:
        """The least time that a batch gets for its repair here, whatever its deadline."""
        return timing.grace(self._grace.seconds)

    def add_to_path(self, path: PathState, timing: Timing, now: float) -> PathState:
        """Add this link to what a note says of the path."""
        monitor, pressure, flags = self._monitor, self._pacer.pressure[timing], path.flags
        if self.settings.budget is not None:
            flags |= PathFlag.FIXED | PathFlag.OPEN_LOOP
        if not monitor.reporting:
            flags |= PathFlag.OPEN_LOOP
        if pressure.share(now) < 1:
            flags |= PathFlag.RATE_LIMITED
        if monitor.overflowing(now):
            flags |= PathFlag.OVERFLOW
        queue = monitor.queue_delay
        if self._source_rate == math.inf:  # a source's own backlog is its choice
            queue += pressure.recent_delay(self.rate, now)
        return PathState(path.hops + 1, flags, path.queue + queue, max(path.slowest, monitor.round_trip or 0))

    def status(self, now: float) -> LinkStatus:
        share = min(each.share(now) for each in self._pacer.pressure.values())
        keyed, measured = bool(self.settings.keys), self._monitor.measurements()
        return LinkStatus(measured, keyed, self.loss, self.rate, share, self._pacer.packets, self.sent_bytes)

    def _review_grace(self, now: float) -> None:
        live, monitor, sent = self._pacer.pressure[LIVE_TIMING], self._monitor, self._transmitter.data_bytes
        queue = monitor.queue_delay + live.recent_delay(self.rate, now)
        bare_round = self.round_time(LIVE_TIMING) - monitor.queue_delay
        self._grace.count(sent[FILE_TIMING], sent[LIVE_TIMING])
        self._grace.update(queue, monitor.rate_limit < math.inf, live.share(now) < 1, bare_round, now)

    def _set_rate(self) -> None:
        rate = min(self.settings.rate or math.inf, self._source_rate, self._monitor.rate_limit)
        if rate != self.rate:
            self._pacer.set_rate(rate)
            self._ready()
