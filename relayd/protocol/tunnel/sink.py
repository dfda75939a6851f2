"""One flow of a tunnel, receiving: its batches are solved, and their datagrams go to the outlet."""

import math
from functools import partial

from relayd.coding.outer import BlockDecoder
from relayd.native.packets import Arrival, Batch, Lane, Run
from relayd.protocol.context import MEMORY_LIMIT, MEMORY_TIGHT, Context, Timed
from relayd.protocol.recoding.collector import Collector
from relayd.protocol.recoding.incoming import IncomingBatch
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import GRACE, LONGEST_STALL
from relayd.protocol.tunnel.order import Datagram, Deadline, Place
from relayd.protocol.tunnel.outlet import LEAST_PERIOD, Outlet
from relayd.protocol.tunnel.restart import SERIALS, RestartFilter
from relayd.protocol.wire.codec import MalformedError, difference
from relayd.protocol.wire.packets import START_STEP
from relayd.protocol.wire.symbols import (
    MAX_BLOCK_SYMBOLS,
    MAX_DATAGRAM,
    PROTECTED,
    REPAIR,
    Shape,
    Symbol,
    place_of,
)

_RECENT_BLOCKS = 8  # when memory runs short, only this many wait for their repair
_PART_OVERHEAD = 256  # bytes of bookkeeping for each fragment held


class _Block:
    """The batches of a block that has outer repair, kept until they are not needed."""

    def __init__(self) -> None:
        self.batches: dict[int, Batch] = {}  # by place
        self.given: set[tuple[int, int]] = set()  # place and index of the symbols that have come out
        self.shape: Shape | None = None
        self.done = False


