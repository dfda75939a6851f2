"""What a link can take: its measurements turned into a rate for its pacer, and into answers for the plan."""

import math
from collections.abc import Callable
from typing import NamedTuple

from relayd.planning.loss import LossModel
from relayd.protocol.link.congestion.states import LEAST_BURST, ProbeUp, Startup
from relayd.protocol.link.loss import WORST_LOSS, statistics_of
from relayd.protocol.link.monitor import Load, Measurements, PathMonitor
from relayd.protocol.link.pacer import BURST, Pace, Pacer
from relayd.protocol.link.readings import Reading
from relayd.protocol.link.room import Demand
from relayd.protocol.link.saturation import LIVE_SHARE
from relayd.protocol.link.send_session import Sent
from relayd.protocol.link.transmitter import Transmitter
from relayd.protocol.settings import LinkSettings
from relayd.protocol.timing import ELASTIC_TIMING, FILE_TIMING, LIVE_TIMING, Timing
from relayd.protocol.wire.notes import PathFlag, PathState
from relayd.protocol.wire.reports import REPORTS_PER_ROUND, Report

_TURNAROUND = 0.001  # seconds that timers and scheduling add to a round of top-up
_NOTE_SLACK = 0.02  # seconds that a busy next node may take to report on a note
_FIRST_ROUND_TRIP = 0.333  # seconds, until one is measured (RFC 9002, section 6.2.2)
# Elastic traffic stops when so many rounds of it and so many packets await a report: BBR's cwnd gain, and
# what a queue of two packets takes at once.
_FLIGHT_ROUNDS, _FLIGHT_PACKETS = 2, 3
# Once the bandwidth is known, it goes on through a fade of so many seconds or a run of so many lost packets,
# either way, for at most the last figure's seconds. Stopping would idle the link, and end no run sooner.
_FADE, _BURST_PACKETS, _LONGEST_BLIND = 1.0, 128, 15.0
_EAGER_PROBES = 32  # go before they slow down: a run of losses each way may outlast a dozen
_LONGEST_PROBE_INTERVAL = 1.0  # seconds, so that a link that has been dark is used within 2 s of its return
# What a link is taken to carry before it has been full: a note and its report, in bytes, in each round trip;
# and in bytes a second, 9.6 kbit/s once it has answered, or a guess between that and INITIAL_RATE before.
_EXCHANGE_BYTES, _SLOWEST_LINK, _UNKNOWN_LINK = 180, 1200.0, 10_000.0
_LIVE_MARGIN = 1.25  # times its first rounds, for its top-up
_BURST_MEMORY = 30.0  # seconds for which repair stays paced, since pacing hides the bursts that call for it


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
        self._demand = {LIVE_TIMING: Demand(), FILE_TIMING: Demand()}
        self._source_rate, self._probe_rate = math.inf, 0.0
        self._reported_at = self._bursts_at = -math.inf
        self._held = False
        self._set_pace(-math.inf)

    def configure(self, settings: LinkSettings) -> None:
        if (settings.loss is None) != (self.settings.loss is None):
            self._monitor.expect_anew()
        self.settings = settings
        self._set_pace(self._reported_at)

    def limit_rate(self, rate: float) -> None:
        """Set a source's own limit, on top of the link's."""
        self._source_rate = rate
        self._set_pace(self._reported_at)

    def on_sent(self, ack_eliciting: int, largest: int, now: float) -> None:
        monitor = self._monitor
        monitor.on_sent(ack_eliciting, self.settings.loss is not None, now)
        monitor.sent_bytes = self.sent_bytes
        probing = self._pacer.elastic_at == now and self.sent_bytes >= self._pacer.pace.byte_limit
        if largest > monitor.packet_bytes or probing:
            monitor.packet_bytes = max(largest, monitor.packet_bytes)
            self._set_pace(now)

    def on_report(self, report: Report, reporter: bytes, sent: Sent | None, now: float) -> bool:
        """Returns False for a report that is out of date."""
        monitor, pacer = self._monitor, self._pacer
        load = Load(self._sends_elastic(now), self.sends_live(now))
        if not monitor.on_report(report, reporter, sent, load, now):
            return False
        only_live = load.live and not load.elastic
        monitor.saturation.on_report(monitor.sample, monitor.queue_delay, self.packet_time, only_live, now)
        self._reported_at = now
        pacer.set_credits(dict(report.options.credits))
        self._set_pace(now)
        return True

    def hold_elastic(self, held: bool, now: float) -> None:
        """Probes of the MTU need a link that is not full: a policer then passes small packets alone."""
        if held != self._held:
            self._held = held
            self._set_pace(now)

    def expect_probes(self, rate: float, until: float) -> None:
        """A trace is padding the link to so many bytes a second, which it has found room for."""
        self._probe_rate, self._monitor.probed_until = rate, until

    def probed_rate(self, now: float) -> float:
        """Like `sure_rate`, but a trace's probes know better than a guess."""
        if not self._probe_rate or now > self._monitor.probed_until:
            return self.sure_rate
        return max(self._probe_rate, self._monitor.controller.model.bandwidth, _SLOWEST_LINK)

    def on_planned(self, timing: Timing, needed: float, asked: float, now: float) -> None:
        """A batch has closed, which needs and asks for so many bytes."""
        if not timing.elastic:
            self._demand[timing].add(needed, max(needed, asked), now)

    @property
    def loss(self) -> LossModel:
        return self.settings.loss or self._monitor.loss

    @property
    def loss_rate(self) -> float:
        return min(statistics_of(self.loss)[0], WORST_LOSS)

    def has_bursts(self, now: float) -> bool:
        if statistics_of(self.loss)[1] > 1:
            self._bursts_at = now
        return now - self._bursts_at < _BURST_MEMORY

    def live_reading(self, now: float) -> Reading | None:
        """None beside a file, whose congestion controller finds any policer."""
        return None if self._sends_elastic(now) else self._monitor.reading

    def room_for_live(self, now: float) -> float:
        """Bytes a second that live traffic may plan on. Unlike a file, it wants no queue at all."""
        monitor, model = self._monitor, self._monitor.controller.model
        given = LIVE_SHARE * min(self.settings.rate or math.inf, self._source_rate)
        if not model.has_been_full:
            return given
        backlog = monitor.queue_delay + self._pacer.backlog[LIVE_TIMING] / self.rate
        return min(given, monitor.saturation.room(model.bandwidth, backlog, self.limit < math.inf, now))

    @property
    def last_reported_loss(self) -> float:
        return self._monitor.last_reported_loss

    @property
    def last_report(self) -> Report | None:
        return self._monitor.last_report

    @property
    def capacity(self) -> float | None:
        """Bytes a second, if the link has been given a rate or has been found full."""
        controller = self._monitor.controller
        found = 0 if isinstance(controller.state, Startup) else controller.model.bandwidth
        return min(filter(None, (self.settings.rate, found)), default=None)

    @property
    def rate(self) -> float:
        """Bytes a second, for elastic traffic."""
        return self._pacer.pace.rate

    @property
    def sure_rate(self) -> float:
        """Bytes a second that may be sent with no report to say that they fit."""
        monitor, model = self._monitor, self._monitor.controller.model
        least = _EXCHANGE_BYTES / max(monitor.least_round_trip, _TURNAROUND)
        unfilled = (
            max(model.bandwidth, least, _SLOWEST_LINK) if model.bandwidth else max(least, _UNKNOWN_LINK)
        )
        given = min(self.settings.rate or math.inf, self._source_rate)
        return min(given, model.bandwidth if model.has_been_full and model.bandwidth else unfilled)

    @property
    def limit(self) -> float:
        """Bytes a second, for traffic that is not elastic: infinite until the link has been found full."""
        return math.inf if self._pacer.pace.elastic_only else self._pacer.pace.rate

    @property
    def reporting(self) -> bool:
        return self._monitor.reporting

    @property
    def has_reported(self) -> bool:
        """Whether a report has ever come, so that the link has a way back."""
        return self._reported_at > -math.inf

    @property
    def expects_reports(self) -> bool:
        """An operator gives --loss where nothing comes back."""
        return self._monitor.reporting or not (self._monitor.silent or self.settings.loss)

    @property
    def sent_bytes(self) -> int:
        return self._transmitter.sent_bytes

    @property
    def least_round_trip(self) -> float:
        least = self._monitor.least_round_trip
        return least if least < math.inf else _FIRST_ROUND_TRIP

    @property
    def packet_time(self) -> float:
        return self._monitor.packet_bytes / min(self.rate, 2 * self.sure_rate)

    @property
    def elastic_at(self) -> float:
        """When elastic traffic last left."""
        return self._pacer.elastic_at

    def overflowed_since(self, when: float) -> bool:
        """Whether the link may have been sent more than it carries."""
        controller = self._monitor.controller
        return controller.model.congested_at >= when or isinstance(controller.state, Startup | ProbeUp)

    def is_silent_since(self, pinged_at: float, now: float) -> bool:
        """Whether a file's packets have drawn no report for long, on a link that has a way back."""
        wait = self.round_time(ELASTIC_TIMING) + self.packet_time
        return self.has_reported and now - self._reported_at > 2 * wait and now - pinged_at > wait

    def backlog(self, flow: int) -> int:
        """Bytes of a flow that wait for the pacer."""
        return self._pacer.backlog_of(flow)

    def share(self, timing: Timing, now: float) -> float:
        """The share of its budget that this traffic has room for. A source's own rate is its choice."""
        rate = self.limit
        if timing.elastic or rate == math.inf or self._source_rate < math.inf:
            return 1.0
        if timing is not LIVE_TIMING:
            rate = max(rate - self._demand[LIVE_TIMING].asked(now), rate / LIVE_TIMING.weight)
        spare = timing.tolerated_backlog(rate) - self._pacer.backlog[timing]
        if spare > 0 and timing is not LIVE_TIMING:  # a file loses nothing by waiting
            return 1.0
        return self._demand[timing].share(rate, spare, now)

    def may_repair(self, timing: Timing, now: float) -> bool:
        """False while the link is full, since more repair would only lengthen its queue."""
        return self.share(timing, now) == 1

    def round_time(self, timing: Timing) -> float:
        """Seconds from sending a round to having its report."""
        monitor = self._monitor
        bound = monitor.prompt_round_trip_bound if timing is LIVE_TIMING else monitor.round_trip_bound
        round_trip = bound if bound < math.inf else _FIRST_ROUND_TRIP
        return round_trip + _TURNAROUND + timing.report_delay(monitor.report_interval)

    def note_patience(self, now: float) -> float:
        """Seconds within which a note that is sent now should be reported. Data may be ahead of it."""
        if self._sends_elastic(now):
            return self.round_time(ELASTIC_TIMING) + _FLIGHT_PACKETS * self.packet_time + _NOTE_SLACK
        return self.round_time(LIVE_TIMING) + _NOTE_SLACK

    def add_to_path(self, path: PathState, timing: Timing, now: float) -> PathState:
        """Add this link to what a note says of the path."""
        monitor, flags = self._monitor, path.flags
        if self.settings.budget is not None:
            flags |= PathFlag.FIXED | PathFlag.OPEN_LOOP
        if not monitor.reporting:
            flags |= PathFlag.OPEN_LOOP
        if self.share(timing, now) < 1:
            flags |= PathFlag.RATE_LIMITED
        queue = monitor.queue_delay + self._pacer.backlog[timing] / self.rate
        return PathState(path.hops + 1, flags, path.queue + queue, max(path.slowest, monitor.round_trip or 0))

    def status(self, now: float) -> LinkStatus:
        share = min(self.share(timing, now) for timing in self._demand)
        keyed, measured = bool(self.settings.keys), self._monitor.measurements()
        rate = self.rate if self._pacer.backlog[ELASTIC_TIMING] else self.limit
        return LinkStatus(measured, keyed, self.loss, rate, share, self._pacer.packets, self.sent_bytes)

    def sends_live(self, now: float) -> bool:
        return self._demand[LIVE_TIMING].needed(now) > 0

    def _sends_elastic(self, now: float) -> bool:
        idle_for = now - self._pacer.elastic_at
        return bool(self._pacer.backlog[ELASTIC_TIMING]) or idle_for < 2 * self.round_time(ELASTIC_TIMING)

    def _set_pace(self, now: float) -> None:
        monitor, controller = self._monitor, self._monitor.controller
        given = min(self.settings.rate or math.inf, self._source_rate)
        starting = isinstance(controller.state, Startup)
        # A file's probes and drains leave live traffic its room, as far as the link has it.
        for_live = min(_LIVE_MARGIN * self._demand[LIVE_TIMING].asked(now), controller.model.bandwidth)
        paced = max(controller.pacing_rate, for_live if self._sends_elastic(now) else 0)
        rate = given if starting and given < math.inf else min(given, paced)
        round_time = self.round_time(ELASTIC_TIMING)
        if not (controller.state.trusted or (starting and given < math.inf)):
            bare_round = min(monitor.least_round_trip + monitor.report_interval, round_time)
            flight = max(controller.state.gain, _FLIGHT_ROUNDS) * controller.model.bandwidth * bare_round
            flight = max(flight + monitor.packet_bytes, _FLIGHT_PACKETS * monitor.packet_bytes)
        else:
            fade = min(max(_FADE, _BURST_PACKETS * monitor.packet_bytes / rate), _LONGEST_BLIND)
            flight = rate * (_FLIGHT_ROUNDS * round_time + fade) + _FLIGHT_PACKETS * monitor.packet_bytes
        silence = now - self._reported_at if self.has_reported else 0
        backed_off = min(silence / _EAGER_PROBES, _LONGEST_PROBE_INTERVAL)
        self._pacer.set_pace(
            Pace(
                rate,
                given == math.inf and not controller.state.paces_all,
                min(BURST, controller.model.burst),
                controller.model.burst <= LEAST_BURST,
                math.inf if self._held else controller.state.paused_until,
                monitor.acked_bytes + flight,
                max(round_time / 2, backed_off, monitor.packet_bytes / self.sure_rate),
            )
        )
        self._transmitter.round_time = REPORTS_PER_ROUND * monitor.report_interval
        self._ready()
