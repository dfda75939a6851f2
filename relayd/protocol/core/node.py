"""A node: it relays its neighbours' flows, and is the end of tunnels and files of its own.

It takes datagrams and the time, and gives back datagrams and a deadline. The engine does all that is done for
each packet. Python has a turn when a round ends on some link, when a message comes, or at a timer of its own.
"""

import itertools
import math
import random
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence

from relayd.native.engine import FLOW_NAMES, Engine
from relayd.protocol.core import messages
from relayd.protocol.core.flows import BULK_PATIENCE, REFRESH, Inward, Onward, Source
from relayd.protocol.core.handshake import ANSWER, CALL
from relayd.protocol.core.link import Demand, Link
from relayd.protocol.core.links import Links, Neighbour
from relayd.protocol.core.messages import AckPolicy, Opening, PathReport, Traffic
from relayd.protocol.core.tunnel import Tunnel
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.wire.codec import MalformedError

_MEMORY = 32 << 20  # bytes for the engine: a second of 250 Mbit/s
_IDLE_TURN, _BUSY_TURN = 5.0, 0.5  # seconds between turns, at most; the latter while anything is in flight
_FLOW_SECONDS = 4 * REFRESH  # after which a flow that has not been refreshed is forgotten
_MOST_FLOWS = 1024  # that one neighbour may describe


