"""One direction of a tunnel, sending: datagrams leave at once, and blocks close in time for their repair."""

from dataclasses import replace
from functools import partial

from relayd.native.packets import Batch, Lane, Run
from relayd.protocol.context import MEMORY_LIMIT, Context, Timed
from relayd.protocol.fast_path import LEAST_PACKETS, LONGEST_LIFE, Way
from relayd.protocol.link.outgoing import PACKET_HEADERS, OutgoingBatch
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.recoding.outlook import Load, loss_over, outlook, price_of_a_batch, rounded
from relayd.protocol.settings import DEFAULT_LATENCY, PAPER_BATCH_SIZE, SourceSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import GRACE, LIVE_TIMING
from relayd.protocol.tunnel.batching import Batching, Choice, Path, latency_for
from relayd.protocol.tunnel.numbering import Numbered, Numbering
from relayd.protocol.tunnel.outer_repair import SOURCE_BATCHES, Block, OuterRepair
from relayd.protocol.wire.messages import TunnelNote
from relayd.protocol.wire.notes import PathFlag, PathState
from relayd.protocol.wire.options import NO_LIMIT, Hop
from relayd.protocol.wire.packets import FIELDS, MAX_BATCH_SIZE, payload_size, whole_ttl
from relayd.protocol.wire.symbols import (
    HEAD,
    MOST_HEAD,
    source_label,
    to_symbols,
)

# Shares of --latency. A batch's lifetime leaves room for the far end's grace, and for the hosts' own delays.
# Under a fixed budget nothing is asked again, so a block stays open for most of it.
_LIFETIME, _OPEN_WITH_FIXED_BUDGET = 1 - GRACE, 0.66
_COSTED_SIZE, _COSTED_GAP = (
    8,
    0.002,
)  # the symbols in a batch and their seconds apart, when paths are compared
_QUEUE_MARGIN = 1.2  # notes report the minimum recent queueing delay, so add 20%


