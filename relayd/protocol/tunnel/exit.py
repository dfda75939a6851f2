"""The role that hands the datagrams of any number of entries to a server, and sends its replies back."""

import logging
import math
import random
from dataclasses import dataclass, field, replace
from functools import partial

from relayd.native.packets import Arrival
from relayd.protocol.fast_path import Way
from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.file_receiver import FileReceiver
from relayd.protocol.transfer.files import Begin
from relayd.protocol.tunnel.addresses import Addresses
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.tunnel.ip import read_header
from relayd.protocol.tunnel.leg import Leg
from relayd.protocol.tunnel.outlet import Clients
from relayd.protocol.wire.messages import Kind, TunnelNote
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import MAX_PATHS, IpEnd, Options
from relayd.protocol.wire.packets import FIELD_MASK, FIELDS, LIVE, MIN_MTU, NUMBERS, START_STEP, route_of
from relayd.protocol.wire.symbols import FIRST_IP_CLIENT, SEVERAL_PATHS
from relayd.protocol.wire.traces import Role

log = logging.getLogger(__name__)

MAX_ENTRIES = 256  # each has a coder both ways; this leaves each 16 clients on average
_SEVERAL = 1 << 32  # in the key of an entry that has several paths


@dataclass(slots=True)
class _Entry:
    end: TunnelEnd
    epoch: int  # of the replies' flows
    heard: float
    legs: dict[int, tuple[Leg, Peer]] = field(
        default_factory=dict
    )  # by route, each with the node before this


