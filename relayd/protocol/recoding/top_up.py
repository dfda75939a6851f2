"""Top-up, the repair after a first round: keep a batch, and send what reports say the next node lacks."""

import math

from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.link import Link
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.transmitter import Departure
from relayd.protocol.recoding.planner import Planner
from relayd.protocol.stats import Traffic
from relayd.protocol.timing import Timing
from relayd.protocol.wire.reports import ENOUGH, Report

# A probe is a mark that asks again for a report that has not come.
_LEAST_PROBE_WAIT = 0.001  # seconds: the timer resolves no less
_EAGER_PROBES = 4  # after this many go unanswered, each waits twice as long as the last


class _Kept(Timed):
    """One batch that may need topping up."""

    __slots__ = (
        "accounted", "confirmed", "expires", "in_flight", "key", "late", "out", "owner", "planner",
        "probe_at", "probes",
    )  # fmt: skip

    def __init__(self, owner: "TopUp", out: OutgoingBatch, planner: Planner, now: float) -> None:
        super().__init__()
        self.owner, self.out, self.planner, self.key = owner, out, planner, out.key
        self.expires = out.timing.keep_until(out.deadline, now)
        self.confirmed = 0  # the rank last reported
        self.accounted = 0  # packets that had arrived or been lost by that report
        self.in_flight: list[tuple[int, int]] = []  # the last sequence number and length of each burst sent
        self.late = 0  # rank gained since the first round
        self.probe_at, self.probes = math.inf, 0

    @property
    def unreported(self) -> int:
        """Packets issued that may yet arrive."""
        return self.out.issued - self.accounted

    def on_timer(self, now: float) -> None:
        self.owner.on_timer(self, now)


