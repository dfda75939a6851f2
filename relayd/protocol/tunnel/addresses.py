"""Which of an exit's entries has each IP address.

An entry's hellos *claim* the addresses of its device. Any other, such as that of a host behind the entry, is
*learned* when the entry sends from it. Either way the entry joins a queue for the address, whose owner is the
first live entry in it. So a live owner is never displaced, and one whose link has stalled gets its address
back from whoever was waiting for it. An entry that is known to be gone loses its place to the next that asks.

An entry is live until its hello is overdue. An idle one sends few, so when it matters the exit asks for one.
"""

import ipaddress
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from relayd.protocol.tunnel.sources import Route, SourceRoutes, no_routes

ASK_AFTER = 0.5  # seconds of silence after which an entry is asked, if it matters
# A hello is overdue after so many seconds, or round trips if that is longer: one, and three for repair.
ANSWER_TIME, _ANSWER_TRIPS = 1.0, 4
_OVERTAKEN_TIME = 1.5  # seconds by which a hello may overtake a packet
MOST_SOURCES = 1024  # that are remembered for each entry, as for a /22. The one unused for longest gives way


@dataclass(slots=True)
class _Holder:
    routes: SourceRoutes
    gap: float = 0.0  # seconds between its hellos
    answer_time: float = ANSWER_TIME
    heard: float = -math.inf
    due: float = -math.inf  # when its next hello is to be sent, of its own accord or because it was asked
    claims: tuple[bytes, ...] = ()
    given_up: frozenset[bytes] = frozenset()  # the claims that it last withdrew
    given_up_at: float = -math.inf
    learned: OrderedDict[bytes, None] = field(default_factory=OrderedDict)


class Addresses:
    def __init__(
        self,
        ask: Callable[[int, float], None],
        name_of: Callable[[int], str] = str,
        on_change: Callable[[], None] = lambda: None,
    ) -> None:
        """`ask(entry, now)` asks an entry for a hello. `name_of` names one in the log.

        `on_change` says that earlier answers no longer hold, since an entry's claims have changed.
        """
        self.look_up: Callable[[bytes], Route] = no_routes
        self._ask, self._name_of, self._on_change = ask, name_of, on_change
        self._own: Sequence[ipaddress.IPv4Interface | ipaddress.IPv6Interface] = ()
        self._holders: dict[int, _Holder] = {}  # by entry
        self._queues: dict[bytes, list[int]] = {}  # by address; none is empty

    def set_own(self, own: Sequence[ipaddress.IPv4Interface | ipaddress.IPv6Interface]) -> None:
        """The addresses of the exit's device."""
        self._own = own

    def claim(self, entry: int, addresses: tuple[bytes, ...], now: float, gap: float, rtt: float) -> bool:
        """Returns whether it now has them all. Its next hello is due within `gap` seconds."""
        if entry not in self._holders:
            self._holders[entry] = _Holder(SourceRoutes(self.look_up, MOST_SOURCES))
        holder = self._holders[entry]
        if holder.claims != addresses:
            self._on_change()
        if withdrawn := frozenset(holder.claims).difference(addresses):
            holder.given_up, holder.given_up_at = withdrawn, now
        for address in withdrawn:
            self._leave(entry, address)
        holder.given_up = holder.given_up.difference(addresses)
        holder.claims = addresses
        for address in addresses:
            holder.learned.pop(address, None)
        holder.gap, holder.answer_time = gap, max(ANSWER_TIME, _ANSWER_TRIPS * rtt)
        holder.heard, holder.due = now, now + gap
        granted = [self.admits(entry, address, now) for address in addresses]
        return all(granted)

    def admits(self, entry: int, source: bytes, now: float, came_at: float = math.inf) -> bool:
        """`came_at` is when its path last brought anything, since a packet may have waited at a gap."""
        holder = self._holders.get(entry)
        if holder is None:  # this exit has just started, and the entry's next hello will make it known
            return False
        heard = min(came_at, now) if now > holder.due else now
        if heard >= holder.heard:
            holder.heard, holder.due = heard, heard + holder.gap
        if source in holder.given_up and now - holder.given_up_at < _OVERTAKEN_TIME:
            return False  # the hello of an entry that is stopping has overtaken this packet
        route = holder.routes.route_to(source, now, is_urgent=source in holder.claims)
        if route is None:
            return False
        refusal = self._objection(holder, source, route)
        if refusal is None:
            self._join(entry, source, now)
            if (owner := self._owner(source, now)) != entry:
                refusal = f"{self._name_of(owner)} has it"
        return holder.routes.judge(source, refusal, lambda: self._name_of(entry))

    def entry_for(self, destination: bytes, now: float) -> int | None:
        """An address that no entry has is for the only one that there is, as on a point-to-point link."""
        if destination in self._queues:
            return self._owner(destination, now)
        if self._is_on_device_network(destination):
            return None
        is_alone = len(self._holders) == 1
        live = [entry for entry in self._holders if is_alone or self._is_live(entry, now)]
        return live[0] if len(live) == 1 else None

    def forget(self, entry: int) -> None:
        if holder := self._holders.pop(entry, None):
            for address in (*holder.claims, *holder.learned):
                self._leave(entry, address)

    def _objection(self, holder: _Holder, source: bytes, route: Route) -> str | None:
        """Why the entry may not have this address, even if no other has it."""
        is_claimed = source in holder.claims
        if route is Route.DEVICE and (is_claimed or source in holder.learned):  # nearly every packet
            return None
        if any(source == each.packed for each in self._own):
            return "it is this exit's own"
        if route is not Route.ELSEWHERE and self._is_on_device_network(source):
            return None if is_claimed else "that entry's device does not have it"
        return None if route is Route.DEVICE else "this host does not route it into the tunnel's device"

    def _is_on_device_network(self, address: bytes) -> bool:
        return any(ipaddress.ip_address(address) in each.network for each in self._own)

    def _is_live(self, entry: int, now: float) -> bool:
        holder = self._holders[entry]
        if holder.heard + ASK_AFTER < now < holder.due:
            holder.due = now
            self._ask(entry, now)
        return now < holder.due + holder.answer_time

    def _owner(self, address: bytes, now: float) -> int:
        first, *others = queue = self._queues[address]
        return next((entry for entry in queue if self._is_live(entry, now)), first) if others else first

    def _join(self, entry: int, address: bytes, now: float) -> None:
        queue, holder = self._queues.get(address, []), self._holders[entry]
        if entry not in queue:
            self._queues[address] = [*(each for each in queue if self._is_live(each, now)), entry]
        if address not in holder.claims:
            holder.learned[address] = None
            holder.learned.move_to_end(address)
            if len(holder.learned) > MOST_SOURCES:
                self._leave(entry, holder.learned.popitem(last=False)[0])

    def _leave(self, entry: int, address: bytes) -> None:
        if queue := [each for each in self._queues.pop(address, ()) if each != entry]:
            self._queues[address] = queue