class Exit(Node):
    """A client is known by its entry's key and its number there. The daemon gives each a socket.

    A chain has one last node, so an exit has a file receiver too.
    """

    _role = Role.EXIT

    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        begin: Begin | None = None,
        alone_since: float = -math.inf,
        carries_ip: bool = False,
    ) -> None:
        """Before `alone_since`, another process may have served any of its entries."""
        super().__init__(rng, link, [])
        self.file_receiver = FileReceiver(self.context, self.files, begin)
        self.deliveries: dict[tuple[int, int], list[bytes]] = {}
        self.packets: list[bytes] = []  # IP
        self.addresses = Addresses(self._name_of) if carries_ip else None
        self._name: int | None = None  # for entries with several paths, to know it by
        self._alone_since = alone_since
        self._entries: dict[int, _Entry] = {}

    @property
    def flow_count(self) -> int:
        return len(self._entries) + self.file_receiver.job_count

    def origin_of(self, client: tuple[int, int]) -> str:
        """For the log: the nodes that a client's datagrams come from."""
        entry = self._entries.get(client[0])
        names = [peer.name for _, peer in entry.legs.values()] if entry else []
        return " and ".join(names) or "an entry that has gone"

    def handle_reply(self, client: tuple[int, int], datagrams: list[bytes], now: float) -> None:
        self.context.fast_path.catch_up(now)
        key, number = client
        entry = self._entries.get(key)
        if entry:
            entry.end.send(number, datagrams, Way(client), now)
        else:
            self.traffic.back.drops[Drop.NO_ROUTE] += len(datagrams)

    def handle_packets(self, packets: list[bytes], now: float) -> None:
        self.context.fast_path.catch_up(now)
        for packet in packets:
            header = read_header(packet)
            if header and header.is_link_local:
                continue
            key = self.addresses.entry_for(header.destination, now) if header and self.addresses else None
            if header and key is not None:
                self._entries[key].end.carry_ip().add(header.client, packet, now)
            else:
                self.traffic.back.drops[Drop.NO_ROUTE] += 1

    def flush(self, now: float) -> None:
        for entry in self._entries.values():
            entry.end.flush(now)
        self.file_receiver.stop(now)

    def _deliver(self, key: int, client: int, datagram: bytes, now: float) -> None:
        if client < FIRST_IP_CLIENT:
            self.deliveries.setdefault((key, client), []).append(datagram)
        elif self.addresses is None:
            self.traffic.forward.drops[Drop.NO_ROUTE] += 1
        elif (header := read_header(datagram)) is None:
            self.traffic.forward.drops[Drop.MALFORMED] += 1
        elif header.is_link_local or not self.addresses.admits(key, header.source, now):
            self.traffic.forward.drops[Drop.WRONG_SOURCE] += 1
        else:
            self.packets.append(datagram)

    def _name_of(self, key: int) -> str:
        return f"the entry behind {self.origin_of((key, 0))}"

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        if not arrival.flags & LIVE:
            self.file_receiver.on_arrival(peer, arrival, now)
            return
        route = route_of(arrival.flow)
        key = _key_of(route, arrival.flow & 0xFF == SEVERAL_PATHS)
        known = key in self._entries
        if entry := self._entry(key, peer, arrival.data_packets, now):
            if not known:  # the note with the entry's settings was lost: guess them until the next
                size, latency = FIELDS[arrival.flags & FIELD_MASK], max(arrival.ttl, 0.01)
                entry.end.configure(replace(entry.end.settings, field=size, latency=latency))
            entry.end.on_arrival(self._leg(entry, route, peer, now), peer, arrival, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind != Kind.TUNNEL:
            self.file_receiver.on_note(peer, note, now)
            return
        content = TunnelNote.decode(note.content)
        key = _key_of(note.route, content.options.end is not None)
        if entry := self._entry(key, peer, 1, now):
            end, leg = entry.end, self._leg(entry, note.route, peer, now)
            end.configure(content.settings)
            if self.addresses and content.options.ip:
                end.carry_ip()
                has_them = self.addresses.claim(key, content.options.ip.addresses, now)
                end.says = end.says._replace(ip=IpEnd(not has_them))
            end.on_note(leg, peer, note, content, now)
            if content.options.progress is None:
                end.send_note(leg, now)

    def _entry(self, key: int, peer: Peer, packets: int, now: float) -> _Entry | None:
        entry = self._entries.get(key)
        if entry is None:
            if len(self._entries) >= MAX_ENTRIES:
                self._sweeper.make_room(now)
            if len(self._entries) >= MAX_ENTRIES:
                peer.traffic.drops[Drop.TOO_MANY_FLOWS] += packets
                log.warning("refusing an entry behind %s: there are already %d", peer.name, MAX_ENTRIES)
                return None
            entry = self._entries[key] = self._new_entry(key, now)
            log.debug("a new entry behind %s", peer.name)
        entry.heard = now
        return entry

    def _new_entry(self, key: int, now: float) -> _Entry:
        alone_since, has_paths = min(self._alone_since, now), key >= _SEVERAL
        clients = Clients(
            partial(self._deliver, key),
            lambda client: Way((key, client)) if client < FIRST_IP_CLIENT else None,
        )
        end = TunnelEnd(
            self.context, self.traffic.back, clients, SourceSettings(mtu=MIN_MTU), has_paths, alone_since
        )
        if has_paths:
            self._name = self._name or self.context.rng.getrandbits(32) or 1
            end.says = Options(end=self._name)
        if self.addresses:  # to an entry, any note without this says that the exit has no device
            end.says = end.says._replace(ip=IpEnd(False))
        # A random epoch and first number keep the replies' flow apart from the one before a restart.
        return _Entry(end, self.context.rng.getrandbits(8), now)

    def _leg(self, entry: _Entry, route: int, peer: Peer, now: float) -> Leg:
        if route not in entry.legs:
            first = self.context.rng.randrange(0, NUMBERS, START_STEP)
            entry.legs[route] = entry.end.add_leg(route << 8 | entry.epoch, first, peer.neighbour, True), peer
        leg, before = entry.legs[route]
        if before is not peer and peer.replaces(before, now):
            entry.legs[route] = leg, peer
            leg.source.move_to(peer.neighbour, now)
        return leg

    def _forget(self, idle_since: float, now: float) -> None:
        for key in [key for key, entry in self._entries.items() if entry.heard < idle_since]:
            self._entries.pop(key).end.discard(now)
            if self.addresses:
                self.addresses.forget(key)


def _key_of(route: int, has_paths: bool) -> int:
    return _SEVERAL + route - route % MAX_PATHS if has_paths else route