class TopUp:
    def __init__(self, context: Context, control: LinkControl, link: Link, traffic: Traffic) -> None:
        self._context, self._control, self._link, self._traffic = context, control, link, traffic
        self._kept: dict[int, _Kept] = {}

    def rounds(self, timing: Timing, seconds: float, now: float) -> float:
        """How many rounds of top-up fit in so many seconds. It is 0 where the link does not top up."""
        control = self._control
        if (
            control.settings.budget is not None
            or not control.reporting
            or not control.may_repair(timing, now)
        ):
            return 0
        return 0 if self._context.memory.used > MEMORY_TIGHT else seconds / control.round_time(timing)

    def rounds_to_plan_for(self, out: OutgoingBatch, now: float) -> float:
        control, timing = self._control, out.timing
        if control.share(timing, now) < 1 and control.reporting:
            # A full link does not top up. Planning for one round would raise the budget, and keep it full.
            return control.grace(timing) / control.round_time(timing)
        return self.rounds(timing, timing.time_for_repair(out.deadline, now), now)

    def extend_deadline(self, out: OutgoingBatch, now: float) -> None:
        """Give a batch the time that a crowded link needs to repair it, unless the link repairs nothing."""
        grace = self._control.grace(out.timing)
        if grace and self.rounds(out.timing, grace, now):
            out.deadline = max(out.deadline, now + grace)

    def keep(self, out: OutgoingBatch, planner: Planner, now: float) -> None:
        """Keep a batch whose first round is about to be issued, if there is time to top it up."""
        if self.rounds(out.timing, out.timing.time_for_repair(out.deadline, now), now) >= 1:
            kept = self._kept[out.key] = _Kept(self, out, planner, now)
            out.ack_eliciting = True
            self._context.wake_by(kept.expires, kept)

    def on_late_rank(self, out: OutgoingBatch, planner: Planner, now: float) -> None:
        """A batch has gained rank after its first round, which travels on at once."""
        gained, out.rank_sent = out.batch.rank - out.rank_sent, out.batch.rank
        if not out.ack_eliciting:
            packets = planner.after_close(out, gained, self._control.may_repair(out.timing, now))
            if packets > 0:
                self._send_round(out, packets, now)
        elif kept := self._kept.get(out.key):
            kept.late += gained
            self._send_round(out, gained, now)

    def on_report(self, report: Report, now: float) -> None:
        for key, rank in report.ranks:
            kept = self._kept.get(key)
            if kept is None:
                continue
            out = kept.out
            if rank == ENOUGH or rank >= out.batch.size:
                self._release(kept)
                continue
            kept.confirmed, kept.probes = rank, 0
            kept.in_flight = [burst for burst in kept.in_flight if burst[0] > report.settled]
            unsettled = sum(min(count, last - report.settled) for last, count in kept.in_flight)
            kept.accounted = out.departed - unsettled
            if rank < out.batch.rank and self._control.may_repair(out.timing, now):
                self._repair(kept, now)

    def on_timer(self, kept: _Kept, now: float) -> None:
        if now >= kept.expires:
            self._last_round(kept, now)
            return
        if now >= kept.probe_at:
            kept.probe_at = math.inf
            if kept.confirmed < kept.out.batch.rank and kept.out.departed == kept.out.issued:
                kept.probes += 1
                self._send_round(kept.out, 0, now)
        self._context.wake_by(min(kept.probe_at, kept.expires), kept)

    def finish_all(self, now: float) -> None:
        """Stop waiting for reports."""
        for kept in list(self._kept.values()):
            self._last_round(kept, now)

    def on_departure(self, departure: Departure, now: float) -> None:
        out, packets, sequence, round_ended = departure
        kept = self._kept.get(out.key)
        if kept is None:
            return
        if packets:
            kept.in_flight.append((sequence, packets))
            kept.expires = out.timing.keep_until(out.deadline, now)  # on a slow link a round takes seconds
        if round_ended:
            wait = self._control.round_time(out.timing)
            if kept.probes:  # a probe or its answer is as likely to be lost as any packet
                wait *= 0.5 * 2 ** min(max(kept.probes - _EAGER_PROBES, 0), 8)
            kept.probe_at = now + max(wait, _LEAST_PROBE_WAIT)
            self._context.wake_by(kept.probe_at, kept)

    def _repair(self, kept: _Kept, now: float) -> None:
        out = kept.out
        rounds = (kept.expires - now) / self._control.round_time(out.timing)
        if rounds < 1 or self._within_cap(kept, 1) < 1:
            self._last_round(kept, now)
            return
        lacking = out.batch.rank - kept.confirmed
        wanted = kept.planner.numbers_for(rounds, out.target)[lacking] - kept.unreported
        if wanted > 0:
            self._send_top_up(out, self._within_cap(kept, wanted), now)

    def _last_round(self, kept: _Kept, now: float) -> None:
        """There is no time to ask again: send what the delivery target needs, given what is known."""
        out, wanted = kept.out, 0
        lacking = out.batch.rank - kept.confirmed
        if lacking > 0 and out.timing.repairs_each_link(0) and self._control.may_repair(out.timing, now):
            numbers = kept.planner.numbers_for(0, out.target)
            late = min(kept.late, lacking)  # packets sent before this rank came cannot carry it
            wanted = self._within_cap(kept, max(numbers[lacking] - kept.unreported, numbers[late] - late))
        self._release(kept)
        if wanted > 0:
            self._send_top_up(out, wanted, now)

    def _within_cap(self, kept: _Kept, wanted: int) -> int:
        return min(wanted, kept.planner.most(kept.out.batch.rank) - kept.out.issued)

    def _send_top_up(self, out: OutgoingBatch, packets: int, now: float) -> None:
        self._traffic.top_ups_sent += packets
        self._send_round(out, packets, now)

    def _send_round(self, out: OutgoingBatch, packets: int, now: float) -> None:
        out.issued += packets
        self._link.send(out, packets, True, now)

    def _release(self, kept: _Kept) -> None:
        self._kept.pop(kept.key, None)
        kept.out.ack_eliciting = False
        kept.wake = math.inf
        del kept.out  # the heap of timers may outlive the batch by seconds
