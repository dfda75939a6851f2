"""One direction of a tunnel, sending: datagrams leave at once, and blocks close in time for their repair."""

import math
from dataclasses import replace
from statistics import NormalDist

from relayd.coding.outer import BlockEncoder
from relayd.native.packets import Batch
from relayd.protocol.context import MEMORY_LIMIT, Context, Timed
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.forecast import Shortfall, ShortfallEstimator, predict
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import LIVE_TIMING
from relayd.protocol.wire.messages import TunnelNote
from relayd.protocol.wire.notes import PathFlag, PathState
from relayd.protocol.wire.options import NO_LIMIT
from relayd.protocol.wire.packets import FIELDS, MAX_BATCH_SIZE, payload_size
from relayd.protocol.wire.symbols import MAX_BLOCK_BATCHES, MAX_BLOCK_SYMBOLS, Shape, source_label, to_symbols

# Shares of --latency. A block stays open longer when links have one round, since a large batch needs less
# spare repair; with top-up, the time is better spent on rounds. After the deadline comes slack for timers.
_OPEN_FOR_ONE_ROUND, _OPEN_FOR_TOP_UP, _DEADLINE = 0.66, 0.22, 0.85
_TOP_UP_ROUND_TRIP = 0.3  # a link whose round trip is above this share of --latency has time for one round
_QUEUE_MARGIN = 1.2  # notes report the minimum recent queueing delay, so add 20%
_QUEUE_MEMORY = 0.7  # the share of that estimate which outlasts a note that reports less
_SOURCE_BATCHES = 32  # in a block, which leaves places for three times as many repair batches
# Symbols that the far end must have counted before its figure for lost rank may raise the model's, and before
# it replaces it. A few lucky batches must not switch repair off.
_SOME_EVIDENCE, _ENOUGH_EVIDENCE = 64, 512


class _Block:
    """Symbols that share a deadline. `depth` batches fill in turn; if `protected`, outer repair follows."""

    def __init__(self, size: int, depth: int, protected: bool, settings: SourceSettings, now: float) -> None:
        self.size, self.depth, self.protected, self.settings = size, depth, protected, settings
        self.opened = now
        self.closes = self.deadline = math.inf
        self.symbol_size = payload_size(settings.mtu, size, settings.field)
        batches = depth if depth > 1 or not protected else _SOURCE_BATCHES
        self.room = min(batches * size, MAX_BLOCK_SYMBOLS)
        self.symbols: list[bytes] = []
        self.batches: list[OutgoingBatch] = []

    def shape(self) -> Shape:
        return Shape(len(self.symbols), self.depth > 1, self.depth if self.depth > 1 else self.size)