class TunnelSource(Timed):
    def __init__(
        self,
        context: Context,
        onward: Neighbour,
        flow: int,
        first: int,
        settings: SourceSettings,
        numbering: Numbering,
        traffic: Traffic,
    ) -> None:
        super().__init__()
        self.onward, self.settings = onward, settings
        self.latency = self.needs = DEFAULT_LATENCY  # seconds: that it has, and that a few rounds would take
        self._numbering = numbering
        self.target = settings.target()
        self._context, self._traffic, self._flow, self._number = context, traffic, flow, first
        self._block: Block | None = None
        self.path = PathState(flags=PathFlag.OPEN_LOOP)
        self._path_mtu, self._queue = NO_LIMIT, 0.0
        self._outer = OuterRepair()
        self._lane: Lane | None = None
        self._expected = 0.0  # symbols that a block would get if only time closed it
        self._size, self._mtu = PAPER_BATCH_SIZE, settings.mtu
        self.hops: tuple[Hop, ...] = ()  # as notes describe them
        self._batching, self._choice = Batching(), Choice(0, 0, PAPER_BATCH_SIZE)
        self._longest = 0  # of the datagrams since the last choice which need not be cut up

    def send(self, client: int, datagrams: list[bytes], way: Way, now: float) -> None:
        """Number them and send them, on a tunnel's only path. They came in by that way."""
        self._context.fast_path.close(self._lane)
        self._traffic.datagrams_accepted += len(datagrams)
        numbered = self._numbering.take(client, datagrams)
        self.carry(numbered, now)
        if numbered[0].follows == 1 and self._block:  # no other client has sent since its last
            self._open_lane(self._block, client, way, now)

    def carry(self, datagrams: list[Numbered], now: float) -> None:
        self._context.fast_path.close(self._lane)
        if self._context.memory.used > MEMORY_LIMIT:
            self._traffic.drops[Drop.MEMORY] += len(datagrams)
            return
        if self._block and now >= self._block.closes:
            self.close(now)
        symbols, symbol_size, uncut = [], (self._block or self._open(now)).symbol_size, self._uncut
        for client, serial, follows, datagram in datagrams:
            symbols += to_symbols(datagram, client, serial & 0xFFFFFFFF, symbol_size, follows)
            if self._longest < len(datagram) <= uncut:
                self._longest = len(datagram)
        self._batching.on_symbols([now] * len(symbols))
        while symbols:
            block = self._block or self._open(now, symbol_size)
            room = block.room - block.count
            self._fill(block, symbols[:room], now)
            symbols = symbols[room:]

    def move_to(self, onward: Neighbour, now: float) -> None:
        self.close(now)
        self.onward = onward

    def on_note(self, note: TunnelNote, path: PathState, hops: tuple[Hop, ...], now: float) -> None:
        self.hops = hops
        self._queue = _QUEUE_MARGIN * min(path.queue, self.path.queue)  # one that has lasted for two notes
        self.path, self._path_mtu = path, min(note.options.limits)
        if path.flags & (PathFlag.RATE_LIMITED | PathFlag.CAPPED):
            self._batching.on_full_link(now)
        self.target = self.settings.target(path.hops)
        self._outer.measured.add(note.symbols, note.lacking, note.lacking_squares)
        self.needs = rounded(latency_for(self._path_ahead(now), self._batching.mean_gap) / _LIFETIME, 4)

    def cost(self, now: float) -> float:
        """Packets on all the path's links for each datagram, spare ones included."""
        hops = self._path_ahead(now)
        price = price_of_a_batch(_COSTED_SIZE, loss_over(hops), self.target)
        spare = outlook(hops, Load(_COSTED_SIZE, _COSTED_GAP, rounded(_LIFETIME * self.latency, 2), price))
        return sum(1 / (1 - hop.loss) for hop in hops) + spare.waste[-1] / _COSTED_SIZE

    def on_timer(self, now: float) -> None:
        if self._block and now < self._block.closes:
            self._context.wake_by(self._block.closes, self)
        else:
            self.close(now)

    def close(self, now: float) -> None:
        self._context.fast_path.close(self._lane)
        block, self._block, self._lane = self._block, None, None
        if block is None:
            return
        self._context.cancel(self)
        for out in block.batches:
            if not out.closed:
                out.batch.truncate()
                self.onward.recoder.on_close(out, now)
        if block.protected:
            for label, size, encoder in self._outer.batches(block, self.onward.control, now):
                out = self._batch(block, label, size)
                out.batch.extend(encoder.batch(out.batch.number, size))
                self.onward.recoder.on_close(out, now)
        window = max(block.closes - block.opened, 1e-6)
        expected = block.count * window / min(max(now - block.opened, window / 8), window)
        self._expected += (expected - self._expected) / 4

    def _open(self, now: float, symbol_size: int = 0) -> Block:
        """Start a block. `symbol_size` is what waiting symbols were cut to, which its packets must fit."""
        settings, control, path = self.settings, self.onward.control, self.path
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
        deepest = min(int(self._expected) // size, SOURCE_BATCHES)
        depth = max(min(self.onward.recoder.interleaving.depth(LIVE_TIMING, now), deepest), 1)
        protected = fixed and not path.flags & PathFlag.RATE_LIMITED
        block = self._block = Block(size, depth, protected, settings, now)
        block.deadline = now + lifetime
        if fixed:
            block.closes = now + _OPEN_WITH_FIXED_BUDGET * latency
        else:
            block.last_from = now + self._choice.last_from
            block.closes = now + min(self._choice.closes, lifetime)
        self._context.wake_by(block.closes, self)
        return block

    def _open_lane(self, block: Block, client: int, way: Way, now: float) -> None:
        out = block.batches[-1]
        if block.protected or block.depth > 1 or block.room - block.count < LEAST_PACKETS:
            return
        lane = Lane(out.batch, *way, min(block.last_from, block.closes, now + LONGEST_LIFE))
        lane.from_client(
            client, self._numbering.next & 0xFFFFFFFF, min(block.symbol_size - HEAD.size, self._uncut)
        )
        if self.onward.direct(lane, out):
            self._lane = self._context.fast_path.open(lane, partial(self._on_run, block, client))

    def _on_run(self, block: Block, client: int, run: Run, now: float) -> None:
        count = len(run.times)
        block.count += count
        self._traffic.datagrams_accepted += count
        self._numbering.skip(client, count)
        self._longest = max(self._longest, *run.received)
        self._batching.on_symbols(run.times)
        self.onward.on_run(block.batches[-1], run, now)

    @property
    def _uncut(self) -> int:
        """The longest datagram that the smallest batch carries in one symbol."""
        return payload_size(self._mtu, PAPER_BATCH_SIZE, self.settings.field) - MOST_HEAD

    def _path_ahead(self, now: float) -> tuple[Hop, ...]:
        """Until a note has come, the path has `--hops` links that are like the first."""
        first = self.onward.live_budget.as_hop(now)
        return (first, *self.hops[1:]) if self.hops else (first,) * self.settings.hops

    def _choose(self, settings: SourceSettings, lifetime: float, now: float) -> None:
        if not self._batching.is_due(now):
            return
        hops = self._path_ahead(now)
        room = payload_size(settings.mtu, 0, settings.field) - MOST_HEAD - self._longest
        most = max(min(room * 8 // (settings.field - 1).bit_length(), MAX_BATCH_SIZE), PAPER_BATCH_SIZE)
        width, self._longest = (self._longest or self._uncut) + PACKET_HEADERS, 0
        self._choice = self._batching.choose(
            Path(hops, lifetime, width, settings.batch_size or most, self.target), now
        )

    def _fill(self, block: Block, symbols: list[bytes], now: float) -> None:
        at, last = 0, now >= block.last_from
        while at < len(symbols):
            filled = block.count
            place = filled % block.depth if block.depth > 1 else filled // block.size
            if place == len(block.batches):
                block.batches.append(self._batch(block, source_label(place, block.protected), block.size))
            out = block.batches[place]
            part = symbols[at : at + (1 if block.depth > 1 else block.size - out.batch.rank)]
            out.batch.extend(part)
            block.count += len(part)
            if block.protected:
                block.symbols += part
            at += len(part)
            if out.batch.rank == block.size and block.depth == 1:
                self.onward.recoder.on_close(out, now)
            elif not last:
                self.onward.recoder.on_rank(out, now)
        if last or block.count == block.room:
            self.close(now)

    def _batch(self, block: Block, label: int, size: int) -> OutgoingBatch:
        field = FIELDS.index(block.settings.field)
        batch = Batch(self._flow, self._number, label, size, field, self._context.memory)
        self._number += 1
        return OutgoingBatch(
            batch, LIVE_TIMING, block.deadline, max(block.size, PAPER_BATCH_SIZE), self.target, self.hops[1:]
        )
