"""A relay: measures the rank of each batch that arrives, and recodes it onto the other side."""

import logging
import random

from relayd.native.packets import Batch
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.receive_session import Run
from relayd.protocol.node import MAX_FLOWS, Node, Peer, Side
from relayd.protocol.recoding.collector import Collector, IncomingBatch
from relayd.protocol.sender import LinkSender
from relayd.protocol.settings import DEFAULT_TARGET, PAPER_BATCH_SIZE, LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.notes import Note

log = logging.getLogger(__name__)

_FLOWS_PER_ROUTE = 4  # one each way, and those of an exit that has restarted


class _Route:
    """The way back to one source, and the flows that run along it."""

    def __init__(self, upstream: Peer, now: float) -> None:
        self.upstream = upstream
        self.heard = now
        self.target = DEFAULT_TARGET
        self.flows: dict[tuple[Side, int], _Flow] = {}


class _Flow:
    def __init__(self, relay: "Relay", route: _Route, side: Side, run: Run, now: float) -> None:
        self._route = route
        self._next = relay.next if side == Side.LISTEN else None
        self.collector = Collector(relay.context, relay.traffic[side], self, run, now)

    @property
    def _link(self) -> LinkSender:
        return self._next or self._route.upstream.sender

    def patient(self, incoming: IncomingBatch, now: float) -> bool:
        """A link that gets one round only should spend it on all the rank that is coming."""
        return self._link.rounds(self.collector.live, incoming.deadline - now) < 1

    def on_rank(self, incoming: IncomingBatch, batch: Batch, now: float) -> None:
        if incoming.out is None and incoming.closed:  # it had been given up as lost whole
            self._link.close(self._outgoing(incoming, batch), now)
        else:
            self._link.advance(incoming.out or self._outgoing(incoming, batch), now)

    def on_close(self, incoming: IncomingBatch, now: float) -> None:
        if incoming.batch and incoming.rank:
            self._link.close(incoming.out or self._outgoing(incoming, incoming.batch), now)
        else:
            self._link.skip(self._size(), self.collector.field, self.collector.live)

    def _outgoing(self, incoming: IncomingBatch, batch: Batch) -> OutgoingBatch:
        incoming.out = OutgoingBatch(
            batch, self.collector.live, incoming.deadline, self._size(), self._route.target
        )
        return incoming.out

    def _size(self) -> int:
        collector = self.collector
        return max(collector.size, PAPER_BATCH_SIZE) if collector.live else collector.size


class Relay(Node):
    def __init__(self, rng: random.Random, listen: LinkSettings, next_: LinkSettings) -> None:
        super().__init__(rng, listen, next_)
        self._routes: dict[int, _Route] = {}

    @property
    def flow_count(self) -> int:
        return len(self._routes)

    def flush(self, now: float) -> None:
        for route in self._routes.values():
            for flow in route.flows.values():
                flow.collector.flush(now)
        super().flush(now)

    def _on_run(self, peer: Peer, run: Run, now: float) -> None:
        route = self._route(peer, run[0] >> 8, run[6], now)
        if route is None:
            return
        flows, key = route.flows, (peer.side, run[0])
        flow = flows.get(key)
        if flow is None:
            if len(flows) >= _FLOWS_PER_ROUTE:
                flows.pop(min(flows, key=lambda old: flows[old].collector.heard)).collector.flush(now)
            flow = flows[key] = _Flow(self, route, peer.side, run, now)
        flow.collector.absorb(run, peer.inbound, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        route = self._route(peer, note.route, 1, now)
        if route is None:
            return
        if peer.side == Side.LISTEN:
            route.target = note.target
            self.next.send_note(note, now)
        else:
            route.upstream.sender.send_note(note, now)

    def _route(self, peer: Peer, name: int, packets: int, now: float) -> _Route | None:
        route = self._routes.get(name)
        if peer.side == Side.NEXT:
            if route is None:
                self.traffic[Side.NEXT].drops[Drop.NO_ROUTE] += packets
            return route
        if route is None:
            if len(self._routes) >= MAX_FLOWS:
                self._make_room(now)
            if len(self._routes) >= MAX_FLOWS:
                self.traffic[Side.LISTEN].drops[Drop.TOO_MANY_FLOWS] += packets
                log.warning("refusing new flows: there are already %d", MAX_FLOWS)
                return None
            route = self._routes[name] = _Route(peer, now)
        elif route.upstream is not peer and peer.replaces(route.upstream, now):
            route.upstream = peer
        route.heard = now
        return route

    def _forget(self, idle_since: float) -> None:
        for name in [name for name, route in self._routes.items() if route.heard < idle_since]:
            for flow in self._routes.pop(name).flows.values():
                flow.collector.discard()
