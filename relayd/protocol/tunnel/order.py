"""Puts each client's datagrams in order, and keeps none waiting past the deadline of the one before it.

Every datagram names the one that it follows, by serial number. That is its own client's last one. Gaps are
given up in the order of their numbers, so when one is, nothing older is waiting.
"""

import heapq
import itertools
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.tunnel.restart import SERIALS
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.symbols import MAX_BLOCK_SYMBOLS

_LONGEST_GAP = 4096  # datagrams that are waited for in a row; more is an outage
_CLIENTS = 256  # whose last datagram is remembered; the others are taken to be as far on as any that left
_REORDER_MARGIN, _REORDER_HALF_LIFE = 1.5, 5.0  # times the reordering lately seen; and its memory, in seconds
_OVERHEAD = 160  # bytes of bookkeeping for each datagram that is missing or waiting

Deadline: TypeAlias = Callable[[], float]  # it may yet be put off


class Datagram(NamedTuple):
    serial: int
    client: int
    data: bytes
    recovered: bool


class Place(NamedTuple):
    """Where a datagram stands among the others."""

    follows: int  # how many serial numbers back the one before it is; 0 if it need wait for none
    in_batch: int  # so many of the numbers before it may be in its own batch
    deadline: Deadline  # its batch's
    most_wait: float  # seconds for which a gap may be waited for in any case, on a path that reorders


class Order(Timed):
    def __init__(
        self,
        context: Context,
        traffic: Traffic,
        deliver: Callable[[Datagram, float], None],
        earlier_deadline: Callable[[], Deadline | None],
    ) -> None:
        """`earlier_deadline` is that of the batches before the one whose datagram is being added."""
        super().__init__()
        self._context, self._traffic = context, traffic
        self._deliver, self._earlier_deadline = deliver, earlier_deadline
        self._top: int | None = None  # one past the highest serial number, unwrapped
        self._missing: OrderedDict[int, float] = OrderedDict()  # each with when it was overtaken
        self._reordering, self._reordered_at = 0.0, -math.inf  # seconds, and when they were seen
        # A heap of when to give up all as far as a number, each with a tie-break and the time's source.
        self._deadlines: list[tuple[float, int, int, Deadline]] = []
        self._pushed = itertools.count()
        self._waiting: dict[int, list[Datagram]] = {}  # by the one that they follow
        self._held: set[int] = set()  # their own numbers
        self._delivered: OrderedDict[int, int] = OrderedDict()  # by client, the last
        self._forgotten = -math.inf  # the highest of those that have left that table

    def add(self, datagram: Datagram, place: Place, now: float) -> None:
        top = max(datagram.serial - MAX_BLOCK_SYMBOLS, 0) if self._top is None else self._top
        serial = top + difference(datagram.serial, top, SERIALS)
        if serial != datagram.serial:
            datagram = datagram._replace(serial=serial)
        if serial >= top:
            self._top = serial + 1
            if serial > top:
                self._open_gap(top, serial, place, now)
        elif serial in self._missing:
            late = now - self._missing.pop(serial)
            self._context.memory.used -= _OVERHEAD
            if not datagram.recovered and late > self._recent_reordering(now):
                self._reordering, self._reordered_at = late, now
        else:  # it had been given up
            if serial > self._delivered.get(datagram.client, self._forgotten) and serial not in self._held:
                self._hand_over(datagram, now)
            else:
                self._traffic.drops[Drop.LATE] += 1
            return
        before = serial - place.follows
        if before in self._missing or before in self._held:
            self._waiting.setdefault(before, []).append(datagram)
            self._held.add(serial)
            self._context.memory.used += len(datagram.data) + _OVERHEAD
            if serial < top:  # it tells more of the gap's deadline than the one that showed the gap
                self._set_deadline(before, serial, place, now)
        else:
            self._hand_over(datagram, now)
            self._release(serial, now)
        while self._missing and self._context.memory.used > MEMORY_TIGHT:
            self._give_up(next(iter(self._missing)), now)
        if not self._missing:
            self._deadlines.clear()

    def is_next(self, serial: int) -> bool:
        """Whether that datagram would go out at once, and leave nothing waiting."""
        return serial == self._top and not self._missing

    def on_passed(self, client: int, count: int) -> None:
        """So many of the next datagrams have gone out to that client."""
        if self._top is not None:
            self._top += count
            self._delivered[client] = self._top - 1

    def on_timer(self, now: float) -> None:
        deadlines = self._deadlines
        while deadlines and deadlines[0][0] <= now:
            _, through, order, deadline = heapq.heappop(deadlines)
            if deadline() > now:
                heapq.heappush(deadlines, (deadline(), through, order, deadline))
            else:
                self._give_up(through, now)
        if deadlines:
            self._context.wake_by(deadlines[0][0], self)

    def flush(self, now: float) -> None:
        """Wait no longer, and take the next datagram for the first."""
        self._give_up(math.inf, now)
        self._top, self._forgotten = None, -math.inf
        self._deadlines.clear()
        self._delivered.clear()

    def _open_gap(self, first: int, serial: int, place: Place, now: float) -> None:
        if serial - first > _LONGEST_GAP:
            self._give_up(math.inf, now)
            first = serial - _LONGEST_GAP
        self._missing.update(dict.fromkeys(range(first, serial), now))
        self._context.memory.used += (serial - first) * _OVERHEAD
        self._set_deadline(serial - 1, serial, place, now)
        if first < serial - place.in_batch < serial:
            self._set_deadline(serial - place.in_batch - 1, serial, place, now)

    def _set_deadline(self, missing: int, serial: int, place: Place, now: float) -> None:
        deadline = place.deadline
        earlier = self._earlier_deadline() if serial - missing > place.in_batch else None
        if earlier and earlier() < deadline():
            deadline = earlier
        # A batch's last datagrams have little of its time left, which may be less than the path reorders by.
        overtaken_at = self._missing.get(missing, -math.inf)
        due = max(
            deadline(), overtaken_at + min(_REORDER_MARGIN * self._recent_reordering(now), place.most_wait)
        )
        heapq.heappush(self._deadlines, (due, missing, next(self._pushed), deadline))
        self._context.wake_by(max(due, now), self)

    def _recent_reordering(self, now: float) -> float:
        return self._reordering * math.pow(0.5, (now - self._reordered_at) / _REORDER_HALF_LIFE)

    def _give_up(self, through: float, now: float) -> None:
        while self._missing and (serial := next(iter(self._missing))) <= through:
            del self._missing[serial]
            self._context.memory.used -= _OVERHEAD
            self._release(serial, now)

    def _release(self, serial: int, now: float) -> None:
        """Deliver what has been waiting for that one, directly or not."""
        ready = self._waiting.pop(serial, None)
        while ready:
            datagram = ready.pop(ready.index(min(ready)))
            self._held.remove(datagram.serial)
            self._context.memory.used -= len(datagram.data) + _OVERHEAD
            self._hand_over(datagram, now)
            ready += self._waiting.pop(datagram.serial, ())

    def _hand_over(self, datagram: Datagram, now: float) -> None:
        delivered = self._delivered
        delivered[datagram.client] = datagram.serial
        delivered.move_to_end(datagram.client)
        if len(delivered) > _CLIENTS:
            self._forgotten = max(self._forgotten, delivered.popitem(last=False)[1])
        self._deliver(datagram, now)