class TunnelSink(Timed):
    def __init__(
        self,
        context: Context,
        traffic: Traffic,
        outlet: Outlet,
        restart_filter: RestartFilter,
        first: Arrival,
        now: float,
    ) -> None:
        super().__init__()
        self.collector = Collector(context, traffic, self, first, now)
        self.outlet = outlet
        self.highest: int | None = None  # the serial number, kept only if the tunnel has several paths
        self._context, self._traffic, self._filter = context, traffic, restart_filter
        self._period, self._aged_at = LEAST_PERIOD, -math.inf
        # Each of these has an entry for this period and one for the last.
        self._blocks: list[dict[int, _Block]] = [{}, {}]
        self._parts: list[dict[int, dict[int, bytes]]] = [{}, {}]
        self._charged = [0, 0]
        self._in_lane = 0, 0  # the client and serial number of the next datagram that a lane will deliver
        self._last_number, self._restarts = first.number, outlet.restarts
        self._forgotten = -math.inf  # the first batch of the newest block that is no longer kept

    def waits_for_top_up(self, incoming: IncomingBatch, expected: bool, now: float) -> bool:
        return not incoming.finished

    def on_rank(self, incoming: IncomingBatch, batch: Batch, largest: int, now: float) -> None:
        if now < self.wake - 2 * self._period:  # the timer is not running
            self._period = max(incoming.deadline - now + LEAST_PERIOD, self._period)
            self._context.wake_by(now + self._period, self)
        self.outlet.period, self.outlet.lifetime = (
            max(self._period, self.outlet.period),
            self.collector.lifetime,
        )
        if abs(incoming.number - self._last_number) >= START_STEP // 2:
            # A restarted exit may draw the same epoch. Its serial numbers then name other datagrams.
            for parts in self._parts:
                parts.clear()
            self.highest = None
            self.outlet.start_again(self._restarts, now)
            self._restarts = self.outlet.restarts
        label, block, self._last_number = batch.label, None, incoming.number
        if label & (PROTECTED | REPAIR):
            self._period = max(incoming.deadline - now + LEAST_PERIOD, self._period)
            block = self._block(incoming.number - place_of(label))
            if block is None or block.done:
                return
            block.batches[place_of(label)] = batch
        if block and label & REPAIR:
            block.shape = Shape.from_label(label)
        else:
            uncoded, coded = batch.uncoded - incoming.rows_taken, batch.rank - batch.uncoded
            incoming.rows_taken += uncoded
            # Later uncoded packets are of later symbols, unless the link reorders. They then solve no more.
            eliminate = incoming.closed_upstream or batch.rank == batch.size or coded > incoming.coded_taken
            incoming.coded_taken = coded
            for position, (index, symbol) in enumerate(batch.solve(eliminate or incoming.closed)):
                self._take(symbol, MAX_BLOCK_SYMBOLS if block else index, incoming, position >= uncoded, now)
                if block:
                    block.given.add((place_of(label), index))
        if block and block.shape:
            self._repair(block, block.shape, incoming, now)

    def direct(self, lane: Lane, incoming: IncomingBatch, seconds: float, now: float) -> bool:
        """A lane delivers what follows the last datagram, for the same client."""
        is_plain = incoming.batch and not incoming.batch.label & (PROTECTED | REPAIR)
        if found := is_plain and self.outlet.next_for_a_lane(now):
            way, client, serial = found
            lane.to_client(*way, client, serial % SERIALS)
            self._in_lane = client, serial
        return bool(found)

    def roll(self, lane: Lane, now: float) -> bool:
        return False

    def on_run(self, incoming: IncomingBatch, run: Run, largest: int, now: float) -> None:
        count, (client, serial) = len(run.times), self._in_lane
        self._in_lane = client, serial + count
        incoming.rows_taken += count
        self.outlet.on_passed(client, serial, count, now)

    def on_close(self, incoming: IncomingBatch, largest: int, now: float) -> None:
        if incoming.batch:
            self.on_rank(incoming, incoming.batch, largest, now)

    def on_timer(self, now: float) -> None:
        # While the flow is silent, what is unfinished may only be held up by a stall.
        if not self._aged_at > self.collector.heard > now - LONGEST_STALL:
            self._age(now)
        if any(self._blocks) or any(self._parts):
            self._context.wake_by(now + self._period, self)

    def _age(self, now: float) -> None:
        """Give up the blocks and fragments of the period before last."""
        self._aged_at = now
        self._context.memory.used -= self._charged[1]
        self._forgotten = max(self._blocks[1], default=self._forgotten)
        self._blocks, self._parts = [{}, self._blocks[0]], [{}, self._parts[0]]
        self._charged = [0, self._charged[0]]

    def _block(self, first: int) -> _Block | None:
        """None for a block that may have been forgotten: nothing could tell what it has already given."""
        block = self._blocks[0].get(first) or self._blocks[1].get(first)
        if block or 0 <= self._forgotten - first < START_STEP:
            return block
        if self._context.memory.used > MEMORY_TIGHT // 2:  # repair follows its block closely, if it comes
            for old in [*self._blocks[1].values(), *self._blocks[0].values()][:-_RECENT_BLOCKS]:
                old.batches.clear()
        return self._blocks[0].setdefault(first, _Block())

    def _repair(self, block: _Block, shape: Shape, incoming: IncomingBatch, now: float) -> None:
        if len(block.given) < shape.symbols:
            if sum(batch.rank for batch in block.batches.values()) < shape.symbols:
                return
            sizes, width = shape.sizes(), max(batch.width for batch in block.batches.values())
            data = _decode(block.batches, sizes, width)
            if data is None:
                return
            names = [(place, index) for place, size in enumerate(sizes) for index in range(size)]
            for at, name in enumerate(names):
                if name not in block.given:
                    self._take(data[at * width : (at + 1) * width], MAX_BLOCK_SYMBOLS, incoming, True, now)
        block.done = True
        block.batches.clear()
        block.given.clear()

    def _take(self, raw: bytes, index: int, incoming: IncomingBatch, recovered: bool, now: float) -> None:
        """Up to `index` symbols before it share its deadline."""
        try:
            client, serial, follows, fragment, part = Symbol.decode(raw)
        except MalformedError:
            self._traffic.drops[Drop.MALFORMED] += 1
            return
        is_outdated = self.outlet.is_outdated(self._restarts, now)
        if is_outdated or not self._filter.admits(serial, not recovered, now):
            self._traffic.drops[Drop.LATE] += 1
            return
        data = self._join(serial, *fragment, part) if fragment else part
        if data is None:
            return
        datagram, lifetime = Datagram(serial, client, data, recovered), self.collector.lifetime
        if self.outlet.seen is None:
            most_wait = 0.0 if recovered else lifetime  # it has had no wait so far
            place = Place(follows, index, partial(_given_up_at, incoming), most_wait)
        else:  # what is missing may be on another path, so its batch tells nothing of that
            if self.highest is None or difference(serial, self.highest, SERIALS) > 0:
                self.highest = serial
            until = (
                min(now + lifetime, _given_up_at(incoming) + lifetime / 2) if recovered else now + lifetime
            )
            place = Place(follows, SERIALS, lambda: until, 0.0)
        self.outlet.add(datagram, place, self._earlier_deadline, now)

    def _earlier_deadline(self) -> Deadline | None:
        earlier = self.collector.unfinished_before(self._last_number)
        return partial(_given_up_at, earlier) if earlier else None

    def _join(self, serial: int, index: int, count: int, part: bytes) -> bytes | None:
        memory = self._context.memory
        if index >= count or memory.used > MEMORY_LIMIT:
            self._traffic.drops[Drop.MALFORMED if index >= count else Drop.MEMORY] += 1
            return None
        age = int(serial in self._parts[1])
        parts = self._parts[age].setdefault(serial, {})
        cost = 0 if index in parts else len(part) + _PART_OVERHEAD
        parts.setdefault(index, part)
        datagram = None
        if len(parts) == count and max(parts) == count - 1:
            datagram = b"".join([parts[index] for index in range(count)])
            cost -= len(datagram) + count * _PART_OVERHEAD
            del self._parts[age][serial]
        self._charged[age] += cost
        memory.used += cost
        return datagram if datagram is None or len(datagram) <= MAX_DATAGRAM else None


def _given_up_at(incoming: IncomingBatch) -> float:
    return incoming.deadline + GRACE * incoming.lifetime


def _decode(batches: dict[int, Batch], sizes: list[int], width: int) -> bytes | None:
    decoder = BlockDecoder(sum(sizes), width)
    for place, batch in batches.items():
        rows = batch.rows(0)
        if batch.label & REPAIR:
            decoder.add(batch.number, batch.size, rows)
        elif place < len(sizes) and batch.size >= sizes[place]:
            # A batch whose closing packets were all lost still has the size it was opened with.
            size = sizes[place]
            decoder.add_source(sum(sizes[:place]), size, [row[:size] + row[batch.size :] for row in rows])
    return decoder.decode()
