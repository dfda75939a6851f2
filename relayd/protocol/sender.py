"""The one way out of a node. Sources and relays hand it batches; it decides their packets and sends them."""

import math
from collections.abc import Callable
from functools import lru_cache

from relayd.planning.loss import LossModel
from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.link.grace import Grace
from relayd.protocol.link.monitor import PathMonitor
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.pacer import PACKET_OVERHEAD, Pacer
from relayd.protocol.link.send_session import LAST_SEQUENCE, SendSession
from relayd.protocol.recoding.interleaver import Interleaver, depth_for
from relayd.protocol.recoding.planner import Planner
from relayd.protocol.recoding.top_up import FILE_PATIENCE, FILE_REPORT_DELAY, TopUp
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire.notes import Note, PathFlag, PathState
from relayd.protocol.wire.packets import ACK_ELICITING, CLOSED, END, FIELDS, LIVE
from relayd.protocol.wire.reports import Report

_NOTE_FAILURE, _MOST_COPIES = 0.02, 10  # for each hop; whatever a note says, a later one says again
_TURNAROUND = 0.001  # timer and scheduling slack in a round of top-up


@lru_cache(maxsize=64)
def _copies_for(loss: LossModel) -> int:
    return next((n for n in range(1, _MOST_COPIES) if loss.all_lost(n) <= _NOTE_FAILURE), _MOST_COPIES)


