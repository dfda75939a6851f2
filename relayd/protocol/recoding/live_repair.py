"""Sends live batches under `--budget auto`, and repairs them in the time that they have.

New rank goes on at once, and whatever a report shows to be missing is sent again at once. *Spare* packets,
which may prove needless, wait until the batch closes, so that one set of them covers it all. From then on
each round ends by asking for a report, until there is no time for the answer. That round is the last.
"""

import math
from collections.abc import Sequence

from relayd.native.packets import Run
from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.link import Link
from relayd.protocol.link.outgoing import PACKET_HEADERS, OutgoingBatch
from relayd.protocol.link.transmitter import Departure
from relayd.protocol.recoding.allowance import TICK
from relayd.protocol.recoding.flights import EXACT, Flights
from relayd.protocol.recoding.habit import Habit
from relayd.protocol.recoding.live_budget import LiveBudget
from relayd.protocol.recoding.live_plan import Outcome
from relayd.protocol.recoding.spare import NO_SPARE, Spare
from relayd.protocol.stats import Traffic
from relayd.protocol.timing import LIVE_TIMING, STRAGGLER_WAIT
from relayd.protocol.wire.packets import ACK_ELICITING, END, MAX_BATCH_SIZE, NUMBERS
from relayd.protocol.wire.reports import ENOUGH, RANKS_PER_REPORT, Report

_PACED_SHARE = 0.5  # of a round's time, over which its spare packets go if another round can follow
# A later report may stand in for an answer that is lost. It is waited for during two packets' gaps, within
# these shares of the time that asking again would leave.
_LEAST_PATIENCE, _MOST_PATIENCE = 1 / 16, 1 / 4
# Under bursts, a batch with fewer rounds left than this asks again without waiting for each answer, since any
# one would save its last round. It does so after this share of its time left, or of the link's silence.
_FEW_ROUNDS, _PROBE_SHARE, _SILENCE_SHARE = 4, 1 / 40, 1 / 16


class _Kept(Timed):
    """A batch that may yet need packets."""

    __slots__ = (
        "answer_by", "asked", "counted", "doubt_at", "doubted", "flights", "last", "out", "owner", "silent",
        "spare",
    )  # fmt: skip

    def __init__(self, owner: "LiveRepair", out: OutgoingBatch, sequence: int) -> None:
        super().__init__()
        self.owner, self.out, self.flights = owner, out, Flights(out)
        self.asked: float = -1  # the sequence number of the latest packet that asks; infinite while it queues
        self.answer_by = math.inf
        self.silent = False  # an answer has failed to come
        self.doubted = 0  # packets that are taken for lost on that ground
        self.doubt_at = math.inf  # when one more is
        self.last: Sequence[int] = ()  # the recoding numbers of its last round, once that has begun
        self.spare = NO_SPARE
        self.counted = sequence, 0  # the link's packets and the batch's, when its spacing was last taken

    def on_timer(self, now: float) -> None:
        self.owner.on_timer(self, now)


