"""The role that takes an application's datagrams into a tunnel, and gives its replies back."""

import logging
import math
import random

from relayd.native.packets import Arrival
from relayd.protocol.context import Timer
from relayd.protocol.fast_path import Way
from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.clients import ANSWER_TIME, CLIENT_TIMEOUT, MAX_CLIENTS, ClientTable
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.tunnel.sink import Clients
from relayd.protocol.tunnel.source import TunnelSource
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.packets import LIVE, route_of

log = logging.getLogger(__name__)

# Notes keep the route and any NAT open while there are clients. One goes at every tick that follows this many
# datagrams, so that the path's state is fresh under load, and otherwise at every fourth.
_TICK, _BUSY_DATAGRAMS, _QUIET_TICKS = 0.25, 128, 4


class Entry(Node):
    """Clients are known by their address. Replies collect in `deliveries` for the daemon to take."""

    def __init__(
        self, rng: random.Random, link: LinkSettings, source: SourceSettings, timeout: float = CLIENT_TIMEOUT
    ) -> None:
        super().__init__(rng, LinkSettings(), [link])
        self.client_timeout = timeout
        self.deliveries: dict[bytes, list[bytes]] = {}
        route, onward = rng.getrandbits(32), self.paths[0].neighbour
        self.source = TunnelSource(self.context, self.traffic.forward, onward, route << 8, 0, source)
        self._end = TunnelEnd(self.context, route, self.source, Clients(self._deliver, self._way_to))
        self._clients: ClientTable[bytes, int] = ClientTable()
        self._addresses: dict[int, bytes] = {}
        self._next_client = self._ticks = self._carried_at_note = 0
        self._ticker = Timer(self._tick)

    @property
    def flow_count(self) -> int:
        return len(self._clients)

    def handle_client(self, address: bytes, datagrams: list[bytes], now: float) -> None:
        """With no datagrams, this only keeps the client and the route."""
        self.context.fast_path.catch_up(now)
        client = self._clients.use(address, len(datagrams), now)
        if client is None:
            if len(self._clients) >= MAX_CLIENTS and not self._make_room(now):
                self.traffic.forward.drops[Drop.TOO_MANY_CLIENTS] += len(datagrams)
                log.warning("refusing new clients: there are already %d", MAX_CLIENTS)
                return
            client, self._next_client = self._next_client, (self._next_client + 1) & 0xFFFFFFFF
            self._addresses[client] = address
            self._clients.add(address, client, len(datagrams), now)
        if self._ticker.wake == math.inf:
            self._end.send_note(now)
            self.context.wake_by(now + _TICK, self._ticker)
        if datagrams:
            self.source.send(client, datagrams, Way(self.listen.name, address), now)

    def flush(self, now: float) -> None:
        self._end.flush(now)
        super().flush(now)

    def _make_room(self, now: float) -> bool:
        address = self._clients.to_give_way(ANSWER_TIME, now)
        if address is not None:
            del self._addresses[self._clients.pop(address)]
        return address is not None

    def _deliver(self, client: int, datagram: bytes, now: float) -> None:
        address = self._addresses.get(client)
        if address is None:
            self.traffic.back.drops[Drop.NO_ROUTE] += 1
        else:
            self._clients.use(address, 0, now)
            self.deliveries.setdefault(address, []).append(datagram)

    def _way_to(self, client: int) -> Way | None:
        address = self._addresses.get(client)
        return None if address is None else Way(self.listen.name, address)

    def _tick(self, now: float) -> None:
        self._ticks += 1
        carried = self.source.datagrams + self.traffic.back.datagrams_delivered
        quiet_tick = self._ticks % _QUIET_TICKS == 0
        if quiet_tick or carried - self._carried_at_note >= _BUSY_DATAGRAMS:
            self._carried_at_note = carried
            self._end.send_note(now)
        if quiet_tick:
            for address in self._clients.silent_since(now - self.client_timeout):
                del self._addresses[self._clients.pop(address)]
        if self._clients:
            self.context.wake_by(now + _TICK, self._ticker)

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        if route_of(arrival.flow) == self._end.route and arrival.flags & LIVE:
            self._end.on_arrival(peer, arrival, now)
        else:
            super()._on_arrival(peer, arrival, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind != Kind.TUNNEL:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1
        elif note.route == self._end.route:
            self._end.on_note(peer, note, now)