class Node:
    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        source: SourceSettings = SourceSettings(),
        next_address: Hashable | None = None,
    ) -> None:
        """With a `next_address` it is a relay of a chain, and is the end of no flow that comes to it."""
        self.engine = Engine(rng.getrandbits(64), _MEMORY)
        self.engine.set_new_flow(patience=BULK_PATIENCE)  # what has been acknowledged must await its opening
        self.links = Links(self.engine, rng, link, source.mtu, self._on_link_lost)
        self.tunnels: dict[int, Tunnel] = {}  # by their random names
        self.on_datagram: Callable[[Tunnel, int, bytes], None] = lambda tunnel, client, datagram: None
        self.on_rows: Callable[[int, int, int, list[bytes]], None] = lambda number, label, size, rows: None
        self.drops, self.turns = Counter[str](), 0
        self._rng, self._source = rng, source
        self._next = None if next_address is None else self.links.call(next_address)
        self._paths: list[tuple[Tunnel, Neighbour]] = []  # of the tunnels that begin here
        self._inward: dict[tuple[Link, int], Inward] = {}
        self._policy_serials: dict[Link, int] = {}
        self._names = itertools.cycle(range(FLOW_NAMES))
        self._turn_at = -math.inf

    def open_tunnel(self, addresses: Sequence[Hashable], traffic: Traffic) -> Tunnel:
        """It has a path through each of those neighbours."""
        source, name = self._source, self._rng.getrandbits(64)
        opening = Opening(
            0, name, 0, traffic, False, source.unordered, source.latency or 0, 1 - source.delivery, 0
        )
        tunnel = self.tunnels[name] = Tunnel(self.engine, opening)
        self._paths += [(tunnel, self.links.call(address)) for address in addresses]
        self._turn_at = -math.inf
        return tunnel

    def handle_datagram(self, address: Hashable, packet: bytes, now: float) -> None:
        if packet[:1] in (CALL, ANSWER):
            links = self.links
            if links.on_call(address, packet) if packet[:1] == CALL else links.on_answer(packet, now):
                self._turn_at = now
            else:
                self.drops["bad_handshake"] += 1
        else:
            self.engine.receive(packet, now)

    def poll_transmit(self, now: float) -> list[tuple[Hashable, bytes]]:
        engine = self.engine
        events = engine.take_events()
        if engine.wants_turn() or events or now >= self._turn_at:
            self._turn(events, now)
        up, packets, self.links.outbox = self.links.up, self.links.outbox, []
        packets += [(up[slot].address, packet) for slot, packet in engine.transmit(now)]
        if packets:
            self._turn_at = min(self._turn_at, now + _BUSY_TURN)
        for output in engine.take_outputs():
            if output[0] == "rows":
                self.on_rows(output[2], *output[3])
            else:
                tunnel = next(each for each in self.tunnels.values() if each.end == output[1])
                self.on_datagram(tunnel, output[2], output[3])
        return packets

    def next_deadline(self) -> float:
        return min(self.engine.deadline(), self._turn_at)

    # A turn

    def _turn(self, events: Sequence[tuple[str, int, object]], now: float) -> None:
        self.turns, up = self.turns + 1, self.links.up
        for slot, is_bulk, rank, last_shortfall, *_ in self.engine.take_closed():
            if slot in up:
                up[slot].recoders[is_bulk].on_close(rank, last_shortfall)
        for link in up.values():
            link.turn(now)
        self._turn_at = min(self.links.turn(now), now + _IDLE_TURN)
        for _, slot, content in events:
            if slot in up:
                self._on_event(up[slot], content, now)
        self._follow_paths(now)
        for inward in list(self._inward.values()):
            if now - inward.heard_at > _FLOW_SECONDS:
                self._forget(inward)
            elif inward.opening and (inward.link, inward.name) in self._inward:  # routing may end other flows
                self._route(inward, inward.opening, now)
                inward.steer(self.engine, now)
        for tunnel in self.tunnels.values():
            tunnel.steer(now)
        self._state_demands(now)

    def _on_event(self, link: Link, content: object, now: float) -> None:
        if isinstance(content, tuple):
            name, slot = content
            self._inward.setdefault((link, name), Inward(link, name, now)).slot = slot
            return
        assert isinstance(content, bytes)
        try:
            message, serial = messages.decode(content)
        except MalformedError:
            self.drops["malformed"] += 1
            return
        if isinstance(message, Opening):
            self._on_opening(link, message, serial, now)
        elif isinstance(message, PathReport):
            for onward in self._onwards():
                if (onward.link, onward.opening.name) == (link, message.name) and serial > onward.rest_serial:
                    onward.rest, onward.rest_serial = message, serial
        elif isinstance(message, AckPolicy) and serial > self._policy_serials.get(link, 0):
            self._policy_serials[link] = serial
            self.engine.set_link(link.slot, ack_delay=message.delay, gap_ack_delay=message.gap_delay)

    def _on_opening(self, link: Link, opening: Opening, serial: int, now: float) -> None:
        if (link, opening.name) not in self._inward and sum(
            key[0] is link for key in self._inward
        ) >= _MOST_FLOWS:
            self.drops["too_many_flows"] += 1
            return
        inward = self._inward.setdefault((link, opening.name), Inward(link, opening.name, now))
        if serial > inward.serial:
            inward.opening, inward.serial, inward.heard_at = opening, serial, now
            if inward.onward:
                self._pass_on(inward, opening, inward.onward.link, inward.onward.opening.name)

    # Routes

    def _route(self, inward: Inward, opening: Opening, now: float) -> None:
        """As far as it can yet: its next link may not be up, or none of its packets may have come."""
        if opening.ahead or (self._next and not opening.is_return):
            link = self.links.up.get(opening.ahead[0]) if opening.ahead else self._next and self._next.link
            if link and not inward.onward:
                self._pass_on(inward, opening, link, self._new_name(link))
            target = inward.onward and (inward.onward.link.slot, inward.onward.opening.name, -1, False)
        elif opening.traffic is Traffic.BULK:
            target = -1, 0, -1, True
        else:
            tunnel = (
                self.tunnels.get(opening.tunnel) if opening.is_return else self._accept(inward, opening, now)
            )
            target = (-1, 0, tunnel.end, False) if tunnel and self._is_current(tunnel, opening) else None
        if target and inward.slot is not None and not inward.is_routed:
            inward.is_routed = True
            inward.steer(self.engine, now)
            self.engine.route(inward.slot, *target)

    def _is_current(self, tunnel: Tunnel, opening: Opening) -> bool:
        """A new origin ends the flows of the one before, whose serial numbers would be taken for its own."""
        if opening.origin not in tunnel.far_origins:
            for inward in list(self._inward.values()):
                if (
                    (old := inward.opening)
                    and old.tunnel == opening.tunnel
                    and old.origin in tunnel.far_origins
                ):
                    self._forget(inward)
            tunnel.far_origins.append(opening.origin)
            self.engine.restart_order(tunnel.end)
        return opening.origin == tunnel.far_origins[-1]

    def _pass_on(self, inward: Inward, opening: Opening, link: Link, name: int) -> None:
        passed = opening._replace(
            name=name, ahead=opening.ahead[1:], behind=(inward.link.slot, *opening.behind)
        )
        inward.onward = inward.onward or Onward(link, passed)
        inward.onward.opening = passed
        link.send(passed)

    def _accept(self, inward: Inward, opening: Opening, now: float) -> Tunnel:
        """A tunnel's return flow goes back the way that each of its forward flows came."""
        if opening.tunnel not in self.tunnels:
            own = opening._replace(origin=self._rng.getrandbits(32), is_return=True, behind=())
            self.tunnels[opening.tunnel] = Tunnel(self.engine, own)
        tunnel = self.tunnels[opening.tunnel]
        if inward not in tunnel.sources:
            back = tunnel.opening._replace(name=self._new_name(inward.link), ahead=opening.behind)
            tunnel.sources[inward] = Source(self.engine, inward.link, back, tunnel.end, now)
        return tunnel

    def _follow_paths(self, now: float) -> None:
        for tunnel, neighbour in self._paths:
            if neighbour.link and neighbour not in tunnel.sources:
                opening = tunnel.opening._replace(name=self._new_name(neighbour.link))
                end = -1 if opening.traffic is Traffic.BULK else tunnel.end
                tunnel.sources[neighbour] = Source(self.engine, neighbour.link, opening, end, now)

    def _new_name(self, link: Link) -> int:
        used = {each.opening.name for each in self._onwards() if each.link is link}
        return next(name for name in self._names if name not in used)

    def _onwards(self) -> Iterator[Onward]:
        yield from (each.onward for each in self._inward.values() if each.onward)
        yield from (source.onward for tunnel in self.tunnels.values() for source in tunnel.sources.values())

    def _state_demands(self, now: float) -> None:
        demands: dict[Link, Demand] = dict.fromkeys(self.links.up.values(), Demand())
        for onward in self._onwards():
            opening, demand = onward.opening, demands[onward.link]._replace(has_flows=True)
            if opening.traffic is not Traffic.BULK:
                demand = Demand(
                    True,
                    min(demand.latency, opening.latency),
                    min(demand.allowed_loss, onward.allowed_loss),
                    demand.is_elastic and opening.traffic is Traffic.IP,
                )
            demands[onward.link] = demand
        for link, demand in demands.items():
            if link.demand != demand:
                link.demand = demand
                link.plan(now)
                link.turn(now)

    # Endings

    def _forget(self, inward: Inward) -> None:
        del self._inward[inward.link, inward.name]
        if inward.slot is not None:
            self.engine.remove_flow(inward.slot)
        for name, tunnel in list(self.tunnels.items()):
            if source := tunnel.sources.pop(inward, None):
                self.engine.remove_flow(source.slot)
                if not tunnel.sources:
                    self.engine.remove_end(self.tunnels.pop(name).end)

    def _on_link_lost(self, link: Link) -> None:
        """A flow that left on it starts again, with its next packet, on the link that takes its place."""
        self._policy_serials.pop(link, None)
        for inward in list(self._inward.values()):
            if inward.link is link:
                self._forget(inward)
            elif inward.onward and inward.onward.link is link:
                inward.slot, inward.onward, inward.is_routed = (
                    None if inward.is_routed else inward.slot,
                    None,
                    False,
                )
        for tunnel in self.tunnels.values():
            tunnel.sources = {
                path: each for path, each in tunnel.sources.items() if each.onward.link is not link
            }