class LinkSender(Timed):
    def __init__(
        self,
        context: Context,
        settings: LinkSettings,
        returning: bool,
        traffic: Traffic,
        ready: Callable[["LinkSender"], None],
    ) -> None:
        super().__init__()
        self.path = b""  # where the daemon is to send; a node's next link needs none
        self.returning = returning
        self.settings = settings
        self.monitor = PathMonitor("the previous node" if returning else "the next node")
        self.scheduler = Pacer(self._emit, self._drop)
        self.planner: Planner | None = None  # the one last used
        self.outbound = SendSession(returning, settings.keys, context.rng)
        self._context, self._traffic, self._ready = context, traffic, ready
        self._planners: dict[tuple[int, int, bool], Planner] = {}
        self._top_up = TopUp(context, self)
        self._grace = Grace()
        self._interleavers = Interleaver(context, False, self._send), Interleaver(context, True, self._send)
        self._datagrams: list[bytes] = []
        self._answerable = 0
        self._pace = math.inf
        self._derived: tuple[LossModel | None, int, int] = None, 1, 1
        self._set_rate()

    def configure(self, settings: LinkSettings) -> None:
        if settings.keys != self.settings.keys:
            self.outbound.set_keys(settings.keys)
        if settings != self.settings:
            self._planners.clear()
        self.settings = settings
        self._set_rate()

    def set_pace(self, rate: float) -> None:
        """A source's own limit, on top of the link's."""
        self._pace = rate
        self._set_rate()

    @property
    def loss(self) -> LossModel:
        return self.settings.loss or self.monitor.estimator.model

    @property
    def idle(self) -> bool:
        return not self.scheduler.entries and not any(each.group for each in self._interleavers)

    # Batches

    def advance(self, out: OutgoingBatch, now: float) -> None:
        """The batch's rank has risen: pass the new packets on."""
        rank = out.batch.rank
        if out.closed:
            self._send_late(out, rank, now)
        elif self.settings.systematic:
            if out.live:
                if not out.issued:  # the next node takes its deadline from the first packet
                    self._give_grace(out, now)
                count = rank - out.issued
            elif self.depth(False) > 1:
                return
            else:
                count = self._planner(out.size, out.batch.field, False).passing(rank) - out.issued
            if count > 0:
                out.issued += count
                self._send(out, count, False, now)

    def close(self, out: OutgoingBatch, now: float) -> None:
        """No more of the batch is expected: re-tune, and send its first round."""
        batch, live = out.batch, out.live
        rank = out.rank_sent = batch.rank
        planner = self.planner = self._planner(out.size, batch.field, live)
        depth, interleaver = self.depth(live), self._interleavers[live]
        loss, spacing = self.loss, interleaver.achieved(depth) if depth > 1 else 1
        if planner.loss is not loss or planner.depth != spacing:
            planner.set_loss(loss, spacing)
        if live:
            self._give_grace(out, now)
        rounds = self.rounds(live, out.deadline - now)
        share, planned = self.scheduler.pressure(live).share, rounds
        if live and share < 1 and self.monitor.reporting:
            # It asks for what it would need with top-up, or it could never fit again.
            planned = self._grace.seconds / self.round_time(True)
        packets = planner.first_round(rank, batch.size, planned, out.target, share)
        if live and self.settings.systematic:
            packets = max(packets, rank)
        count = max(packets - out.issued, 0)
        self._traffic.batches_sent += 1
        if rounds >= 1:
            self._top_up.hold(out, planner, now)
        out.closed = True
        out.issued += count
        if depth > 1:
            interleaver.add(out, count, depth, now)
        else:
            interleaver.release(now)
            self._send(out, count, True, now)

    def skip(self, size: int, field: int, live: bool) -> None:
        """A batch was lost whole. Its share of the budget goes to the others."""
        self._planner(size, field, live).observe_lost()
        self._traffic.batches_sent += 1

    def flush(self, now: float) -> None:
        """Hold nothing back any longer."""
        for interleaver in self._interleavers:
            interleaver.release(now)
        self._top_up.finish_all(now)

    def depth(self, live: bool) -> int:
        """How many batches to interleave."""
        settings = self.settings
        if settings.interleave:
            return settings.interleave
        # Top-up repairs a burst with no waste, and an entry outlasts one by making its batches long.
        if settings.budget is None and (live or self.rounds(False, 0) >= 1):
            return 1
        return self._for_loss()[2]

    def rounds(self, live: bool, time_left: float) -> float:
        """How many times a batch closed now could be topped up."""
        if self.settings.budget is not None or not self.monitor.reporting or not self.may_repair(live):
            return 0
        if self._context.memory.used > MEMORY_TIGHT:
            return 0
        return (time_left if live else FILE_PATIENCE / 3) / self.round_time(live)

    def round_time(self, live: bool) -> float:
        trip = self.monitor.round_trip
        return trip.mean + 2 * trip.jitter + _TURNAROUND + (0 if live else FILE_REPORT_DELAY)

    def may_repair(self, live: bool) -> bool:
        """More repair is never the answer to a full queue."""
        return self.scheduler.pressure(live).share == 1 and not self.monitor.governor.flooded

    def issue(self, out: OutgoingBatch, count: int, now: float) -> None:
        """Send one more round. With no packets, it is a mark that asks for a report."""
        out.issued += count
        self._send(out, count, True, now)

    def issue_top_up(self, out: OutgoingBatch, count: int, now: float) -> None:
        self._traffic.top_ups_sent += count
        self.issue(out, count, now)

    def _review_grace(self, now: float) -> None:
        live, governor = self.scheduler.live, self.monitor.governor
        on_link = governor.gauge.queue
        queue = on_link + live.recent_delay(self.scheduler.rate, now)
        bare_round = self.round_time(True) - on_link
        self._grace.update(queue, governor.limit < math.inf, live.held_back(now), bare_round, now)

    def _give_grace(self, out: OutgoingBatch, now: float) -> None:
        """A link that is held back repairs nothing, so more time would only lengthen its queue."""
        if self._grace.seconds and self.rounds(True, self._grace.seconds):
            out.deadline = max(out.deadline, now + self._grace.seconds)

    def _send_late(self, out: OutgoingBatch, rank: int, now: float) -> None:
        gained, out.rank_sent = rank - out.rank_sent, rank
        if out.asking:
            self._top_up.on_rank(out, gained, now)
            return
        planner = self._planner(out.size, out.batch.field, out.live)
        if not out.live:
            count = planner.late(rank) - out.issued
        elif self.settings.budget is None and self.may_repair(True):
            count = planner.numbers_for(0, out.target)[gained]
        else:
            count = gained
        if count > 0:
            self.issue(out, count, now)

    def _for_loss(self) -> tuple[LossModel | None, int, int]:
        """The loss model, the copies that a note needs under it, and the depth that hides its bursts."""
        loss = self.loss
        if self._derived[0] is not loss:
            self._derived = loss, _copies_for(loss), depth_for(loss)
        return self._derived

    def _planner(self, size: int, field: int, live: bool) -> Planner:
        # Sizes are rounded up to a power of two, which bounds the plans that peers can make a node keep.
        key = 1 << (size - 1).bit_length(), field, live
        planner = self._planners.get(key)
        if planner is None:
            planner = self._planners[key] = Planner(self.settings, self.loss, key[0], FIELDS[field], live)
        return planner

    # Control messages

    def send_note(self, note: Note, now: float) -> None:
        # A file's source speaks when it pauses, so its batches need not wait for a group to fill.
        waiting = self._interleavers[False]
        if any(out.batch.flow >> 8 == note.route for out, _ in waiting.group):
            waiting.release(now)
        body = note.encode()
        if self.scheduler.in_debt(now):
            self._traffic.drops[Drop.QUEUE_FULL] += 1
            return
        for _ in range(self._for_loss()[1]):
            self.send_control(body, now)
        self._answerable += 1

    def send_control(self, body: bytes, now: float) -> None:
        self.scheduler.bypass(len(body), now)
        self._count_sent(self.outbound.sealer.message(body, self._datagrams), 1)
        self._traffic.control_sent += 1

    def on_report(self, report: Report, reporter: bytes, now: float) -> None:
        outbound = self.outbound
        if report.session != outbound.short_name or report.highest >= outbound.sealer.sequence:
            return  # meant for an earlier session
        sent_at = outbound.time_sent(report.highest)
        if self.monitor.on_report(report, reporter, sent_at, self.settings.loss, now):
            self._set_rate()
            self._review_grace(now)
            self._top_up.on_report(report, now)

    def extend(self, path: PathState, live: bool, now: float) -> PathState:
        """Add this link to what a note says of the path, as live traffic or a file sees it."""
        monitor, scheduler, flags = self.monitor, self.scheduler, path.flags
        if self.settings.budget is not None:
            flags |= PathFlag.FIXED | PathFlag.OPEN_LOOP
        if not monitor.reporting:
            flags |= PathFlag.OPEN_LOOP
        if self.planner and self.planner.capped:
            flags |= PathFlag.CAPPED
        pressure = scheduler.pressure(live)
        if pressure.held_back(now):
            flags |= PathFlag.RATE_LIMITED
        if monitor.overflowing(now):
            flags |= PathFlag.OVERFLOW
        queue = monitor.governor.gauge.queue
        if self._pace == math.inf:  # a source's own backlog is its choice
            queue += pressure.recent_delay(scheduler.rate, now)
        trip = monitor.round_trip.mean if monitor.reporting else 0.0
        return PathState(path.hops + 1, flags, path.queue + queue, max(path.slowest, trip))

    # The way out

    def poll_transmit(self, now: float) -> list[bytes]:
        if self.scheduler.entries:
            self._context.wake_by(self.scheduler.run(now), self)
        datagrams, self._datagrams = self._datagrams, []
        if datagrams:
            self.outbound.sent(now)
        if self._answerable:
            self.monitor.on_sent(self._answerable, now)
            self._answerable = 0
        if self.outbound.sealer.sequence > LAST_SEQUENCE:
            self.outbound = SendSession(self.returning, self.settings.keys, self._context.rng)
            self.monitor.restart()
            self._top_up.finish_all(now)
        return datagrams

    def on_timer(self, now: float) -> None:
        self._ready(self)

    def _set_rate(self) -> None:
        rate = min(self.settings.rate or math.inf, self._pace, self.monitor.governor.limit)
        if rate != self.scheduler.rate:
            self.scheduler.set_rate(rate)
            self._ready(self)

    def _send(self, out: OutgoingBatch, count: int, end: bool, now: float) -> None:
        scheduler = self.scheduler
        if scheduler.rate == math.inf and not scheduler.entries:
            self._emit(out, count, end, now)
            return
        uncoded = 0
        if out.live and self.settings.systematic:
            uncoded = min(max(out.batch.uncoded_waiting - out.uncoded_queued, 0), count)
            out.uncoded_queued += uncoded
        if uncoded:
            scheduler.push(out, uncoded, end and uncoded == count, True, now)
        if uncoded < count or not count:
            scheduler.push(out, count - uncoded, end, False, now)
        self._ready(self)

    def _emit(self, out: OutgoingBatch, count: int, end: bool, now: float) -> int:
        flags = (LIVE if out.live else 0) | (END if end else 0)
        if out.closed:
            flags |= CLOSED | ACK_ELICITING if out.asking else CLOSED
        sealer, ttl = self.outbound.sealer, out.deadline - now if out.live else 0.0
        size = sealer.data(out.batch, count, flags, ttl, self.settings.systematic, self._datagrams)
        self._grace.sent[out.live] += size
        out.gone += count
        if out.uncoded_queued:
            out.uncoded_queued = max(out.uncoded_queued - count, 0)
        if count:
            self._traffic.packets_sent += count
        else:
            self._traffic.control_sent += 1
        self._answerable += count or 1
        self._count_sent(size, count or 1)
        if out.asking:
            self._top_up.on_left(out, count, sealer.sequence - 1, end, now)
        return size

    def _drop(self, out: OutgoingBatch, count: int, reason: Drop, now: float) -> None:
        self._traffic.drops[reason] += count
        out.gone += count
        if out.asking:
            self._top_up.on_left(out, count, -1, False, now)

    def _count_sent(self, size: int, datagrams: int) -> None:
        self._traffic.bytes_sent += size
        self.monitor.sent_bytes += size + datagrams * PACKET_OVERHEAD
        self._ready(self)
