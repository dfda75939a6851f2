"""One direction of a tunnel, sending: datagrams leave at once, and blocks close in time for their repair."""

import math
from dataclasses import replace
from statistics import NormalDist

from relayd.coding.outer import BlockEncoder
from relayd.native.packets import Batch
from relayd.protocol.context import MEMORY_LIMIT, Context, Timed
from relayd.protocol.link.outgoing import PACKET_HEADERS, OutgoingBatch
from relayd.protocol.recoding.forecast import Shortfall, ShortfallEstimator, predict
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.recoding.outlook import rounded
from relayd.protocol.settings import DEFAULT_LATENCY, PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import LIVE_TIMING
from relayd.protocol.tunnel.batching import Batching, Choice, Path, latency_for
from relayd.protocol.tunnel.delivery import DeliveryWatch
from relayd.protocol.wire.messages import TunnelNote
from relayd.protocol.wire.notes import PathFlag, PathState
from relayd.protocol.wire.options import NO_LIMIT, Hop
from relayd.protocol.wire.packets import FIELDS, MAX_BATCH_SIZE, payload_size, whole_ttl
from relayd.protocol.wire.symbols import (
    MAX_BLOCK_BATCHES,
    MAX_BLOCK_SYMBOLS,
    MOST_FOLLOWS,
    MOST_HEAD,
    Shape,
    source_label,
    to_symbols,
)

# Shares of --latency. A batch's lifetime leaves room for the far end's grace, and for the hosts' own delays.
# Under a fixed budget nothing is asked again, so a block stays open for most of it.
_LIFETIME, _OPEN_WITH_FIXED_BUDGET = 0.93, 0.66
_CHOICE_INTERVAL = 0.5  # seconds between choices of how long batches stay open; one takes a few milliseconds
_CLIENTS = 4096  # whose last datagram is remembered, and so waited for
_QUEUE_MARGIN = 1.2  # notes report the minimum recent queueing delay, so add 20%
_SOURCE_BATCHES = 32  # in a block, which leaves places for three times as many repair batches
# Symbols that the far end must have counted before its figure for lost rank may raise the model's, and before
# it replaces it. A few lucky batches must not switch repair off.
_SOME_EVIDENCE, _ENOUGH_EVIDENCE = 64, 512


