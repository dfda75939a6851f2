"""The batches of one incoming flow: collects their packets, measures their rank, and says when each closes.

A batch *closes* when its first round is over: it is whole, or END came for it or for a later batch, or the
flow went quiet. Batches close in order, so the ENDs that a relay sends on are in order too. A closed batch
still takes late packets until it is *retired*.
"""

import math
from functools import partial

from relayd.native.packets import Arrival, Batch, Lane, Run
from relayd.protocol.context import MEMORY_LIMIT, MEMORY_TIGHT, MEMORY_TO_SPARE, Context, Timed
from relayd.protocol.fast_path import LEAST_PACKETS, LONGEST_LIFE
from relayd.protocol.link.receive_session import ReceiveSession
from relayd.protocol.recoding.incoming import Consumer, IncomingBatch
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import STRAGGLER_WAIT, Progress, pause_length, timing_of
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.packets import (
    ACK_ELICITING,
    CLOSED,
    END,
    FIELD_MASK,
    LIVE,
    NUMBERS,
    START_STEP,
    TTL_STEP,
)
from relayd.protocol.wire.reports import ENOUGH, batch_key

_SPAN = 4096  # batch numbers tracked at once
_LONGEST_GAP = 64  # batches lost in a row; more is an outage, unless the sender will top them all up
_LONGEST_WATCHED_GAP = 256  # the same for live batches that are repaired; 8 reports can name so many
_JOINED_AT_START = 32  # a flow first seen within this many batches of a start has lost the ones before
_NEWCOMER_SECONDS = 1.0  # a flow this young gets no memory when memory is tight
_MODEST_BATCHES = 64  # a flow that tracks no more than this may use memory up to the limit
_LEAST_PAUSE = 0.05  # seconds; what a gap between arrivals has beyond this is a pause
_LIFETIME_MEMORY = 0.97  # the share of a flow's lifetime that outlasts a batch which came with less
_ENTRY_BYTES = 256  # charged for each batch number that is tracked, since one packet can open many


