"""The role that hands the datagrams of any number of entries to a server, and sends its replies back."""

import logging
import math
import random
from dataclasses import dataclass, replace
from functools import partial

from relayd.native.packets import Arrival
from relayd.protocol.fast_path import Way
from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.file_receiver import FileReceiver
from relayd.protocol.transfer.files import Begin
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.tunnel.restart import LONGEST_LIFE
from relayd.protocol.tunnel.sink import Clients
from relayd.protocol.tunnel.source import TunnelSource
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.packets import FIELD_MASK, FIELDS, LIVE, MIN_MTU, NUMBERS, START_STEP, route_of

log = logging.getLogger(__name__)

MAX_ENTRIES = 256  # each has a coder both ways; this leaves each 16 clients on average


@dataclass(slots=True)
class _Entry:
    end: TunnelEnd
    peer: Peer  # the node before this one, on the way from that entry
    heard: float


class Exit(Node):
    """A client is known by its entry's route and its number there. The daemon gives each a socket.

    A chain has one last node, so an exit has a file receiver too.
    """

    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        begin: Begin | None = None,
        alone_since: float = -math.inf,
    ) -> None:
        """Before `alone_since`, another process may have served any of its entries."""
        super().__init__(rng, link, [])
        self.file_receiver = FileReceiver(self.context, self.files, begin)
        self.deliveries: dict[tuple[int, int], list[bytes]] = {}
        self._alone_since = alone_since
        self._entries: dict[int, _Entry] = {}

    @property
    def flow_count(self) -> int:
        return len(self._entries) + self.file_receiver.job_count

    def handle_reply(self, client: tuple[int, int], datagrams: list[bytes], now: float) -> None:
        self.context.fast_path.catch_up(now)
        route, number = client
        entry = self._entries.get(route)
        if entry:
            entry.end.source.send(number, datagrams, Way(client), now)
        else:
            self.traffic.back.drops[Drop.NO_ROUTE] += len(datagrams)

    def flush(self, now: float) -> None:
        for entry in self._entries.values():
            entry.end.flush(now)
        self.file_receiver.stop(now)

    def _deliver(self, route: int, client: int, datagram: bytes, now: float) -> None:
        self.deliveries.setdefault((route, client), []).append(datagram)

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        if not arrival.flags & LIVE:
            self.file_receiver.on_arrival(peer, arrival, now)
            return
        route = route_of(arrival.flow)
        known = route in self._entries
        end = self._end(route, peer, arrival.data_packets, now)
        if end and not known:  # the note with the entry's settings was lost: guess them until the next
            source, field = end.source, FIELDS[arrival.flags & FIELD_MASK]
            source.settings = replace(source.settings, field=field, latency=max(arrival.ttl, 0.01))
        if end:
            end.on_arrival(peer, arrival, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind != Kind.TUNNEL:
            self.file_receiver.on_note(peer, note, now)
        elif end := self._end(note.route, peer, 1, now):
            end.source.settings = end.on_note(peer, note, now)
            end.send_note(now)

    def _end(self, route: int, peer: Peer, packets: int, now: float) -> TunnelEnd | None:
        entry = self._entries.get(route)
        if entry is None:
            if len(self._entries) >= MAX_ENTRIES:
                self._sweeper.make_room(now)
            if len(self._entries) >= MAX_ENTRIES:
                peer.traffic.drops[Drop.TOO_MANY_FLOWS] += packets
                log.warning("refusing new entries: there are already %d", MAX_ENTRIES)
                return None
            entry = self._entries[route] = _Entry(self._new_end(route, peer, now), peer, now)
        elif entry.peer is not peer and peer.replaces(entry.peer, now):
            entry.peer = peer
            entry.end.source.move_to(peer.neighbour, now)
        entry.heard = now
        return entry.end

    def _new_end(self, route: int, peer: Peer, now: float) -> TunnelEnd:
        # A random epoch and first number keep the replies' flow apart from the one before a restart.
        context, settings = self.context, SourceSettings(mtu=MIN_MTU)
        flow, first = route << 8 | context.rng.getrandbits(8), context.rng.randrange(0, NUMBERS, START_STEP)
        source = TunnelSource(context, self.traffic.back, peer.neighbour, flow, first, settings)
        filter_until = min(self._alone_since, now) + LONGEST_LIFE
        clients = Clients(partial(self._deliver, route), lambda client: Way((route, client)))
        return TunnelEnd(context, route, source, clients, filter_until)

    def _forget(self, idle_since: float, now: float) -> None:
        for route in [route for route, entry in self._entries.items() if entry.heard < idle_since]:
            self._entries.pop(route).end.discard(now)
