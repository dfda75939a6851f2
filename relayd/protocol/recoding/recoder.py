"""The paper's loop, for one outgoing link. A source and a relay both hand their batches to it."""

from relayd.protocol.context import Context
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.link import Link
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.transmitter import Departure
from relayd.protocol.recoding.interleaver import Interleaving
from relayd.protocol.recoding.live_budget import LiveBudget
from relayd.protocol.recoding.live_repair import LiveRepair
from relayd.protocol.recoding.planner import Conditions, Planners, PlanStatus
from relayd.protocol.recoding.top_up import TopUp
from relayd.protocol.stats import Traffic
from relayd.protocol.timing import LIVE_TIMING, Timing

_LEAST_ARRIVING = 0.1  # the share of packets; a link that loses more is not planned for


class Recoder:
    def __init__(
        self, context: Context, control: LinkControl, link: Link, live_budget: LiveBudget, traffic: Traffic
    ) -> None:
        self._control, self._link, self._live_budget, self._traffic = control, link, live_budget, traffic
        self._planners = Planners(control)
        self.top_up = TopUp(context, control, link, traffic)
        self.live = LiveRepair(context, control, link, live_budget, traffic)
        self.interleaving = Interleaving(context, control, link, self.top_up)
        self._latest: tuple[tuple[Timing, float], Conditions] | None = None

    @property
    def idle(self) -> bool:
        return self.interleaving.idle and self.live.idle

    def plan(self) -> PlanStatus | None:
        """The plan that was last used."""
        if self._live_budget.used_at > self._planners.used_at:
            return self._live_budget.status()
        return self._planners.latest.status() if self._planners.latest else None

    def forget_plans(self) -> None:
        self._planners.clear()
        self.live.habit.interrupt()

    def stop_waiting(self, now: float) -> None:
        """Finish the batches that await reports."""
        self.live.finish_all(now)
        self.top_up.finish_all()

    def on_departure(self, departure: Departure, now: float) -> None:
        (self.live if departure.out.timing is LIVE_TIMING else self.top_up).on_departure(departure, now)

    def can_top_up(self, timing: Timing, deadline: float, now: float) -> bool:
        return self.top_up.rounds(timing, timing.time_for_repair(deadline, now), now) >= 1

    def plans_by_target(self, timing: Timing) -> bool:
        """Whether the budget is the least that meets a delivery target. `LiveRepair` runs that loop."""
        return timing is LIVE_TIMING and self._control.settings.budget is None

    def on_close(self, out: OutgoingBatch, now: float) -> None:
        """A batch has closed: count its rank, re-tune the plan, and send the packets that the plan gives."""
        if out.closed or self.plans_by_target(out.timing):
            self.live.on_close(out, now)
            return
        rank, planner, conditions = out.batch.rank, self._planners.of(out), self._conditions(out, now)

        planner.count(rank, out.batch.size, out.thought_lost)
        planner.retune(conditions)
        self._note_demand(out, planner.asked_for(rank), conditions, now)
        packets = planner.first_round(rank, out.issued)

        self._planners.latest, self._planners.used_at = planner, now
        self._traffic.batches_sent += not out.thought_lost
        self.top_up.keep(out, planner, now)
        out.closed, out.rank_sent = True, rank
        out.issued += packets
        self.interleaving.send_round(out, packets, now)

    def on_lost(self, plan_size: int, field: int, timing: Timing) -> None:
        """A batch was lost whole. It counts as rank 0, so its share of the budget goes to the others."""
        if self.plans_by_target(timing):
            self.live.on_lost()
        else:
            self._planners.get(plan_size, field, timing).count_lost()
        self._traffic.batches_sent += 1

    def on_rank(self, out: OutgoingBatch, now: float) -> None:
        """A batch's rank has risen. Under systematic recoding, new packets go on before it closes."""
        if self.plans_by_target(out.timing):
            self.live.on_rank(out, now)
        elif out.closed:
            self.top_up.on_late_rank(out, self._planners.of(out), now)
        elif self._control.settings.systematic and not self.interleaving.holds_back(out.timing, now):
            packets = self._planners.of(out).before_close(out.batch.rank) - out.issued
            if packets > 0:
                out.issued += packets
                self._link.send(out, packets, False, now)

    def _note_demand(self, out: OutgoingBatch, asked: float, conditions: Conditions, now: float) -> None:
        """Tell the link what the batch takes of it: its first round, or its rank with all the top-up."""
        batch, fixed = out.batch, self._control.settings.budget is not None
        needed = asked if fixed else batch.rank / max(1 - conditions.loss.loss_rate, _LEAST_ARRIVING)
        self._control.on_planned(out.timing, needed * out.packet_bytes, asked * out.packet_bytes, now)

    def _conditions(self, out: OutgoingBatch, now: float) -> Conditions:
        control, timing = self._control, out.timing
        if self._latest and self._latest[0] == (timing, now):  # a burst's batches share them
            return self._latest[1]
        rounds = self.top_up.rounds_to_plan_for(out, now)
        conditions = Conditions(
            control.loss,
            self.interleaving.spacing(timing, now),
            rounds,
            control.share(timing, now),
        )
        self._latest = (timing, now), conditions
        return conditions