class _Block:
    """Symbols that share a deadline. `depth` batches fill in turn; if `protected`, outer repair follows."""

    def __init__(self, size: int, depth: int, protected: bool, settings: SourceSettings, now: float) -> None:
        self.size, self.depth, self.protected, self.settings = size, depth, protected, settings
        self.opened = now
        self.last_from = self.closes = self.deadline = math.inf  # a datagram after the first closes it
        self.symbol_size = payload_size(
            settings.mtu, max(size, settings.batch_size or PAPER_BATCH_SIZE), settings.field
        )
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
        self._far_end_orders = False
        self._path = PathState(flags=PathFlag.OPEN_LOOP)
        self._path_mtu, self._queue = NO_LIMIT, 0.0
        self._measured = ShortfallEstimator(memory=4096)
        self._expected = 0.0  # symbols that a block would get if only time closed it
        self._size, self._mtu = PAPER_BATCH_SIZE, settings.mtu
        self._hops: tuple[Hop, ...] = ()  # as notes describe them
        self._batching, self._choice = Batching(), Choice(0, 0, PAPER_BATCH_SIZE)
        self._chosen_at, self._chosen_from = -math.inf, 0
        self._longest = 0  # of the datagrams since that choice which need not be cut up
        self._auto_latency, self._delivery = DEFAULT_LATENCY, DeliveryWatch()
        self._last_serials: dict[int, int] = {}  # by client, if the far end keeps each client's order

    @property
    def latency(self) -> float:
        return self.settings.latency or self._auto_latency

    def send(self, client: int, datagrams: list[bytes], now: float) -> None:
        if self._context.memory.used > MEMORY_LIMIT:
            self._traffic.drops[Drop.MEMORY] += len(datagrams)
            return
        self._traffic.datagrams_accepted += len(datagrams)
        if self._block and now >= self._block.closes:
            self.close(now)
        block = self._block or self._open(now)
        symbols, serial, symbol_size = [], self.datagrams, block.symbol_size
        follows, uncut = self._follows(client, len(datagrams)), self._uncut
        for datagram in datagrams:
            symbols += to_symbols(datagram, client, serial & 0xFFFFFFFF, symbol_size, follows)
            serial, follows = serial + 1, 1
            if self._longest < len(datagram) <= uncut:
                self._longest = len(datagram)
        self.datagrams = serial
        self._batching.on_symbols(len(symbols), now)
        while symbols:
            block = self._block or self._open(now, symbol_size)
            room = block.room - len(block.symbols)
            self._fill(block, symbols[:room], now)
            symbols = symbols[room:]

    def move_to(self, onward: Neighbour, now: float) -> None:
        self.close(now)
        self.onward = onward

    def on_note(self, note: TunnelNote, path: PathState, hops: tuple[Hop, ...], now: float) -> None:
        self._hops, self._far_end_orders = hops, note.options.sink is not None
        self._queue = _QUEUE_MARGIN * min(path.queue, self._path.queue)  # one that has lasted for two notes
        self._path, self._path_mtu = path, min(note.options.limits)
        if path.flags & (PathFlag.RATE_LIMITED | PathFlag.CAPPED):
            self._batching.on_full_link(now)
        self.target = self.settings.target(path.hops)
        self._measured.add(note.symbols, note.lacking, note.lacking_squares)
        needs = rounded(latency_for(self._path_ahead(now), self._batching.mean_gap) / _LIFETIME, 4)
        if self.onward.control.reporting:
            self._auto_latency = needs
        # Release 0.1.0 tells only of the rank that it lacked, which is no more than the datagrams.
        lost = note.options.sink.lost if note.options.sink else note.lacking
        self._delivery.on_note(self.datagrams, lost, path.flags, self.settings, needs, now)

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
        window = max(block.closes - block.opened, 1e-6)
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
        # Repair will wait in the same queues as everything else, so that time is not ours to spend.
        latency = max(self.latency - self._queue, self.latency / 3)
        lifetime = whole_ttl(_LIFETIME * latency)
        if not fixed:
            self._choose(settings, lifetime, now)
        size = settings.batch_size or (PAPER_BATCH_SIZE if fixed else self._choice.size)
        if payload_size(settings.mtu, size, settings.field) < symbol_size:
            size = self._size
        self._size = size
        deepest = min(int(self._expected) // size, _SOURCE_BATCHES)
        depth = max(min(self.onward.interleave_depth(LIVE_TIMING, now), deepest), 1)
        protected = fixed and not path.flags & PathFlag.RATE_LIMITED
        block = self._block = _Block(size, depth, protected, settings, now)
        block.deadline = now + lifetime
        if fixed:
            block.closes = now + _OPEN_WITH_FIXED_BUDGET * latency
        else:
            block.last_from = now + self._choice.last_from
            block.closes = now + min(self._choice.closes, lifetime)
        self._context.wake_by(block.closes, self)
        return block

    def _follows(self, client: int, count: int) -> int:
        """How far back the client's last datagram is, as its next `count` are about to be sent."""
        serials = self._last_serials
        distance = self.datagrams - serials.pop(client, -MOST_FOLLOWS - 1)
        serials[client] = self.datagrams + count - 1
        if len(serials) > _CLIENTS:
            del serials[next(iter(serials))]
        if not self._far_end_orders or self.settings.unordered:
            return 1
        return distance if distance <= MOST_FOLLOWS else 0

    @property
    def _uncut(self) -> int:
        """The longest datagram that the smallest batch carries in one symbol."""
        return payload_size(self._mtu, PAPER_BATCH_SIZE, self.settings.field) - MOST_HEAD

    def _path_ahead(self, now: float) -> tuple[Hop, ...]:
        """Until a note has come, the path has `--hops` links that are like the first."""
        first = self.onward.live_budget.as_hop(now)
        return (first, *self._hops[1:]) if self._hops else (first,) * self.settings.hops

    def _choose(self, settings: SourceSettings, lifetime: float, now: float) -> None:
        samples = self._batching.samples
        if now - self._chosen_at < _CHOICE_INTERVAL and samples < 4 * self._chosen_from:
            return
        self._chosen_at, self._chosen_from = now, max(samples, 1)
        hops = self._path_ahead(now)
        room = payload_size(settings.mtu, 0, settings.field) - MOST_HEAD - self._longest
        most = max(min(room * 8 // (settings.field - 1).bit_length(), MAX_BATCH_SIZE), PAPER_BATCH_SIZE)
        width, self._longest = (self._longest or self._uncut) + PACKET_HEADERS, 0
        self._choice = self._batching.choose(
            Path(hops, lifetime, width, settings.batch_size or most, self.target), now
        )

    def _fill(self, block: _Block, symbols: list[bytes], now: float) -> None:
        at, last = 0, now >= block.last_from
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
            elif not last:
                self.onward.recoder.on_rank(out, now)
        if last or len(block.symbols) == block.room:
            self.close(now)

    def _batch(self, block: _Block, label: int, size: int) -> OutgoingBatch:
        field = FIELDS.index(block.settings.field)
        batch = Batch(self._flow, self._number, label, size, field, self._context.memory)
        self._number += 1
        return OutgoingBatch(
            batch, LIVE_TIMING, block.deadline, max(block.size, PAPER_BATCH_SIZE), self.target, self._hops[1:]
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
        modelled = min(1 << (size - 1).bit_length(), self._size)
        predicted = predict(
            self.onward.control.settings, self.onward.control.loss, settings.hops, modelled, settings.field
        )
        return max(measured, predicted) if self._measured.symbols >= _SOME_EVIDENCE else predicted
