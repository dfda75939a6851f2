"""All that a node keeps for sending to one neighbour: the parts of a link, and the recoder that feeds it."""

import math
from collections.abc import Callable
from functools import partial

from relayd.native.packets import Lane, Run
from relayd.protocol.context import Context
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.health import LinkHealth
from relayd.protocol.link.link import Link
from relayd.protocol.link.monitor import PathMonitor
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.pacer import Pacer
from relayd.protocol.link.path_mtu import PathMtu
from relayd.protocol.link.receive_session import ReceiveSession
from relayd.protocol.link.transmitter import Transmitter
from relayd.protocol.recoding.habit import NO_HABIT
from relayd.protocol.recoding.live_budget import LiveBudget
from relayd.protocol.recoding.planner import PlanStatus
from relayd.protocol.recoding.recoder import Recoder
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Traffic
from relayd.protocol.timing import LIVE_TIMING, Timing
from relayd.protocol.wire.notes import Note, PathState
from relayd.protocol.wire.packets import route_of
from relayd.protocol.wire.reports import Report


class Neighbour:
    """Its users take the one part that they need. The methods here are those that concern several."""

    def __init__(
        self,
        context: Context,
        settings: LinkSettings,
        returning: bool,
        socket: int,
        traffic: Traffic,
        ready: Callable[["Neighbour"], object],
    ) -> None:
        wake = partial(ready, self)
        self.health = LinkHealth(returning, lambda: context.address_of(socket, self.link.address))
        self._rng, self._monitor = context.rng, PathMonitor(self.health)
        self.transmitter = Transmitter(settings, returning, traffic, context.rng)
        pacer = Pacer(self.transmitter)
        self.control = control = LinkControl(settings, self._monitor, pacer, self.transmitter, wake)
        self.link: Link = Link(context, control, pacer, self.transmitter, socket, wake)
        self.mtu = PathMtu(context, self.health.name, self.link.send_probe, self._monitor.forget_losses, wake)
        self.live_budget = LiveBudget(control)
        self._context, self._traffic = context, traffic
        self._recoder: Recoder | None = None

    @property
    def recoder(self) -> Recoder:
        """Made when it is first needed, since most links back to a peer carry only reports."""
        if self._recoder is None:
            self._recoder = Recoder(self._context, self.control, self.link, self.live_budget, self._traffic)
            self.transmitter.on_departure = self._recoder.on_departure
        return self._recoder

    def configure(self, settings: LinkSettings) -> None:
        if self._recoder and settings != self.control.settings:
            self._recoder.forget_plans()
        self.transmitter.configure(settings)
        self.control.configure(settings)

    @property
    def idle(self) -> bool:
        return self.link.idle and (self._recoder is None or self._recoder.idle)

    @property
    def drained(self) -> bool:
        """Whether a node that stops now leaves nothing waiting, here or for its answer at the next node."""
        return self.idle and self.transmitter.give_up_at == math.inf

    def plan(self) -> PlanStatus | None:
        """The plan that was last used."""
        return self._recoder.plan() if self._recoder else None

    def holds(self, flow: int) -> bool:
        """Whether any of the flow's rank is still on its way to the next node."""
        return self.link.holds(flow) or (self._recoder is not None and self._recoder.top_up.owes(flow))

    def cancel(self, flow: int, now: float) -> None:
        """Send no more of a flow that has ended."""
        self.recoder.interleaving.release(route_of(flow), now)
        self.recoder.top_up.cancel(flow)
        self.link.cancel(flow, now)

    def abandon(self, now: float) -> None:
        """The node has gone: drop all that waits for it."""
        self.health.on_forgotten()
        self.mtu.stop()
        self.flush(now)
        self.link.cancel_all(now)

    def add_to_path(self, path: PathState, timing: Timing, now: float) -> PathState:
        """Add the link and its plan to what a note says of the path."""
        path = self.control.add_to_path(path, timing, now)
        return (
            path._replace(flags=path.flags | self.live_budget.limits(now)) if timing is LIVE_TIMING else path
        )

    def start_note(self, route: int, target: int, kind: int, content: bytes, now: float) -> None:
        """Send a new note to the other end of a route."""
        self.send_note(Note(route, self._rng.getrandbits(32), PathState(), target, kind, content), now)

    def send_note(self, note: Note, now: float) -> None:
        if self._recoder:
            self._recoder.interleaving.release(note.route, now)
        self.link.send_note(note, now)

    def on_report(self, report: Report, reporter: ReceiveSession, now: float) -> None:
        """The report came in that session."""
        if not self.transmitter.is_about_us(report):
            return
        sent = self.transmitter.on_report(report, self._monitor.round_trip or 0)
        if not self.control.on_report(report, reporter.prefix, sent, now):
            return
        self.transmitter.use_chacha(report.options.chacha or reporter.wants_chacha)
        self.link.on_report(report.highest)
        if sent:
            self.link.on_arrived(sent, now)
            self.mtu.on_arrived(sent, self._monitor.round_trip_bound, now)
        if recoder := self._recoder:
            recoder.live.on_report(report, now)
            recoder.top_up.on_report(report, reporter.highest, now)
            if recoder.top_up.gained_at == now:
                self.mtu.on_rank_gained(now)

    def direct(self, lane: Lane, out: OutgoingBatch) -> bool:
        """Let a lane pass on the new rank of an open batch, if that is all that the plan would do."""
        passes_on = self.recoder.plans_by_target(out.timing) and self.control.settings.systematic
        if not passes_on or out.closed or out.rank_sent < out.batch.rank:
            return False
        lane.to_link(self.link.gate, out.flags, out.deadline)
        return True

    def roll(self, lane: Lane, target: int, now: float) -> bool:
        """Let a lane pass on whole live batches, if the plan has been doing just that."""
        until = self.recoder.live.habit.holds_until(target)
        if until <= now:
            return False
        lane.until = until
        lane.roll(self.link.gate)
        return True

    def on_run(self, out: OutgoingBatch, run: Run, now: float) -> None:
        self.recoder.live.on_run(out, run, now)
        self.mtu.on_sent(max(run.sent), run.times[0])

    def poll_transmit(self, now: float) -> list[bytes]:
        self.control.hold_elastic(self.mtu.probing, now)
        habit = self._recoder.live.habit.rule if self._recoder else NO_HABIT
        datagrams = self.link.poll_transmit(habit, now)
        if self.transmitter.renewed:  # reports on the old session will not be read
            self.transmitter.renewed = False
            self._monitor.restart()
            self.link.on_new_session()
            if self._recoder:
                self._recoder.stop_waiting(now)
            datagrams += self.link.poll_transmit(habit, now)
        if datagrams:
            self.mtu.on_sent(largest := self.transmitter.largest, now)
            if largest > self.mtu.limit:  # until the source has heard, the losses are no sign of overflow
                self._monitor.controller.model.overflow.skip_until(now)
        return datagrams

    def flush(self, now: float) -> None:
        """Send whatever is waiting for other batches or for reports."""
        if self._recoder:
            self._recoder.interleaving.flush(now)
            self._recoder.stop_waiting(now)
