"""The batches of one incoming flow: collects their packets, and decides when each has ended.

A batch *closes* when its first round is over: it is whole, or an end signal came for it or for a later batch,
or the flow went quiet. Batches close in order, so the end signals that a relay sends on are in order too.
A closed batch still takes late rank until it is *retired*.
"""

import math
from typing import Protocol

from relayd.native.packets import Batch
from relayd.protocol.context import MEMORY_LIMIT, MEMORY_TIGHT, Context, Timed
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.receive_session import ReceiveSession, Run
from relayd.protocol.recoding.top_up import FILE_PATIENCE, FILE_REPORT_DELAY
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire.packets import ACK_ELICITING, CLOSED, END, FIELD_MASK, LIVE, NUMBERS, START_STEP
from relayd.protocol.wire.reports import ENOUGH

_SPAN = 4096  # batch numbers tracked at once
_LONGEST_GAP = 64  # batches lost in a row; more is an outage, which says nothing about the ranks to come
_JOINED_AT_START = 32
_LINGER = 0.25  # seconds that a batch which is not whole waits for stragglers
_LINGER_BATCHES = 8  # or, for a file with no top-up, this many later batches
_NEWCOMER_SECONDS = 1.0
_FILE_QUIET = 0.05, 30.0  # the least and the most that a file's open batch waits for its next packet
QUIET_GAPS = 24  # between those, it waits as long as this many packets take, which outlasts a burst of losses
_SLOW_GAP = 0.125
_ENTRY_BYTES = 256  # charged for each batch number that is tracked: one packet can open many
_SECOND_LOOK = 0.001
_LIVE_QUIET = 0.002
_LIVE_REPORT_DELAY = 0.001


class IncomingBatch:
    __slots__ = ("batch", "closed", "counted", "deadline", "more", "number", "out", "rank", "sealed", "taken")

    def __init__(self, number: int, deadline: float) -> None:
        self.number = number  # unwrapped
        self.deadline = deadline
        self.batch: Batch | None = None  # None before its first packet, and again once it is whole
        self.rank = 0
        self.sealed = self.closed = self.counted = False
        self.more = False  # the sender may top it up
        self.out: OutgoingBatch | None = None  # a relay's
        self.taken = 0  # a sink's: rows given to its decoder


class Consumer(Protocol):
    def patient(self, incoming: IncomingBatch, now: float) -> bool:
        """Whether to wait for top-ups before closing."""

    def on_rank(self, incoming: IncomingBatch, batch: Batch, now: float) -> None: ...
    def on_close(self, incoming: IncomingBatch, now: float) -> None: ...


