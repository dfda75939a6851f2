"""Top-up, a file's repair after its first round: keep a batch, and send what the next node lacks."""

import math
from collections import deque
from functools import cached_property

from relayd.protocol.context import MEMORY_TIGHT, MEMORY_TO_SPARE, Context, Timed
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.link import Link
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.transmitter import Departure
from relayd.protocol.recoding.planner import Planner
from relayd.protocol.stats import Traffic
from relayd.protocol.timing import ELASTIC_KEEP, Timing
from relayd.protocol.wire.reports import ENOUGH, RANK_REPEATS, RANKS_PER_REPORT, Report

# A probe is a mark that asks again for a report that has not come.
_LEAST_PROBE_WAIT = 0.001  # seconds: the timer resolves no less
# After so many go unanswered, each waits twice as long as the last. A file's wait doubles once in so many,
# since its end may hang on a run of losses each way, and it has no later packets to end those.
_EAGER_PROBES = 4
_LONGEST_PROBE_WAIT = 1.0  # seconds, unless a round is longer: repair goes on soon after an outage
# An elastic flow's repair costs nothing but its own sending time while the link has nothing else to send. It
# then goes if its chance of being needed is above that time's share of a round, or this.
_LEAST_CHANCE = 0.05
_QUIET_BATCHES = 4  # a flow has stopped after the time of so many batches
_MOST_ROUNDS = 16384  # that await a report; older ones are left to their timers


