"""Where one direction of a tunnel comes out: each datagram once, and in order unless told otherwise."""

import math
from collections.abc import Callable
from typing import NamedTuple

from relayd.protocol.context import Context, Timed
from relayd.protocol.fast_path import Way
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.tunnel.order import Datagram, Deadline, Order, Place
from relayd.protocol.tunnel.restart import SERIALS
from relayd.protocol.tunnel.seen import Seen
from relayd.protocol.wire.codec import difference

LEAST_PERIOD = 0.5  # seconds; a block or datagram that is still incomplete after one or two periods is lost
_REPLACED_LIFETIMES = 2  # one for a batch's repair, and one for the queues that it waits in


class Clients(NamedTuple):
    """Both take a client's number."""

    deliver: Callable[[int, bytes, float], None]  # and its datagram, and the time
    way_to: Callable[[int], Way | None]


class Outlet(Timed):
    def __init__(
        self, context: Context, traffic: Traffic, clients: Clients, has_paths: bool, first_deadline: float
    ) -> None:
        super().__init__()
        self.first_deadline = first_deadline  # of the first batch that came
        self.lost = 0  # datagrams
        self.restarts = 0  # of the far end, in which it drew this epoch again
        self.period, self.lifetime = LEAST_PERIOD, 0.0  # seconds; the sinks keep both up to date
        self.seen = Seen() if has_paths else None
        self._context, self._traffic, self._clients = context, traffic, clients
        self._earlier_deadline: Callable[[], Deadline | None] = lambda: None
        self._order = Order(context, traffic, self._hand_over, lambda: self._earlier_deadline())
        self._unordered = False
        self._replaced_until = self._restarted_at = -math.inf
        self._period_starts: list[int] = []  # the first serial number of the last period, and of this one
        self._counts = [0, 0]  # datagrams delivered with serial numbers in each
        self._next_serial = 0
        self._client, self._serial = 0, -1  # of the last datagram delivered

    def add(
        self, datagram: Datagram, place: Place, earlier_deadline: Callable[[], Deadline | None], now: float
    ) -> None:
        """`earlier_deadline` gives that of the unfinished batches before the datagram's."""
        if self.seen and not self.seen.add(datagram.serial, self.lifetime, now):
            self._traffic.drops[Drop.DEPENDENT] += 1
        elif self._unordered:
            self._hand_over(datagram, now)
        elif now < self._replaced_until:
            self._traffic.drops[Drop.LATE] += 1
        else:
            self._earlier_deadline = earlier_deadline
            self._order.add(datagram, place, now)

    def next_for_a_lane(self, now: float) -> tuple[Way, int, int] | None:
        """The way, client and serial number of what follows the last datagram, if that can go out at once."""
        client, serial = self._client, self._serial + 1
        if self.seen or not serial or now < self._replaced_until:
            return None
        way = self._clients.way_to(client) if self._unordered or self._order.is_next(serial) else None
        return (way, client, serial) if way else None

    def on_passed(self, client: int, serial: int, count: int, now: float) -> None:
        """A lane has delivered so many, from that one on."""
        self._client = client
        self._order.on_passed(client, count)
        self._count(serial, count, now)

    def set_unordered(self, unordered: bool, now: float) -> None:
        if unordered != self._unordered:
            self._order.flush(now)
            self._unordered = unordered

    def flush(self, now: float) -> None:
        self._order.flush(now)

    def start_again(self, restarts: int, now: float) -> None:
        """The serial numbers now name other datagrams. Each path shows that; this one knew of so many."""
        if restarts == self.restarts:
            self.restarts, self._restarted_at = restarts + 1, now
            self._order.flush(now)
            self.seen = self.seen and Seen()

    def is_outdated(self, restarts: int, now: float) -> bool:
        """Whether a path that knows of so many is still bringing what was sent before the last."""
        return restarts < self.restarts and now < self._restarted_at + _REPLACED_LIFETIMES * self.lifetime

    def give_way(self, lifetime: float, now: float) -> None:
        """Another flow has begun, whose batches live so long. What is still to come of this one is older.

        It is shut out only until its repair has expired, since the far end may return to it.
        """
        self._order.flush(now)
        self._replaced_until = now + _REPLACED_LIFETIMES * max(lifetime, self.lifetime)

    def expect(self, datagrams: int, now: float) -> None:
        """The source has sent this many, so those that do not come count as lost even if none follows."""
        if self._period_starts and 0 < (datagrams - self._next_serial) % SERIALS < SERIALS // 2:
            self._next_serial = datagrams
            self._context.wake_by(now + self.period, self)

    def on_timer(self, now: float) -> None:
        older, newer = self._period_starts
        lost = max((newer - older) % SERIALS - self._counts[1], 0)
        self._traffic.datagrams_lost += lost
        self.lost += lost
        self._period_starts, self._counts = [newer, self._next_serial], [0, self._counts[0]]
        if newer != self._next_serial:
            self._context.wake_by(now + self.period, self)

    def _hand_over(self, datagram: Datagram, now: float) -> None:
        self._client = datagram.client
        self._count(datagram.serial, 1, now)
        self._traffic.datagrams_recovered += datagram.recovered
        self._clients.deliver(datagram.client, datagram.data, now)

    def _count(self, first: int, count: int, now: float) -> None:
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
        if self.wake == math.inf:
            self._context.wake_by(now + self.period, self)