class Collector(Timed):
    def __init__(
        self, context: Context, traffic: Traffic, consumer: Consumer, first: Arrival, now: float
    ) -> None:
        super().__init__()
        self.heard = self._born = now
        # Over the batches counted: their symbols, the rank that they lacked, and the sum of its squares.
        self.symbols = self.lacking = self.lacking_squares = 0
        self._context, self._traffic, self._consumer = context, traffic, consumer
        self._timing, self._field = timing_of(first.flags, first.ttl), first.flags & FIELD_MASK
        self._largest = self._last_size = first.size
        self._batches: dict[int, IncomingBatch] = {}
        self._gap, self._gap_samples = self._timing.first_gap(first.data_packets), 0  # between arrivals
        self._sender_tops_up = self._timing.elastic  # going by its latest round
        self.lifetime = 0.0  # seconds that live batches have lately had left when they came
        self._watched_until = -math.inf
        self._silence = 0.0  # seconds in all, of the flow's pauses
        self._floor = self.oldest_open = 0  # the oldest batch kept, and the oldest still open
        self._top = 0  # one past the newest
        self._ended = -1  # the newest batch whose END has come
        self._lane: Lane | None = None  # for the newest batch
        self._rolls_until = -math.inf  # while that lane closes batches, they need no timers of their own
        self._was_watched = False  # the last batch that closed
        self._start(first.number)

    @property
    def pause_length(self) -> float:
        """A silence this long is a pause, and no mere run of losses."""
        return pause_length(self._gap)

    def absorb(self, arrival: Arrival, session: ReceiveSession, now: float) -> None:
        if self._lane:
            self._close_lane()
        batch = self._absorb(arrival, session, now)
        # A file that comes in bursts is cheaper on the slow path, which takes a burst whole.
        if arrival.flags & LIVE or arrival.data_packets < LEAST_PACKETS:
            if self.oldest_open < self._top:
                self._open_lane(self._batches[self._top - 1], session, now)
            elif batch and batch.rank == batch.size and batch.number == (self._top - 1) % NUMBERS:
                self._open_rolling_lane(batch, session, now)

    def _absorb(self, arrival: Arrival, session: ReceiveSession, now: float) -> Batch | None:
        number = self._top + difference(arrival.number, self._top, NUMBERS)
        incoming = self._batches.get(number)
        batch = incoming.batch if incoming else None
        if self._floor - START_STEP < number < self._floor or (incoming and incoming.rank and batch is None):
            self._on_finished(arrival, number, session, now)
            return None
        if now > self.heard:
            self._on_heard(1, now)
        if batch is None and not self._has_room(now):
            self._traffic.drops[Drop.MEMORY] += arrival.data_packets
            self._context.wake_by(now + STRAGGLER_WAIT, self)
            return None
        live = arrival.flags & LIVE
        if live and batch is None:
            self.lifetime = max(arrival.ttl, _LIFETIME_MEMORY * self.lifetime)
        if incoming is None:
            skipped, incoming = self._top, self._open(number, arrival.ttl, now)
            if live and (arrival.flags & ACK_ELICITING or now < self._watched_until):
                for each in range(max(skipped, self._floor), number):
                    self._watch(self._batches[each], arrival.flow, session, now)
        incoming.set_deadline(self._timing, arrival.ttl, now)
        batch = incoming.batch = batch or self._new_batch(arrival)
        incoming.flags = arrival.flags
        size, gained = batch.size, self._eliminate(incoming, batch, arrival, session)
        if arrival.flags & CLOSED:
            self._on_round(incoming, arrival, session, now)
        asks = arrival.flags & ACK_ELICITING
        if live and (asks or incoming.watched):
            key = self._watch(incoming, arrival.flow, session, now)
            # The packet that ends a round may be lost, so any repair is answered too.
            if asks and (arrival.flags & END or (arrival.flags & CLOSED and batch.rank > batch.uncoded)):
                session.answer(key, batch.width, now)
        was_closed = incoming.closed
        self._close_due(now)
        shrank = live and not was_closed and size > batch.size == batch.rank  # and is whole by that
        if (gained or shrank) and was_closed == incoming.closed:
            self._consumer.on_rank(incoming, batch, self._largest, now)
        if was_closed and incoming.rank == batch.size:
            self._count(incoming)
        self._retire_due(now)
        return batch

    def unfinished_before(self, number: int) -> IncomingBatch | None:
        """The last batch before that one which is not whole."""
        for earlier in range(number - 1, max(self._floor, number - _LONGEST_GAP) - 1, -1):
            incoming = self._batches.get(earlier)
            if incoming and (incoming.rank < incoming.batch.size if incoming.batch else not incoming.rank):
                return incoming
        return None

    def on_timer(self, now: float) -> None:
        if now < self._rolls_until:
            self._context.wake_by(self._rolls_until, self)
        else:
            if self._rolls_until > -math.inf:
                self._close_lane()
            self._close_due(now)
        self._retire_due(now)

    def flush(self, now: float) -> None:
        """Close and retire everything."""
        self._close_lane()
        while self.oldest_open < self._top:
            self._close(self._batches[self.oldest_open], now)
        while self._floor < self._top:
            self._retire()

    def discard(self) -> None:
        """Let go of everything, and send nothing on."""
        self._close_lane()
        self._context.memory.used -= len(self._batches) * _ENTRY_BYTES
        self._batches.clear()
        self._floor = self.oldest_open = self._top

    # The fast path

    def _open_lane(self, incoming: IncomingBatch, session: ReceiveSession, now: float) -> None:
        batch, flags = incoming.batch, incoming.flags
        if batch is None or batch.size - batch.rank < LEAST_PACKETS or (flags & LIVE and flags & CLOSED):
            return
        lane = session.lane_for(batch, flags, min(incoming.deadline, now + LONGEST_LIFE), now)
        if lane and self._consumer.direct(lane, incoming, self._gap * (batch.size - batch.rank), now):
            self._use(
                lane, incoming.number == self.oldest_open and self._consumer.roll(lane, now), session, now
            )

    def _open_rolling_lane(self, whole: Batch, session: ReceiveSession, now: float) -> None:
        """For the batches after that one."""
        lane = session.lane_for(whole, 0, now, now)
        if lane and self._consumer.roll(lane, now):
            self._use(lane, True, session, now)

    def _use(self, lane: Lane, rolls: bool, session: ReceiveSession, now: float) -> None:
        self._lane = self._context.fast_path.open(lane, partial(self._on_run, session))
        if rolls and self._lane:
            self._rolls_until = lane.until
            self._context.cancel(self)
            self.on_timer(now)

    def _close_lane(self) -> None:
        self._context.fast_path.close(self._lane)
        self._lane, self._rolls_until = None, -math.inf

    def _on_run(self, session: ReceiveSession, run: Run, now: float) -> None:
        batch, at = run.batch, max(run.times[-1], self.heard)
        self._traffic.packets_received += len(run.times) - run.marks
        self._traffic.control_received += run.marks
        self._traffic.bytes_received += sum(run.received)
        self._on_heard(len(run.times), at)
        incoming = self._batches[self._top - 1] if self.oldest_open < self._top else self._on_begun(run)
        incoming.rank = batch.rank
        if incoming.watched:
            self._watch(incoming, batch.flow, session, at)
        elif incoming.top_up_expected:
            due = self._timing.report_by(False, now)
            session.report_rank(batch_key(batch.flow, batch.number), batch.rank, due)
        session.on_run(run, now)
        self._consumer.on_run(incoming, run, self._largest, now)
        if run.closes:
            self._close(incoming, now)
            self._retire_due(now)

    def _on_begun(self, run: Run) -> IncomingBatch:
        """A lane has gone on to the next batch."""
        at = run.times[0]
        incoming = self._open(self._top, run.lifetime, at)
        incoming.set_deadline(self._timing, run.lifetime, at)
        incoming.batch, incoming.watched = run.batch, self._was_watched
        incoming.flags = LIVE | self._field | (ACK_ELICITING if incoming.watched else 0)
        self._largest = max(run.batch.size, self._largest)
        return incoming

    # A packet arrives

    def _on_heard(self, arrivals: int, now: float) -> None:
        interval, self.heard = (now - self.heard) / arrivals, now
        self._gap_samples += 1
        self._gap = self._timing.next_gap(self._gap, interval, self._gap_samples)
        self._silence += arrivals * max(interval - _LEAST_PAUSE, 0)

    def _on_finished(self, arrival: Arrival, number: int, session: ReceiveSession, now: float) -> None:
        """Packets came for a batch that is whole or retired."""
        recent = number >= self._floor - _SPAN
        self._traffic.drops[Drop.DEPENDENT if recent else Drop.LATE] += arrival.data_packets
        if arrival.flags & ACK_ELICITING:
            self._report(arrival, ENOUGH, session, now)
        if arrival.flags & END and self._ended < number < self._floor:
            self._ended = number

    def _new_batch(self, arrival: Arrival) -> Batch:
        if arrival.size > self._largest:
            self._largest = arrival.size
        memory = self._context.memory
        return Batch(arrival.flow, arrival.number, arrival.label, arrival.size, self._field, memory)

    def _eliminate(
        self, incoming: IncomingBatch, batch: Batch, arrival: Arrival, session: ReceiveSession
    ) -> int:
        """Run Gaussian elimination on the new packets, and return the rank gained."""
        refused = batch.absorb(arrival.packets, not session.keyed)
        gained, incoming.rank = batch.rank - incoming.rank, batch.rank
        if gained < arrival.data_packets:
            self._traffic.drops[Drop.MALFORMED] += refused
            self._traffic.drops[Drop.DEPENDENT] += max(arrival.data_packets - gained - refused, 0)
        return gained

    def _on_round(
        self, incoming: IncomingBatch, arrival: Arrival, session: ReceiveSession, now: float
    ) -> None:
        incoming.closed_upstream = True
        incoming.top_up_expected = self._sender_tops_up = bool(arrival.flags & ACK_ELICITING)
        incoming.finished = bool(arrival.flags & END) and not incoming.top_up_expected
        if incoming.top_up_expected and not arrival.flags & LIVE:
            self._report(arrival, incoming.rank, session, now)
        if arrival.flags & END and incoming.number > self._ended:
            self._ended = incoming.number

    def _report(self, arrival: Arrival, rank: int, session: ReceiveSession, now: float) -> None:
        due = self._timing.report_by(bool(arrival.flags & END), now)
        session.report_rank(batch_key(arrival.flow, arrival.number), rank, due)

    def _watch(self, incoming: IncomingBatch, flow: int, session: ReceiveSession, now: float) -> int:
        """Returns the batch's name in reports."""
        incoming.watched, self._watched_until = True, max(incoming.deadline, self._watched_until)
        whole = incoming.batch is not None and incoming.rank == incoming.batch.size
        key = batch_key(flow, incoming.number % NUMBERS)
        session.watch.on_rank(key, ENOUGH if whole else incoming.rank, incoming.deadline, self.lifetime, now)
        return key

    # Opening

    def _start(self, number: int) -> None:
        if number % START_STEP < _JOINED_AT_START:
            number -= number % START_STEP
        self._floor = self.oldest_open = self._top = number
        self._ended = number - 1

    def _open(self, number: int, ttl: float, now: float) -> IncomingBatch:
        longest_gap = _LONGEST_WATCHED_GAP if now < self._watched_until else _LONGEST_GAP
        if self._timing.elastic and self._sender_tops_up:
            longest_gap = _SPAN // 2
        if not 0 <= number - self._top <= longest_gap:  # an outage, or the source started again
            self.flush(now)
            if 0 < number - self._top < START_STEP:
                self._traffic.ranks[0] += number - self._top
                self._floor = self.oldest_open = self._top = number
            else:
                self._start(number)
        deadline = self._timing.deadline(ttl, now)
        for fresh in range(self._top, number + 1):
            incoming = self._batches[fresh] = IncomingBatch(fresh, deadline, self._silence)
        self._context.memory.used += (number + 1 - self._top) * _ENTRY_BYTES
        self._top = number + 1
        while self._top - self._floor > _SPAN:
            if self._floor == self.oldest_open:
                self._close(self._batches[self._floor], now)
            self._retire()
        return incoming

    def _has_room(self, now: float) -> bool:
        """When memory is tight, it goes to established flows, and among them to those that hold the least."""
        used = self._context.memory.used
        if used < MEMORY_TIGHT:
            return True
        modest = self._top - self._floor <= _MODEST_BATCHES
        limit = MEMORY_LIMIT if modest else (MEMORY_TIGHT + MEMORY_LIMIT) // 2
        return used < limit and now - self._born > _NEWCOMER_SECONDS and self.symbols > self.lacking

    # Closing

    def _close_due(self, now: float) -> None:
        while self.oldest_open < self._top:
            incoming = self._batches[self.oldest_open]
            if incoming.batch is None or incoming.rank < incoming.batch.size:
                due = self._closing_time(incoming, now)
                if due > now:
                    self._context.wake_by(due, self)
                    return
            self._close(incoming, now)

    def _closing_time(self, incoming: IncomingBatch, now: float) -> float:
        if incoming.number > self._ended:
            due = self._timing.closing_time(
                incoming.deadline, incoming.closed_upstream, self.heard, self._gap
            )
            if due > now:
                return due
        expected = incoming.top_up_expected if incoming.closed_upstream else self._sender_tops_up
        if self._consumer.waits_for_top_up(incoming, expected, now):
            # Its time to live was rounded down, so a last round may come that much after the deadline.
            return self._timing.top_up_end(incoming.deadline) + TTL_STEP * incoming.lifetime
        return now

    def _close(self, incoming: IncomingBatch, now: float) -> None:
        incoming.closed = True
        self.oldest_open += 1
        self._was_watched = incoming.watched
        if self._lane and self.oldest_open == self._top and self._rolls_until == -math.inf:
            self._close_lane()
        batch = incoming.batch
        if not incoming.closed_upstream:  # its whole round was lost, and may be topped up like the others
            incoming.top_up_expected = self._sender_tops_up
        self._consumer.on_close(incoming, self._largest, now)
        if not incoming.top_up_expected or (batch and incoming.rank == batch.size):
            self._count(incoming)

    def _count(self, incoming: IncomingBatch) -> None:
        """Record the batch's final rank in the statistics, and let go of it if it is whole."""
        batch = incoming.batch
        if batch and (incoming.closed_upstream or incoming.rank == batch.size):
            self._last_size = batch.size
        if batch and incoming.rank == batch.size:
            incoming.batch = incoming.out = None
        if not incoming.counted:
            incoming.counted = True
            lacking = max(self._last_size - incoming.rank, 0)
            self._traffic.ranks[incoming.rank] += 1
            self.symbols += incoming.rank + lacking
            self.lacking += lacking
            self.lacking_squares += lacking * lacking

    # Retiring

    def _retire_due(self, now: float) -> None:
        while self._floor < self.oldest_open:
            incoming = self._batches[self._floor]
            if (incoming.batch or not incoming.rank) and self._context.memory.used <= MEMORY_TIGHT:
                overdue = self.heard - incoming.deadline - (self._silence - incoming.silence_before)
                spare = self._context.memory.used < MEMORY_TO_SPARE
                progress = Progress(self._ended - incoming.number, incoming.top_up_expected, overdue, spare)
                due = self._timing.retiring_time(incoming.deadline, progress, self.heard, self._gap)
                if due > now:
                    self._context.wake_by(due, self)
                    return
            self._retire()
        if self._floor == self._top and not self._lane:
            self._context.cancel(self)

    def _retire(self) -> None:
        incoming = self._batches.pop(self._floor)
        self._floor += 1
        self._context.memory.used -= _ENTRY_BYTES
        if not incoming.counted:
            self._count(incoming)