class Collector(Timed):
    def __init__(self, context: Context, traffic: Traffic, consumer: Consumer, run: Run, now: float) -> None:
        super().__init__()
        _, number, flags, size, _, _, count, _ = run
        self.live = bool(flags & LIVE)
        self.field = flags & FIELD_MASK
        self.size = size  # the largest seen
        self.heard = self._born = now
        self.symbols = self.lacking = self.lacking_squares = 0  # over the batches counted
        self._context, self._traffic, self._consumer = context, traffic, consumer
        self._batches: dict[int, IncomingBatch] = {}
        # Between arrivals. A file's first packet may come alone because its link is very slow.
        self._gap, self._gaps_seen = (0.01 if self.live or count > 1 else _SLOW_GAP), 0
        self._last_size = size
        self._asking = False
        self._doubted = -math.inf  # `heard`, when the timer last fired
        self._start(number)

    def _start(self, number: int) -> None:
        if number % START_STEP < _JOINED_AT_START:
            number -= number % START_STEP
        self._floor = self.unclosed = self._top = number  # oldest kept, oldest open, and one past the newest
        self._ended = number - 1  # the newest batch with an end signal

    def absorb(self, run: Run, source: ReceiveSession, now: float) -> None:
        flow, wire_number, flags, size, ttl, label, count, packets = run
        number = self._top + (wire_number - self._top + NUMBERS // 2) % NUMBERS - NUMBERS // 2
        drops = self._traffic.drops
        incoming = self._batches.get(number)
        batch = incoming.batch if incoming else None
        retired = self._floor - START_STEP < number < self._floor
        if retired or (incoming and incoming.rank and batch is None):
            drops[Drop.DEPENDENT if incoming or number >= self._floor - _SPAN else Drop.LATE] += count
            if flags & ACK_ELICITING:
                source.report_rank(flow << 24 | wire_number, ENOUGH, self._report_by(flags, now))
            if flags & END and incoming is None and number > self._ended:
                self._ended = number
            return
        if now > self.heard:
            if self._gaps_seen < 8 and not self.live:
                self._gaps_seen += 1
                self._gap += (now - self.heard - self._gap) / self._gaps_seen
            else:
                self._gap += (min(now - self.heard, 8 * self._gap + 0.005) - self._gap) / 8
            self.heard = now
        if batch is None and not self._has_room(now):
            drops[Drop.MEMORY] += count
            self._context.wake_by(now + _LINGER, self)
            return
        incoming = incoming or self._open(number, ttl, now)
        if batch is None:
            batch = incoming.batch = Batch(flow, wire_number, label, size, self.field, self._context.memory)
            if size > self.size:
                self.size = size
            if self.live:
                incoming.deadline = now + ttl
        refused = batch.absorb(packets, source.enveloped)
        rank = batch.rank
        gained, incoming.rank = rank - incoming.rank, rank
        if gained < count:
            drops[Drop.MALFORMED] += refused
            drops[Drop.DEPENDENT] += max(count - gained - refused, 0)
        if flags & CLOSED:
            incoming.sealed = True
            incoming.more = self._asking = bool(flags & ACK_ELICITING)
            if incoming.more:
                source.report_rank(flow << 24 | wire_number, rank, self._report_by(flags, now))
            if flags & END and number > self._ended:
                self._ended = number
        was_closed = incoming.closed
        if not self.live:
            incoming.deadline = now + FILE_PATIENCE
        self._close_due(now)
        if gained and was_closed == incoming.closed:
            self._consumer.on_rank(incoming, batch, now)
        if was_closed and rank == batch.size:
            self._count(incoming)
        self._retire_due(now)

    def on_timer(self, now: float) -> None:
        # The silence may be our own, spent decoding or waiting for the CPU. Let the socket be read first.
        if not self.live and self._doubted != self.heard:
            self._doubted = self.heard
            self._context.wake_by(now + _SECOND_LOOK, self)
            return
        self._close_due(now)
        self._retire_due(now)

    def flush(self, now: float) -> None:
        """Close and retire everything."""
        while self.unclosed < self._top:
            self._close(self._batches[self.unclosed], now)
        while self._floor < self._top:
            self._retire()

    def discard(self) -> None:
        """Let go of everything, and send nothing on."""
        self._context.memory.used -= len(self._batches) * _ENTRY_BYTES
        self._batches.clear()
        self._floor = self.unclosed = self._top

    def _open(self, number: int, ttl: float, now: float) -> IncomingBatch:
        if not 0 <= number - self._top <= _LONGEST_GAP:  # an outage, or the source started again
            self.flush(now)
            if 0 < number - self._top < START_STEP:
                self._traffic.ranks[0] += number - self._top
                self._floor = self.unclosed = self._top = number
            else:
                self._start(number)
        deadline = now + (ttl if self.live else FILE_PATIENCE)
        for fresh in range(self._top, number + 1):
            incoming = self._batches[fresh] = IncomingBatch(fresh, deadline)
        self._context.memory.used += (number + 1 - self._top) * _ENTRY_BYTES
        self._top = number + 1
        while self._top - self._floor > _SPAN:
            if self._floor == self.unclosed:
                self._close(self._batches[self._floor], now)
            self._retire()
        return incoming

    def _has_room(self, now: float) -> bool:
        """Memory is for settled flows first, and among them for those that hold the least."""
        used = self._context.memory.used
        if used < MEMORY_TIGHT:
            return True
        modest = self._top - self._floor <= 64
        limit = MEMORY_LIMIT if modest else (MEMORY_TIGHT + MEMORY_LIMIT) // 2
        return used < limit and now - self._born > _NEWCOMER_SECONDS and self.symbols > self.lacking

    def _report_by(self, flags: int, now: float) -> float:
        if not self.live:
            return now + FILE_REPORT_DELAY
        return now if flags & END else now + _LIVE_REPORT_DELAY

    def _close_due(self, now: float) -> None:
        while self.unclosed < self._top:
            incoming = self._batches[self.unclosed]
            batch = incoming.batch
            if batch is None or incoming.rank < batch.size:
                due = self._closing_time(incoming, now)
                more = incoming.more if incoming.sealed else self._asking
                if due <= now and more and self._consumer.patient(incoming, now):
                    due = incoming.deadline if self.live else incoming.deadline - FILE_PATIENCE + _LINGER
                if due > now:
                    self._context.wake_by(due, self)
                    return
            self._close(incoming, now)

    def _closing_time(self, incoming: IncomingBatch, now: float) -> float:
        if incoming.number <= self._ended:
            return now
        if not self.live:
            return self.heard + self.file_quiet
        if not incoming.sealed:
            return incoming.deadline
        quiet = max(min(4 * self._gap, (incoming.deadline - self.heard) / 4), _LIVE_QUIET)
        return min(self.heard + quiet, max(incoming.deadline, self.heard + _LIVE_QUIET))

    @property
    def file_quiet(self) -> float:
        """A silence this long is a pause in a file, and no mere run of losses."""
        least, most = _FILE_QUIET
        return min(max(QUIET_GAPS * self._gap, least), most)

    def _close(self, incoming: IncomingBatch, now: float) -> None:
        incoming.closed = True
        self.unclosed += 1
        batch = incoming.batch
        if not incoming.sealed:  # its whole round was lost: it may be topped up like its neighbours
            incoming.more = self._asking
        self._consumer.on_close(incoming, now)
        if not incoming.more or (batch and incoming.rank == batch.size):
            self._count(incoming)

    def _count(self, incoming: IncomingBatch) -> None:
        """Record the batch's final rank, and let go of it if it is whole."""
        batch = incoming.batch
        if batch and (incoming.sealed or incoming.rank == batch.size):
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

    def _retire_due(self, now: float) -> None:
        while self._floor < self.unclosed:
            incoming = self._batches[self._floor]
            if incoming.batch or not incoming.rank:
                due = self._retiring_time(incoming)
                if due > now:
                    self._context.wake_by(due, self)
                    return
            self._retire()

    def _retiring_time(self, incoming: IncomingBatch) -> float:
        if self._context.memory.used > MEMORY_TIGHT:
            return -math.inf
        if self.live:
            return incoming.deadline + _LINGER
        if incoming.number > self._ended:  # it was closed on silence, and its round may yet go on
            return self.heard + FILE_PATIENCE + self.file_quiet
        if incoming.more:
            return incoming.deadline + self.file_quiet
        if self._ended - incoming.number >= _LINGER_BATCHES:
            return -math.inf
        return incoming.deadline - FILE_PATIENCE + max(_LINGER, self.file_quiet)

    def _retire(self) -> None:
        incoming = self._batches.pop(self._floor)
        self._floor += 1
        self._context.memory.used -= _ENTRY_BYTES
        if not incoming.counted:
            self._count(incoming)