class _Kept(Timed):
    """One batch that may need topping up."""

    __slots__ = (
        "accounted", "confirmed", "expires",
        "first_issued_at",
        "heard", "in_flight", "key", "last_sequence",
        "out", "owner", "planner",
        "probe_at", "probes",
    )  # fmt: skip

    def __init__(self, owner: "TopUp", out: OutgoingBatch, planner: Planner, now: float) -> None:
        super().__init__()
        self.owner, self.out, self.planner, self.key = owner, out, planner, out.key
        self.expires = out.timing.keep_until(out.deadline, now)
        self.first_issued_at = now
        self.heard = False  # any rank has been reported
        self.confirmed = 0  # the rank last reported
        self.accounted = 0  # packets that had arrived or been lost by that report
        self.in_flight: list[tuple[int, int]] = []  # the last sequence number and length of each burst sent
        self.last_sequence = -1  # of its latest round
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
        self._kept_at, self._batch_gap = -math.inf, 0.0  # when the last new batch came, and their spacing
        self.gained_at = -math.inf  # when the next node last reported more rank of an elastic flow
        self._report_number = -1
        self._blind_until = -1  # every report of some rank may have been lost, for packets up to this one

    @cached_property
    def _rounds(self) -> deque[tuple[int, _Kept]]:
        """Of elastic flows, by their last sequence number."""
        return deque(maxlen=_MOST_ROUNDS)

    def rounds(self, timing: Timing, seconds: float, now: float) -> float:
        """How many rounds of top-up fit in so many seconds. It is 0 where the link does not top up."""
        control = self._control
        if control.settings.budget is not None:
            return 0
        if timing.elastic:  # its link has a way back, and its credit keeps the memory from filling
            return math.inf
        if not control.reporting or not control.may_repair(timing, now):
            return 0
        return 0 if self._context.memory.used > MEMORY_TIGHT else seconds / control.round_time(timing)

    def rounds_to_plan_for(self, out: OutgoingBatch, now: float) -> float:
        return self.rounds(out.timing, out.timing.time_for_repair(out.deadline, now), now)

    def keep(self, out: OutgoingBatch, planner: Planner, now: float) -> None:
        """Keep a batch whose first round is about to be issued, if there is time to top it up."""
        if self.rounds(out.timing, out.timing.time_for_repair(out.deadline, now), now) >= 1:
            if earlier := self._kept.get(out.key):  # the source has started its numbers again
                self._release(earlier)
            kept = self._kept[out.key] = _Kept(self, out, planner, now)
            self._batch_gap += (min(now - self._kept_at, 2 * self._batch_gap + 1) - self._batch_gap) / 4
            out.ack_eliciting, self._kept_at = True, now
            self._context.wake_by(kept.expires, kept)

    def on_late_rank(self, out: OutgoingBatch, planner: Planner, now: float) -> None:
        """A batch has gained rank after its first round, which travels on at once."""
        gained, out.rank_sent = out.batch.rank - out.rank_sent, out.batch.rank
        if not out.ack_eliciting:
            packets = planner.after_close(out, gained)
            if packets > 0:
                self._send_round(out, packets, now)
        elif out.key in self._kept:
            self._send_round(out, gained, now)

    def on_report(self, report: Report, number: int, now: float) -> None:
        """`number` is the report's own sequence number, or a later one."""
        if not 0 <= number - self._report_number <= RANK_REPEATS:
            self._blind_until = report.highest
        self._report_number = number
        if not self._kept:
            return
        for key, rank in report.ranks:
            if kept := self._kept.get(key):
                self._on_rank(kept, rank, report.settled, now)
        rounds = self._rounds
        while rounds and rounds[0][0] <= report.settled and len(report.ranks) < RANKS_PER_REPORT:
            sequence, kept = rounds.popleft()
            if self._kept.get(kept.key) is kept and kept.last_sequence == sequence and not kept.out.queued:
                self._on_unanswered(kept, report.settled, now)

    def _on_rank(self, kept: _Kept, rank: int, settled: int, now: float) -> None:
        out = kept.out
        if out.timing.elastic and rank > kept.confirmed:
            self.gained_at = now
        if rank == ENOUGH or rank >= out.batch.size:
            self._release(kept)
            return
        kept.confirmed, kept.probes, kept.heard = rank, 0, True
        if out.timing.elastic and rank >= out.batch.rank and self._context.memory.used > MEMORY_TO_SPARE:
            kept.expires = min(kept.expires, now + ELASTIC_KEEP)
            self._context.wake_by(kept.expires, kept)
        kept.in_flight = [burst for burst in kept.in_flight if burst[0] > settled]
        kept.accounted = out.departed - sum(min(count, last - settled) for last, count in kept.in_flight)
        if rank < out.batch.rank and self._control.may_repair(out.timing, now):
            self._repair(kept, now)

    def _on_unanswered(self, kept: _Kept, settled: int, now: float) -> None:
        """Later packets have arrived, and no rank has come for a round. It was lost, or its reports were."""
        if kept.confirmed >= kept.out.batch.rank:
            return
        if kept.heard and all(last - count >= self._blind_until for last, count in kept.in_flight):
            self._on_rank(kept, kept.confirmed, settled, now)
        else:
            self._send_round(kept.out, 0, now)

    def on_timer(self, kept: _Kept, now: float) -> None:
        if kept.out.queued:  # it has not had its turn yet
            kept.expires = max(kept.expires, kept.out.timing.keep_until(kept.out.deadline, now))
        if now >= kept.expires:
            self._release(kept)
            return
        if now >= kept.probe_at:
            kept.probe_at = math.inf
            timing, sent_at = kept.out.timing, self._control.elastic_at
            if timing.elastic and not kept.probes and now < sent_at + self._probe_wait(timing):
                kept.probe_at = sent_at + self._probe_wait(timing)  # reports on later packets will tell
            elif kept.confirmed < kept.out.batch.rank and kept.out.departed == kept.out.issued:
                kept.probes += 1
                self._send_round(kept.out, 0, now)
        self._context.wake_by(min(kept.probe_at, kept.expires), kept)

    def owes(self, flow: int) -> bool:
        """Whether the next node has yet to confirm any of the flow's rank."""
        return any(
            kept.out.batch.flow == flow and kept.confirmed < kept.out.batch.rank
            for kept in self._kept.values()
        )

    def cancel(self, flow: int) -> None:
        for kept in [kept for kept in self._kept.values() if kept.out.batch.flow == flow]:
            self._release(kept)

    def finish_all(self) -> None:
        """Stop waiting for reports."""
        self._rounds.clear()
        for kept in list(self._kept.values()):
            self._release(kept)

    def on_departure(self, departure: Departure, now: float) -> None:
        out, packets, sequence, round_ended = departure
        kept = self._kept.get(out.key)
        if kept is None:
            return
        if packets:
            kept.in_flight.append((sequence, packets))
            kept.expires = out.timing.keep_until(out.deadline, now)  # on a slow link a round takes seconds
        if round_ended:
            if out.timing.elastic:
                kept.last_sequence = sequence
                self._rounds.append((sequence, kept))
            wait = self._probe_wait(out.timing)
            if kept.probes:  # a probe or its answer is as likely to be lost as any packet
                doublings = max(kept.probes - _EAGER_PROBES, 0) / (_EAGER_PROBES if out.timing.elastic else 1)
                backed_off = wait / 2 * 2 ** min(doublings, 16)
                wait = min(backed_off, max(wait, _LONGEST_PROBE_WAIT))
            kept.probe_at = now + max(wait, _LEAST_PROBE_WAIT)
            self._context.wake_by(kept.probe_at, kept)

    def _probe_wait(self, timing: Timing) -> float:
        """A file's packets may take far longer on the link than those that measured its round trip."""
        return self._control.round_time(timing) + (self._control.packet_time if timing.elastic else 0)

    def _repair(self, kept: _Kept, now: float) -> None:
        out = kept.out
        rounds = (kept.expires - now) / self._control.round_time(out.timing)
        if rounds < 1 or self._within_cap(kept, 1) < 1:
            self._release(kept)
            return
        lacking = out.batch.rank - kept.confirmed
        if out.timing.elastic and self._is_slack(now):
            chance = max(self._control.packet_time / self._control.round_time(out.timing), _LEAST_CHANCE)
            numbers = kept.planner.numbers_at(2.0 ** math.ceil(math.log2(chance)))
        else:
            numbers = kept.planner.numbers_at(out.timing.least_chance)
        wanted = numbers[lacking] - kept.unreported
        if wanted > 0:
            self._send_top_up(out, self._within_cap(kept, wanted), now)

    def _is_slack(self, now: float) -> bool:
        """Whether new batches have stopped, as at the end of a file."""
        return self._link.idle and now - self._kept_at > _QUIET_BATCHES * self._batch_gap

    def _within_cap(self, kept: _Kept, wanted: int) -> int:
        """What a full queue may have dropped does not count, or a new link would give up batches."""
        out = kept.out
        if out.timing.elastic and self._control.overflowed_since(kept.first_issued_at):
            return wanted
        return min(wanted, kept.planner.most(out.batch.rank) - out.issued)

    def _send_top_up(self, out: OutgoingBatch, packets: int, now: float) -> None:
        self._traffic.top_ups_sent += packets
        self._send_round(out, packets, now)

    def _send_round(self, out: OutgoingBatch, packets: int, now: float) -> None:
        out.issued += packets
        self._link.send(out, packets, True, now)

    def _release(self, kept: _Kept) -> None:
        self._kept.pop(kept.key, None)
        kept.out.ack_eliciting = False
        self._context.cancel(kept)
        del kept.out  # the heap of timers may outlive the batch by seconds
