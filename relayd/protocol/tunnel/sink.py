"""One direction of a tunnel, receiving: every datagram comes out once, in order unless told otherwise."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from relayd.coding.outer import BlockDecoder
from relayd.native.packets import Arrival, Batch, Lane, Run
from relayd.protocol.context import MEMORY_LIMIT, MEMORY_TIGHT, Context, Timed
from relayd.protocol.fast_path import Way
from relayd.protocol.recoding.collector import Collector
from relayd.protocol.recoding.incoming import IncomingBatch
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import LONGEST_STALL
from relayd.protocol.tunnel.order import Datagram, Deadline, Order, Place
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


class Clients(NamedTuple):
    """Both take a client's number."""

    deliver: Callable[[int, bytes, float], None]  # and its datagram, and the time
    way_to: Callable[[int], Way | None]


_RECENT_BLOCKS = 8  # when memory runs short, only this many wait for their repair
_LEAST_PERIOD = 0.5  # seconds; a block or datagram that is still incomplete after one or two periods is lost
# A gap is given up this share of a batch's lifetime after its deadline, when a relay's last round has come.
_GRACE = 0.07
_REPLACED_LIFETIMES = 2  # one for a batch's repair, and one for the queues that it waits in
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
        clients: Clients,
        restart_filter: RestartFilter,
        first: Arrival,
        now: float,
    ) -> None:
        super().__init__()
        self.collector = Collector(context, traffic, self, first, now)
        self._context, self._traffic, self._clients = context, traffic, clients
        self.unordered = False
        self.lost = 0  # datagrams
        self._filter = restart_filter
        self._order = Order(context, traffic, self._hand_over, self._earlier_deadline)
        self._period, self._aged_at = _LEAST_PERIOD, -math.inf
        # Each of these has an entry for this period and one for the last.
        self._blocks: list[dict[int, _Block]] = [{}, {}]
        self._parts: list[dict[int, dict[int, bytes]]] = [{}, {}]
        self._charged = [0, 0]
        self._period_starts: list[int] = []  # the first serial number of the last period, and of this one
        self._counts = [0, 0]  # datagrams delivered with serial numbers in each
        self._next_serial = 0
        self._client, self._serial = 0, -1  # of the last datagram delivered
        self._in_lane = 0, 0  # the same, of the next that a lane will deliver
        self._last_number = first.number
        self._replaced_until = -math.inf
        self._forgotten = -math.inf  # the first batch of the newest block that is no longer kept

    def waits_for_top_up(self, incoming: IncomingBatch, expected: bool, now: float) -> bool:
        return not incoming.finished

    def on_rank(self, incoming: IncomingBatch, batch: Batch, largest: int, now: float) -> None:
        if now < self.wake - 2 * self._period:  # the timer is not running
            self._period = max(incoming.deadline - now + _LEAST_PERIOD, self._period)
            self._context.wake_by(now + self._period, self)
        if abs(incoming.number - self._last_number) >= START_STEP // 2:
            # A restarted exit may draw the same epoch. Its serial numbers then name other datagrams.
            for parts in self._parts:
                parts.clear()
            self._order.flush(now)
        label, block, self._last_number = batch.label, None, incoming.number
        if label & (PROTECTED | REPAIR):
            self._period = max(incoming.deadline - now + _LEAST_PERIOD, self._period)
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
        client, serial = self._client, self._serial + 1
        if (
            not (serial and incoming.batch)
            or incoming.batch.label & (PROTECTED | REPAIR)
            or now < self._replaced_until
        ):
            return False
        way = self._clients.way_to(client) if self.unordered or self._order.is_next(serial) else None
        if way:
            lane.to_client(*way, client, serial % SERIALS)
            self._in_lane = client, serial
        return way is not None

    def roll(self, lane: Lane, now: float) -> bool:
        return False

    def on_run(self, incoming: IncomingBatch, run: Run, largest: int, now: float) -> None:
        count, (self._client, serial) = len(run.times), self._in_lane
        self._in_lane = self._client, serial + count
        incoming.rows_taken += count
        self._order.on_passed(self._client, count)
        self._count(serial, count)

    def on_close(self, incoming: IncomingBatch, largest: int, now: float) -> None:
        if incoming.batch:
            self.on_rank(incoming, incoming.batch, largest, now)

    def set_unordered(self, unordered: bool, now: float) -> None:
        if unordered != self.unordered:
            self._order.flush(now)
            self.unordered = unordered

    def flush(self, now: float) -> None:
        self.collector.flush(now)
        self._order.flush(now)

    def give_way(self, lifetime: float, now: float) -> None:
        """Another flow has begun, whose batches live so long. What is still to come of this one is older.

        It is shut out only until its repair has expired, since the far end may return to it.
        """
        self.flush(now)
        self._replaced_until = now + _REPLACED_LIFETIMES * max(lifetime, self.collector.lifetime)

    def discard(self, now: float) -> None:
        self.collector.discard()
        self._order.flush(now)

    def expect(self, datagrams: int, now: float) -> None:
        """The source has sent this many, so those that do not come count as lost even if none follows."""
        if self._period_starts and 0 < (datagrams - self._next_serial) % SERIALS < SERIALS // 2:
            self._next_serial = datagrams
            self._context.wake_by(now + self._period, self)

    def on_timer(self, now: float) -> None:
        # While the flow is silent, what is unfinished may only be held up by a stall.
        if not self._aged_at > self.collector.heard > now - LONGEST_STALL:
            self._age(now)
        if self._period_starts:
            older, newer = self._period_starts
            lost = max((newer - older) % SERIALS - self._counts[1], 0)
            self._traffic.datagrams_lost += lost
            self.lost += lost
            self._period_starts, self._counts = [newer, self._next_serial], [0, self._counts[0]]
        if any(self._blocks) or any(self._parts) or len(set(self._period_starts)) > 1:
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
        overtaken = now < self._replaced_until and not self.unordered
        if overtaken or not self._filter.admits(serial, not recovered, now):
            self._traffic.drops[Drop.LATE] += 1
            return
        data = self._join(serial, *fragment, part) if fragment else part
        if data is None:
            return
        datagram = Datagram(serial, client, data, recovered)
        if self.unordered:
            self._hand_over(datagram, now)
        else:
            most_wait = 0.0 if recovered else self.collector.lifetime  # it has had no wait so far
            self._order.add(datagram, Place(follows, index, partial(_given_up_at, incoming), most_wait), now)

    def _earlier_deadline(self) -> Deadline | None:
        earlier = self.collector.unfinished_before(self._last_number)
        return partial(_given_up_at, earlier) if earlier else None

    def _hand_over(self, datagram: Datagram, now: float) -> None:
        self._client = datagram.client
        self._count(datagram.serial, 1)
        self._traffic.datagrams_recovered += datagram.recovered
        self._clients.deliver(datagram.client, datagram.data, now)

    def _count(self, first: int, count: int) -> None:
        """Datagrams with these serial numbers have been delivered."""
        self._serial, serial = first + count - 1, first % SERIALS
        if not self._period_starts:
            self._period_starts, self._next_serial = [serial, serial], serial
        if difference(serial + count, self._next_serial, SERIALS) > 0:
            self._next_serial = serial + count
        older = min(max(difference(self._period_starts[1], serial, SERIALS), 0), count)
        self._counts[0] += count - older
        self._counts[1] += older
        self._traffic.datagrams_delivered += count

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
    return incoming.deadline + _GRACE * incoming.lifetime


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