class TunnelSource(Timed):
    def __init__(
        self,
        context: Context,
        traffic: Traffic,
        onward: Neighbour,
        flow: int,
        first: int,
        settings: SourceSettings,
    ) -> None:
        super().__init__()
        self.onward, self.settings = onward, settings
        self.datagrams = 0
        self.target = settings.target()
        self._context, self._traffic, self._flow, self._number = context, traffic, flow, first
        self._block: _Block | None = None
        self._path = PathState(flags=PathFlag.OPEN_LOOP)
        self._path_mtu, self._queue = NO_LIMIT, 0.0
        self._measured = ShortfallEstimator(memory=4096)
        self._expected = 0.0  # symbols that a block would get if only time closed it
        self._size, self._mtu = PAPER_BATCH_SIZE, settings.mtu

    def send(self, client: int, datagrams: list[bytes], now: float) -> None:
        if self._context.memory.used > MEMORY_LIMIT:
            self._traffic.drops[Drop.MEMORY] += len(datagrams)
            return
        self._traffic.datagrams_accepted += len(datagrams)
        if self._block and now >= self._block.closes:
            self.close(now)
        block = self._block or self._open(now)
        symbols, serial = [], self.datagrams
        for datagram in datagrams:
            symbols += to_symbols(datagram, client, serial & 0xFFFFFFFF, block.symbol_size)
            serial += 1
        self.datagrams = serial
        symbol_size = block.symbol_size
        while symbols:
            block = self._block or self._open(now, symbol_size)
            room = block.room - len(block.symbols)
            self._fill(block, symbols[:room], now)
            symbols = symbols[room:]

    def move_to(self, onward: Neighbour, now: float) -> None:
        self.close(now)
        self.onward = onward

    def on_note(self, note: TunnelNote, path: PathState) -> None:
        self._path, self._path_mtu = path, min(note.options.limits)
        self._queue = max(_QUEUE_MARGIN * path.queue, _QUEUE_MEMORY * self._queue)
        self.target = self.settings.target(path.hops)
        self._measured.add(note.symbols, note.lacking, note.lacking_squares)

    def on_timer(self, now: float) -> None:
        if self._block and now < self._block.closes:
            self._context.wake_by(self._block.closes, self)
        else:
            self.close(now)

    def close(self, now: float) -> None:
        block, self._block = self._block, None
        if block is None:
            return
        for out in block.batches:
            if not out.closed:
                out.batch.truncate()
                self.onward.recoder.on_close(out, now)
        if block.protected:
            self._send_repair(block, now)
        window = block.closes - block.opened
        expected = len(block.symbols) * window / min(max(now - block.opened, window / 8), window)
        self._expected += (expected - self._expected) / 4

    def _open(self, now: float, symbol_size: int = 0) -> _Block:
        """Start a block. `symbol_size` is what waiting symbols were cut to, which its packets must fit."""
        settings, control, path = self.settings, self.onward.control, self._path
        # Symbols that have already been cut keep the size that they were cut for.
        if not symbol_size:
            self._mtu = min(settings.mtu, self._path_mtu)
        if self._mtu != settings.mtu:
            settings = replace(settings, mtu=self._mtu)
        fixed = control.settings.budget is not None or bool(path.flags & PathFlag.FIXED)
        size = settings.batch_size or (PAPER_BATCH_SIZE if fixed else self._size_for_rate())
        if payload_size(settings.mtu, size, settings.field) < symbol_size:
            size = self._size
        self._size = size
        depth = max(
            min(self.onward.interleave_depth(LIVE_TIMING, now), int(self._expected) // size, _SOURCE_BATCHES),
            1,
        )
        protected = (fixed or bool(path.flags & PathFlag.CAPPED)) and not path.flags & PathFlag.RATE_LIMITED
        block = self._block = _Block(size, depth, protected, settings, now)
        top_up = not (protected or path.flags & PathFlag.OPEN_LOOP)
        top_up = top_up and path.slowest < _TOP_UP_ROUND_TRIP * settings.latency
        # Repair will wait in the same queues as everything else, so that time is not ours to spend.
        latency = max(settings.latency - self._queue, settings.latency / 3)
        block.deadline = now + _DEADLINE * latency
        block.closes = now + latency * (_OPEN_FOR_TOP_UP if top_up else _OPEN_FOR_ONE_ROUND)
        self._context.wake_by(block.closes, self)
        return block

    def _size_for_rate(self) -> int:
        """One batch should hold a block. It is no larger than that needs, to leave room for payload."""
        size = self._size
        if self._expected > 0.95 * size:
            return min(2 * size, MAX_BATCH_SIZE)
        return max(size // 2, PAPER_BATCH_SIZE) if self._expected < size / 3 else size

    def _fill(self, block: _Block, symbols: list[bytes], now: float) -> None:
        at = 0
        while at < len(symbols):
            filled = len(block.symbols)
            place = filled % block.depth if block.depth > 1 else filled // block.size
            if place == len(block.batches):
                block.batches.append(self._batch(block, source_label(place, block.protected), block.size))
            out = block.batches[place]
            part = symbols[at : at + (1 if block.depth > 1 else block.size - out.batch.rank)]
            out.batch.extend(part)
            block.symbols += part
            at += len(part)
            if out.batch.rank == block.size and block.depth == 1:
                self.onward.recoder.on_close(out, now)
            else:
                self.onward.recoder.on_rank(out, now)
        if len(block.symbols) == block.room:
            self.close(now)

    def _batch(self, block: _Block, label: int, size: int) -> OutgoingBatch:
        field = FIELDS.index(block.settings.field)
        batch = Batch(self._flow, self._number, label, size, field, self._context.memory)
        self._number += 1
        return OutgoingBatch(
            batch, LIVE_TIMING, block.deadline, max(block.size, PAPER_BATCH_SIZE), self.target
        )

    def _send_repair(self, block: _Block, now: float) -> None:
        """Where a link cannot spend what the target needs, the outer code makes up the rank it loses."""
        shape, settings = block.shape(), block.settings
        size = min(block.size, shape.symbols)
        shortfall = self._shortfall(size, settings)
        if shortfall.mean < (1 - settings.delivery) / 2 or not self.onward.control.may_repair(
            LIVE_TIMING, now
        ):
            return
        needed = shortfall.symbols_for(shape.symbols + 0.5, NormalDist().inv_cdf(max(settings.delivery, 0.5)))
        spare = min(
            needed - shape.symbols, (self.onward.control.settings.budget_cap - 1) * shape.symbols + size
        )
        width = max(map(len, block.symbols))
        listed = block.symbols
        if shape.dealt:
            listed = [symbol for place in range(shape.step) for symbol in listed[place :: shape.step]]
        encoder = BlockEncoder(b"".join([symbol.ljust(width, b"\0") for symbol in listed]), width)
        first = len(block.batches)
        for place in range(first, min(first + math.ceil(spare / size), MAX_BLOCK_BATCHES)):
            out = self._batch(block, shape.label(place), size)
            out.batch.extend(encoder.batch(out.batch.number, size))
            self.onward.recoder.on_close(out, now)

    def _shortfall(self, size: int, settings: SourceSettings) -> Shortfall:
        measured = self._measured.shortfall(size)
        if self._measured.symbols >= _ENOUGH_EVIDENCE:
            return measured
        rounded = min(1 << (size - 1).bit_length(), self._size)
        predicted = predict(
            self.onward.control.settings, self.onward.control.loss, settings.hops, rounded, settings.field
        )
        return max(measured, predicted) if self._measured.symbols >= _SOME_EVIDENCE else predicted