class LiveRepair:
    def __init__(
        self, context: Context, control: LinkControl, link: Link, budget: LiveBudget, traffic: Traffic
    ) -> None:
        self._context, self._control, self._link = context, control, link
        self._budget, self._traffic = budget, traffic
        self._kept: dict[int, _Kept] = {}
        self.habit = Habit()
        self._asked_at = self._reported_at = -math.inf

    @property
    def idle(self) -> bool:
        return not any(kept.spare.packets for kept in self._kept.values())

    def on_rank(self, out: OutgoingBatch, now: float) -> None:
        if not out.closed:
            if out.batch.rank == out.batch.size:  # it need not wait for the batches before it
                self.on_close(out, now)
            elif self._control.settings.systematic:
                self._keep(out, now)
                if gained := self._take_gain(out, now):
                    self._send(out, gained, False, now)
        elif (kept := self._kept_for(out)) and not kept.last:
            self._round(kept, now)
        elif gained := self._take_gain(out, now):
            spare = self._budget.numbers_for_late_rank(out, gained, now)[gained] - gained
            self._send(out, gained + min(spare, self._budget.affordable(out, now)), not kept, now)

    def on_run(self, out: OutgoingBatch, run: Run, now: float) -> None:
        """A lane has passed new rank on. It may have begun the batch, or closed it, by habit."""
        opening, closing = self.habit.flags
        if not out.issued:
            self._budget.on_new_batch(run.lifetime)
            out.ack_eliciting = bool(opening & ACK_ELICITING)
            if out.deadline > now:
                self._add(out)
        if times := run.times[: len(run.times) - run.marks]:
            self._budget.allowance.on_arrivals(times)
            self._count_gain(out, times[0])
            out.issued += len(times)
        self._link.on_run(out, run, now)
        if run.closes:
            self._on_closed_by_habit(out, bool(closing & END), now)

    def _on_closed_by_habit(self, out: OutgoingBatch, last_round: bool, now: float) -> None:
        rank, kept = out.batch.rank, self._kept_for(out)
        out.closed = out.ended = True
        self._traffic.batches_sent += 1
        self._control.on_planned(LIVE_TIMING, rank * out.packet_bytes, rank * out.packet_bytes, now)
        if last_round or not kept or now > out.deadline:
            self._budget.observe(Outcome(rank, rank, 0, 0) if last_round else Outcome(rank, 0, 0, rank))
            if kept:
                self._drop(kept)

    def on_close(self, out: OutgoingBatch, now: float) -> None:
        if out.closed:
            return
        kept = self._keep(out, now)
        opening, out.closed = out.flags, True
        self._traffic.batches_sent += not out.thought_lost
        if not self._budget.has_plan:  # a batch that needs no repair asks for none, but the metrics show one
            self._budget.numbers_for_round(out, now)
        self._round(kept, now)
        done = self._kept_for(out) is None
        waiting = not done and (kept.spare.packets or kept.answer_by < math.inf)
        if out.issued == out.batch.rank == out.batch.size and out.ended and not waiting:
            self.habit.on_plain_batch(opening, out.flags | (END if done else 0), out.target, now)
        else:
            self.habit.interrupt()
        size, arriving = out.batch.rank * out.packet_bytes, max(1 - self._control.loss_rate, 0.1)
        self._control.on_planned(LIVE_TIMING, size / arriving, size * self._budget.asked_ratio, now)

    def on_lost(self) -> None:
        self._budget.observe(Outcome(0, 0, 0, 0))

    def on_report(self, report: Report, now: float) -> None:
        self._reported_at = now
        self._budget.on_report(now)
        if self._control.last_reported_loss:
            self.habit.interrupt()
        for key, rank in report.ranks:
            kept = self._kept.get(key)
            if kept is None:
                continue
            out = kept.out
            if rank == ENOUGH or rank >= out.batch.size:
                self._release(kept)
            elif kept.last:
                kept.flights.on_report(rank, report.settled, report.highest)
                # One is left, to end the round.
                kept.spare.packets = min(
                    max(kept.flights.needed(kept.last, kept.flights.overtaken), 1), kept.spare.packets
                )
            else:
                kept.flights.on_report(rank, report.settled, report.highest)
                self._review(kept, kept.asked <= report.settled, now)
        if self._kept and 0 < len(report.ranks) < RANKS_PER_REPORT:
            self._release_unlisted(report)

    def _release_unlisted(self, report: Report) -> None:
        """Every batch that is not whole is listed, so one that is left out before a later one is whole."""
        listed = {key for key, _ in report.ranks}
        newest = {key // NUMBERS: key for key in sorted(listed)}  # by flow
        for key, kept in list(self._kept.items()):
            unlisted = key < newest.get(key // NUMBERS, 0) and key not in listed
            if unlisted and kept.out.ack_eliciting and kept.flights.all_settled(report.settled):
                self._release(kept)

    def on_departure(self, departure: Departure, now: float) -> None:
        out, packets, sequence, round_ended = departure
        if kept := self._kept_for(out):
            kept.flights.on_sent(packets, sequence, now)
            if round_ended:
                kept.asked = sequence

    def on_timer(self, kept: _Kept, now: float) -> None:
        key = kept.out.key
        if now >= kept.spare.at:
            self._send_spare(kept, now)
        elif now >= kept.answer_by:
            self._on_silence(kept, now)
        elif now >= self._expiry(kept.out):
            self._release(kept)
        if self._kept.get(key) is kept:
            self._set_timer(kept)

    def finish_all(self, now: float) -> None:
        """Stop waiting, for reports or for a packet's turn."""
        for kept in list(self._kept.values()):
            if kept.out.closed and not kept.last:
                self._last_round(kept, now)
            if kept.last and kept.spare.packets:
                kept.out.ack_eliciting = False
                self._repair(kept.out, kept.spare.packets, True, now)
                self._release(kept)
            elif not kept.last:
                kept.flights.forget_numbers()

    def _keep(self, out: OutgoingBatch, now: float) -> _Kept:
        kept = self._kept.get(out.key)
        if kept is None or kept.out is not out:
            kept = self._add(out)
            out.ack_eliciting = not out.issued and self._can_ask(out, now)
            self._budget.on_new_batch(out.deadline - now)
        return kept

    def _add(self, out: OutgoingBatch) -> _Kept:
        if earlier := self._kept.get(out.key):  # the source has started its numbers again
            self._release(earlier)
        kept = self._kept[out.key] = _Kept(self, out, self._link.sequence)
        self._context.wake_by(self._expiry(out), kept)
        return kept

    def _kept_for(self, out: OutgoingBatch) -> _Kept | None:
        kept = self._kept.get(out.key)
        return kept if kept and kept.out is out else None

    def _can_ask(self, out: OutgoingBatch, now: float) -> bool:
        in_time = now + self._control.round_time(LIVE_TIMING) <= out.deadline
        return in_time and self._control.reporting and self._context.memory.used <= MEMORY_TIGHT

    def _review(self, kept: _Kept, answered: bool, now: float) -> None:
        """A report has told of the batch."""
        out = kept.out
        missing = kept.flights.needed(EXACT)
        if out.closed and (answered or (missing and self._can_ask(out, now))):
            if missing or kept.answer_by < math.inf:
                kept.silent, kept.doubted, kept.doubt_at = False, 0, math.inf
                self._round(kept, now)
        elif missing and out.issued:
            self._repair(out, missing, False, now)

    def _on_silence(self, kept: _Kept, now: float) -> None:
        kept.silent, wait = True, self._answer_wait(kept, now)
        # A packet sent into a fade is wasted, and the answer to a later batch will tell of this one too.
        covered = self._control.has_reported and now < self._asked_at + wait and self._control.has_bursts(now)
        if covered and self._can_ask(kept.out, now):
            kept.answer_by = min(self._asked_at + wait + TICK, kept.out.deadline)
            return
        if now >= kept.doubt_at:
            kept.doubted, kept.doubt_at = kept.doubted + 1, math.inf
        self._round(kept, now)

    def _answer_wait(self, kept: _Kept, now: float) -> float:
        round_time, left = self._control.round_time(LIVE_TIMING), kept.out.deadline - now
        backed_off = _SILENCE_SHARE * (now - self._reported_at) if kept.silent else 0.0
        if kept.silent and left < _FEW_ROUNDS * round_time and self._control.has_bursts(now):
            return max(_PROBE_SHARE * left, backed_off, TICK)
        allowance, slack = self._budget.allowance, left - round_time
        patience = min(max(2 * allowance.gap(now), _LEAST_PATIENCE * slack), _MOST_PATIENCE * slack)
        backlog = max(allowance.busy_until - now, 0)
        if self._link.idle and self._control.limit < math.inf and backlog > slack:
            backlog = 0  # it is only an estimate, and the pacer, which knows the link's rate, has none
        return max(round_time + patience + backlog, backed_off)

    def _round(self, kept: _Kept, now: float) -> None:
        out, flights = kept.out, kept.flights
        kept.spare, kept.answer_by = NO_SPARE, math.inf
        if flights.confirmed >= out.batch.rank:
            if not out.ended:  # the next node has it all, but cannot finish with it until it knows that
                self._send(out, 0, True, now)
            return
        if not out.ended and self._needs_no_repair(kept):
            out.ended = True
            self._send(out, self._take_gain(out, now), False, now)
            return
        if not (out.ack_eliciting and self._can_ask(out, now)):
            self._wait_or_finish(kept, now)
            return
        numbers, penalty = self._budget.numbers_for_round(out, now)
        # A mark costs next to nothing, and a round. A packet is then needed about half the time.
        doubted = kept.doubted if penalty * out.packet_bytes > out.batch.width else 0
        gained, missing = self._take_gain(out, now), flights.needed(EXACT)
        spare = flights.needed(numbers, doubted) - missing
        round_time = self._control.round_time(LIVE_TIMING)
        if not (spare or kept.asked >= 0 or missing > gained) and self._trusts_silence(out, round_time, now):
            out.ended = True
            self._send(out, gained, False, now)
            return
        paced = self._control.has_bursts(now) and not kept.silent
        kept.spare = Spare(spare, _PACED_SHARE * round_time if paced else 0, now)
        self._ask(kept, gained, missing - gained + self._due(kept, missing - gained, now), now)
        self._set_timer(kept)

    def _ask(self, kept: _Kept, gained: int, repair: int, now: float) -> None:
        out, self._asked_at = kept.out, now
        kept.asked, kept.answer_by = math.inf, min(now + self._answer_wait(kept, now), out.deadline)
        if self._repair(out, repair, True, now, gained):
            kept.doubt_at = min(now + self._control.round_time(LIVE_TIMING), kept.doubt_at)

    @property
    def _shortfall_shows(self) -> bool:
        """Whether lacking rank is reported unasked. A random mix that adds none leaves no gap to report."""
        return self._control.has_reported and self._control.settings.systematic

    def _needs_no_repair(self, kept: _Kept) -> bool:
        """Whether the link meets its target as it is, so that the least budget is the rank itself."""
        out = kept.out
        if self._control.loss_rate > 10 ** (-out.target / 10) or not self._shortfall_shows:
            return False
        return (
            out.batch.uncoded == out.batch.size
            and kept.flights.needed(EXACT) == out.batch.rank - out.rank_sent
        )

    def _trusts_silence(self, out: OutgoingBatch, round_time: float, now: float) -> bool:
        """Whether a later packet would show a loss in time, and a report on that is all but sure to come.

        Only the batch's last packet depends on the next batch for that, and may be too few to matter.
        """
        loss, allowed = self._control.loss_rate, 10 ** (-out.target / 10)
        if not self._shortfall_shows or (loss if self._control.has_bursts(now) else loss * loss) >= allowed:
            return False
        spare_time = out.deadline - now - round_time
        return self._budget.allowance.longest_gap < spare_time or loss < allowed * out.batch.size / 2

    def _wait_or_finish(self, kept: _Kept, now: float) -> None:
        """There is no time to ask again, but reports on earlier packets may yet shrink the last round."""
        out, flights = kept.out, kept.flights
        reported_by = out.deadline - self._control.round_time(LIVE_TIMING)
        awaited = out.ack_eliciting and flights.sent_before(reported_by)
        if not awaited or (due := self._budget.last_round_by(out, now) - TICK) <= now:
            self._last_round(kept, now)
            return
        gained, missing = self._take_gain(out, now), flights.needed(EXACT)
        self._repair(out, missing - gained, not (missing or out.ended), now, gained)
        out.ended, kept.asked, kept.doubt_at, kept.answer_by = True, -1, math.inf, due
        self._set_timer(kept)

    def _last_round(self, kept: _Kept, now: float) -> None:
        out, flights, bursts = kept.out, kept.flights, self._control.has_bursts(now)
        kept.spare, kept.answer_by = NO_SPARE, math.inf
        lacking = out.batch.rank - flights.confirmed
        if lacking <= 0:
            return
        gained, missing = self._take_gain(out, now), flights.needed(EXACT)
        doubted = flights.unreported if kept.silent and bursts else kept.doubted + flights.overtaken
        counted = max(flights.unreported - doubted, 0)
        kept.last = self._budget.numbers_for_last_round(out, lacking, counted, gained, kept.silent, now)
        self._budget.on_spaced(self._spacing(kept), None)
        spare, seconds = flights.needed(kept.last, doubted) - missing, out.deadline - now if bursts else 0
        kept.spare = Spare(spare, seconds, now, self._budget.tolerable_queue(now))
        self._go_on(kept, gained, missing - gained + self._due(kept, missing - gained, now), now)

    def _go_on(self, kept: _Kept, gained: int, repair: int, now: float) -> None:
        """Send part of a last round. Until its end, reports may cut the rest short."""
        ended = not kept.spare.packets
        kept.out.ack_eliciting &= not ended
        self._repair(kept.out, repair, ended, now, gained)
        if ended:
            self._release(kept)
        else:
            self._set_timer(kept)

    def _spacing(self, kept: _Kept) -> float | None:
        """The link's packets for each of the batch's, since this was last asked."""
        (sequence, issued), kept.counted = kept.counted, (self._link.sequence, kept.out.issued)
        packets = kept.out.issued - issued
        return (self._link.sequence - sequence) / packets if packets > 1 else None

    def _due(self, kept: _Kept, others: int, now: float) -> int:
        return kept.spare.take(self._budget.allowance, kept.out.packet_bytes, others, kept.out.deadline, now)

    def _send_spare(self, kept: _Kept, now: float) -> None:
        packets = self._due(kept, 0, now)
        if kept.last:
            self._go_on(kept, 0, packets, now)
        elif packets and self._can_ask(kept.out, now):
            self._ask(kept, 0, packets, now)
        else:
            self._repair(kept.out, packets, False, now)

    def _take_gain(self, out: OutgoingBatch, now: float) -> int:
        """The packets to send for the rank that has come since any were last issued."""
        batch, systematic = out.batch, self._control.settings.systematic
        if systematic and self._budget.is_over_policer(
            now
        ):  # no batch will be whole, so coded rank is useless
            return self._count_gain(out, now, batch.uncoded_waiting - out.uncoded_queued)
        return self._count_gain(out, now)

    def _count_gain(self, out: OutgoingBatch, now: float, most: int = MAX_BATCH_SIZE) -> int:
        batch, allowance = out.batch, self._budget.allowance
        gained, out.rank_sent = batch.rank - out.rank_sent, batch.rank
        if not gained:
            return 0
        size, out.bytes_sent = (
            batch.payload_bytes - out.bytes_sent + gained * PACKET_HEADERS,
            batch.payload_bytes,
        )
        sent = max(min(gained, most), 0)
        allowance.on_traffic(gained, size, now)
        allowance.on_sent(size * sent // gained, now)
        return sent

    def _repair(self, out: OutgoingBatch, packets: int, end: bool, now: float, gained: int = 0) -> int:
        """Send new rank, and as much of that repair as may be afforded. Returns how many packets that is."""
        affordable = self._budget.affordable(out, now) if packets or not gained else 0
        packets = min(packets, affordable)
        self._traffic.top_ups_sent += packets if out.ended or not out.closed else 0
        # A mark that only asks is of no use while the answer could not be acted on.
        if packets + gained or (end and (affordable or not out.ended)):
            self._budget.allowance.on_sent(packets * out.packet_bytes or PACKET_HEADERS * (not gained), now)
            self._send(out, packets + gained, end, now)
        return packets + gained

    def _send(self, out: OutgoingBatch, packets: int, end: bool, now: float) -> None:
        out.issued += packets
        self._link.send(out, packets, end, now)
        out.ended |= end

    def _expiry(self, out: OutgoingBatch) -> float:
        return out.deadline + STRAGGLER_WAIT if not out.closed else out.deadline + TICK

    def _set_timer(self, kept: _Kept) -> None:
        self._context.wake_by(min(kept.spare.at, kept.answer_by, self._expiry(kept.out)), kept)

    def _release(self, kept: _Kept) -> None:
        if not kept.last:
            self._budget.observe(Outcome(kept.out.batch.rank, 0, 0, kept.out.issued))
        else:
            self._budget.on_spaced(None, self._spacing(kept))
        self._drop(kept)

    def _drop(self, kept: _Kept) -> None:
        del self._kept[kept.out.key]
        kept.out.ack_eliciting = False
        self._context.cancel(kept)
        del kept.out, kept.flights  # the heap of timers may outlive the batch
