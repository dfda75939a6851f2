"""A relay: finds the route and flow of whatever arrives, and sends it on from the other side."""

import logging
import random
from typing import NamedTuple

from relayd.native.packets import Arrival
from relayd.protocol.node import MAX_FLOWS, Node
from relayd.protocol.peer import Peer
from relayd.protocol.recoding.collector import Collector
from relayd.protocol.recoding.credit import Credit
from relayd.protocol.recoding.forwarder import Forwarder
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import DEFAULT_TARGET, LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.messages import Kind, hops_of
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import Hop
from relayd.protocol.wire.packets import route_of

log = logging.getLogger(__name__)

_FLOWS_PER_ROUTE = 4  # one each way, and those of an exit that has restarted


class _Flow(NamedTuple):
    collector: Collector
    forwarder: Forwarder
    credit: Credit | None  # for an elastic flow


class _Route:
    """The way between one source and the next node, and the flows that run along it."""

    def __init__(self, upstream: Peer, downstream: Neighbour, now: float) -> None:
        self.upstream, self.heard, self.target = upstream, now, DEFAULT_TARGET
        self.flows: dict[tuple[bool, int], _Flow] = {}  # by whether they go forward, and by name
        self.ahead: dict[bool, tuple[Hop, ...]] = {False: (), True: ()}  # links after the next, likewise
        self._downstream = downstream

    def onward(self, forward: bool) -> Neighbour:
        return self._downstream if forward else self.upstream.neighbour

    def update(self, upstream: Peer, target: int) -> None:
        before, self.upstream, self.target = self.upstream, upstream, target
        for (forward, name), flow in self.flows.items():
            flow.forwarder.onward, flow.forwarder.target = self.onward(forward), target
            flow.forwarder.ahead = self.ahead[forward]
            if flow.credit:
                before.credits.pop(name, None)
                upstream.credits[name], flow.credit.on_grown = flow.credit, upstream.report_soon

    def end_flow(self, key: tuple[bool, int], now: float) -> None:
        """Let go of a flow, and send no more of it."""
        (forward, name), flow = key, self.flows.pop(key)
        flow.collector.discard()
        if flow.credit:
            flow.credit.stop()
            self.upstream.credits.pop(name, None)
        if flow.forwarder.timing.elastic:  # any other's packets expire by themselves
            self.onward(forward).cancel(name, now)


class Relay(Node):
    def __init__(self, rng: random.Random, listen: LinkSettings, next_: LinkSettings) -> None:
        super().__init__(rng, listen, [next_])
        self._routes: dict[int, _Route] = {}

    @property
    def flow_count(self) -> int:
        return len(self._routes)

    def flush(self, now: float) -> None:
        for route in self._routes.values():
            for flow in route.flows.values():
                flow.collector.flush(now)
        super().flush(now)

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        route = self._route(peer, route_of(arrival.flow), arrival.data_packets, now)
        if route:
            flow = route.flows.get((peer.upstream, arrival.flow)) or self._new_flow(route, peer, arrival, now)
            flow.collector.absorb(arrival, peer.session, now)
            if flow.credit:
                flow.credit.on_arrival(arrival, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        route = self._route(peer, note.route, 1, now)
        if route:
            if note.kind == Kind.TUNNEL:  # it describes the way that it came, with this node's link first
                route.ahead[not peer.upstream] = hops_of(note)[1:]
            route.update(route.upstream, note.target if peer.upstream else route.target)
            if peer.upstream and note.kind == Kind.GOODBYE:
                for key in [key for key, flow in route.flows.items() if flow.credit]:
                    route.end_flow(key, now)
            route.onward(peer.upstream).send_note(note, now)

    def _on_trace(self, peer: Peer, note: Note, seen_at: int, now: float) -> None:
        """One that has come round a loop goes no further, and must not turn its route round."""
        if not seen_at:
            self._on_note(peer, note, now)
        if route := self._routes.get(note.route):
            self._reply_to_trace(peer, note, seen_at, route.upstream.neighbour, now)

    def _new_flow(self, route: _Route, peer: Peer, first: Arrival, now: float) -> _Flow:
        flows = route.flows
        if len(flows) >= _FLOWS_PER_ROUTE:
            oldest = min(flows, key=lambda old: flows[old].collector.heard)
            flows[oldest].collector.flush(now)
            route.end_flow(oldest, now)
        forwarder = Forwarder(route.onward(peer.upstream), route.target, first)
        collector = Collector(self.context, peer.traffic, forwarder, first, now)
        elastic = peer.upstream and forwarder.timing.elastic
        credit = Credit(self.context, forwarder.onward.control, first, now) if elastic else None
        flow = flows[peer.upstream, first.flow] = _Flow(collector, forwarder, credit)
        route.update(route.upstream, route.target)
        return flow

    def _route(self, peer: Peer, name: int, packets: int, now: float) -> _Route | None:
        """Forward traffic makes a route, and keeps it. Return traffic can only follow one."""
        route = self._routes.get(name)
        if not peer.upstream:
            if route is None:
                peer.traffic.drops[Drop.NO_ROUTE] += packets
            return route
        if route is None:
            if len(self._routes) >= MAX_FLOWS:
                self._sweeper.make_room(now)
            if len(self._routes) >= MAX_FLOWS:
                peer.traffic.drops[Drop.TOO_MANY_FLOWS] += packets
                log.warning("refusing a flow from %s: there are already %d", peer.name, MAX_FLOWS)
                return None
            route = self._routes[name] = _Route(peer, self.paths[0].neighbour, now)
            log.debug("a new route, %08x, from %s", name, peer.name)
        elif route.upstream is not peer and peer.replaces(route.upstream, now):
            self.context.fast_path.close_all()
            route.update(peer, route.target)
        route.heard = now
        return route

    def _forget(self, idle_since: float, now: float) -> None:
        for name in [name for name, route in self._routes.items() if route.heard < idle_since]:
            route = self._routes.pop(name)
            for key in list(route.flows):
                route.end_flow(key, now)
