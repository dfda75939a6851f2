"""The role that takes an application's datagrams into a tunnel, and gives its replies back."""

import logging
import math
import random
from collections import deque
from collections.abc import Callable
from functools import partial

from relayd.native.packets import Arrival
from relayd.protocol.context import Timer
from relayd.protocol.fast_path import Way
from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.tunnel.clients import ANSWER_TIME, CLIENT_TIMEOUT, MAX_CLIENTS, ClientTable
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.tunnel.fair_queue import FairQueue
from relayd.protocol.tunnel.ip import read_header
from relayd.protocol.tunnel.joining import join
from relayd.protocol.tunnel.outlet import Clients
from relayd.protocol.tunnel.sources import Route, SourceRoutes, no_routes
from relayd.protocol.wire.messages import Kind, TunnelNote
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import MAX_ADDRESSES, MAX_PATHS, IpEnd, Options
from relayd.protocol.wire.packets import LIVE, route_of
from relayd.protocol.wire.symbols import FIRST_IP_CLIENT, SEVERAL_PATHS

log = logging.getLogger(__name__)

# Notes keep the route and any NAT open while there are clients. One goes at every tick that follows this many
# datagrams, so that the path's state is fresh under load, and otherwise at every fourth. One that claims IP
# addresses goes at every second, and with several paths any traffic at all keeps them at every tick.
_TICK, _BUSY_DATAGRAMS, _QUIET_TICKS, _CLAIMING_TICKS = 0.25, 128, 4, 2
# The exit's answer to a note is late after so many seconds and round trips. Its first gets the last figure.
_ANSWER_SLACK, _ANSWER_TRIPS, _FIRST_ANSWER = 0.5, 2, 2.0
_HELD_PACKETS = 64  # of IP, until the exit has first answered
_MOST_SOURCES = 8192  # whose routes are remembered. An exit may lead to the whole Internet


class Entry(Node):
    """Clients are known by their address. Replies collect in `deliveries` and `packets`, for the daemon."""

    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        source: SourceSettings,
        timeout: float = CLIENT_TIMEOUT,
        paths: int = 1,
    ) -> None:
        super().__init__(rng, LinkSettings(), [link] * paths)
        self.client_timeout = timeout
        self.deliveries: dict[bytes, list[bytes]] = {}
        self.packets: list[bytes] = []  # IP
        clients, route = Clients(self._deliver, self._way_to), rng.getrandbits(32)
        self.end = TunnelEnd(self.context, self.traffic.forward, clients, source, paths > 1)
        for number, port in enumerate(self.paths):
            flow = (route - route % MAX_PATHS + number) << 8 | SEVERAL_PATHS if paths > 1 else route << 8
            leg = self.end.add_leg(flow, 0, port.neighbour, number == paths - 1)
            name, ask = "the exit" + f" on path {number + 1}" * (paths > 1), partial(self.end.send_note, leg)
            self.far_ends.append(FarEnd(self.context, self._witness, port, name, ask))
        self.end.says = Options(end=0 if paths > 1 else None)
        self._legs = {leg.route: (leg, far) for leg, far in zip(self.end.legs, self.far_ends, strict=True)}
        self._clients: ClientTable[bytes, int] = ClientTable()
        self._addresses: dict[int, bytes] = {}
        self._next_client = self._ticks = self._carried_at_note = 0
        self._ticker, self._started = Timer(self._tick), math.inf
        self._exit_takes_ip: bool | None = None  # until it has said
        self._held: deque[tuple[int, bytes]] = deque()  # meanwhile
        self._routes = SourceRoutes(no_routes, _MOST_SOURCES)
        self._is_refused = self._is_watching = False
        self._is_idle = True  # it sends no notes

    @property
    def flow_count(self) -> int:
        return len(self._clients)

    def paths_up(self, now: float) -> list[bool]:
        if self._is_idle:  # silence then shows nothing
            return [far_end.problem is None for far_end in self.far_ends]
        return [self.end.paths.is_alive(leg, now) for leg in self.end.legs]

    def handle_client(self, address: bytes, datagrams: list[bytes], now: float) -> None:
        """With no datagrams, this only keeps the client and the route."""
        self.context.fast_path.catch_up(now)
        client = self._clients.use(address, len(datagrams), now)
        if client is None:
            if len(self._clients) >= MAX_CLIENTS and not self._make_room(now):
                self.traffic.forward.drops[Drop.TOO_MANY_CLIENTS] += len(datagrams)
                name = self.context.address_of(self.listen.name, address)
                log.warning("refusing a client at %s: there are already %d", name, MAX_CLIENTS)
                return
            client, self._next_client = self._next_client, (self._next_client + 1) % FIRST_IP_CLIENT
            if not (self._addresses or self._is_idle):  # an exit that has just started must hear of it first
                self._send_notes(now)
            self._addresses[client] = address
            self._clients.add(address, client, len(datagrams), now)
        self._keep_ticking(now)
        if datagrams:
            self.end.send(client, datagrams, Way(self.listen.name, address), now)

    def watch_paths(self, now: float, is_wanted: bool = True) -> None:
        """Keep notes going without clients too, so that a fault shows before a datagram needs the path."""
        self._is_watching = is_wanted
        if self._keeps_watch:
            self._keep_ticking(now)

    def use_routes(self, look_up: Callable[[bytes], Route]) -> None:
        """Refuse the IP packets whose source this host knows to be elsewhere than beyond the exit."""
        self._routes = SourceRoutes(look_up, _MOST_SOURCES)

    def claim(self, addresses: tuple[bytes, ...], now: float) -> None:
        """Carry IP packets too, for a device that has these addresses."""
        self.end.says = self.end.says._replace(ip=IpEnd(False, addresses[:MAX_ADDRESSES]))
        self.end.carry_ip()
        self._keep_ticking(now)

    def release_addresses(self, now: float) -> None:
        """So that the entry that takes this one's place need not wait for them."""
        self.claim((), now)
        self._send_notes(now)

    def handle_packets(self, packets: list[bytes], now: float) -> None:
        self.context.fast_path.catch_up(now)
        drops, queue = self.traffic.forward.drops, self.end.carry_ip()
        for packet in packets:
            header = read_header(packet)
            if header is None:
                drops[Drop.MALFORMED] += 1
            elif header.is_link_local:
                pass
            elif self._exit_takes_ip:
                queue.add(header.client, packet, now)
            elif self._exit_takes_ip is None and len(self._held) < _HELD_PACKETS:
                self._held.append((header.client, packet))
            else:
                drops[Drop.NO_ROUTE] += 1

    def flush(self, now: float) -> None:
        self.end.flush(now)
        super().flush(now)

    @property
    def _keeps_watch(self) -> bool:
        return self._is_watching and (self.end.has_paths or not self.paths[0].is_one_way)

    def _keep_ticking(self, now: float) -> None:
        if self._is_idle:
            self._started, self._is_idle = min(self._started, now), False
            self._send_notes(now)
            self.context.wake_by(now + _TICK, self._ticker)

    def _send_notes(self, now: float) -> None:
        for leg, far_end in self._legs.values():
            self.end.send_note(leg, now)
            usual = _ANSWER_SLACK + _ANSWER_TRIPS * leg.round_trip
            far_end.on_asked(usual if leg.heard > -math.inf else _FIRST_ANSWER, now)

    def _make_room(self, now: float) -> bool:
        address = self._clients.to_give_way(ANSWER_TIME, now)
        if address is not None:
            del self._addresses[self._clients.pop(address)]
        return address is not None

    def _deliver(self, client: int, datagram: bytes, now: float) -> None:
        address = self._addresses.get(client)
        if client >= FIRST_IP_CLIENT and self.end.ip_queue:
            self._deliver_packet(datagram, now)
        elif address is None:
            self.traffic.back.drops[Drop.NO_ROUTE] += 1
        else:
            self._clients.use(address, 0, now)
            self.deliveries.setdefault(address, []).append(datagram)

    def _deliver_packet(self, packet: bytes, now: float) -> None:
        header = read_header(packet)
        if header is None:
            self.traffic.back.drops[Drop.MALFORMED] += 1
        elif header.is_link_local or not self._admits(header.source, now):
            self.traffic.back.drops[Drop.WRONG_SOURCE] += 1
        else:
            self.packets.append(packet)

    def _admits(self, source: bytes, now: float) -> bool:
        """An unknown source passes, since a rule may send only some of this host's traffic to the exit."""
        route = self._routes.route_to(source, now)
        refusal = "it is this host's, or is routed elsewhere" if route is Route.ELSEWHERE else None
        return route is not None and self._routes.judge(source, refusal, lambda: "the exit")

    def _way_to(self, client: int) -> Way | None:
        address = self._addresses.get(client)
        return None if address is None else Way(self.listen.name, address)

    def _tick(self, now: float) -> None:
        self._ticks += 1
        carried, end = self.end.numbering.next + self.traffic.back.datagrams_delivered, self.end
        quiet_tick = self._ticks % _QUIET_TICKS == 0
        claims = end.ip_queue is not None and self._ticks % _CLAIMING_TICKS == 0
        if (
            quiet_tick
            or claims
            or (end.has_paths and not any(self.paths_up(now)))
            or carried - self._carried_at_note >= (1 if end.has_paths else _BUSY_DATAGRAMS)
        ):
            self._carried_at_note = carried
            self._send_notes(now)
        if quiet_tick:
            for address in self._clients.silent_since(now - self.client_timeout):
                del self._addresses[self._clients.pop(address)]
        if self._clients or end.ip_queue or self._keeps_watch:
            self.context.wake_by(now + _TICK, self._ticker)
        else:
            self._is_idle = True
            for far_end in self.far_ends:
                far_end.on_idle(now)

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        leg, _ = self._legs.get(route_of(arrival.flow), (None, None))
        if leg and not leg.is_foreign and arrival.flags & LIVE:
            self.end.on_arrival(leg, peer, arrival, now)
        else:
            super()._on_arrival(peer, arrival, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind != Kind.TUNNEL:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1
        elif note.route in self._legs:
            (leg, far_end), content = self._legs[note.route], TunnelNote.decode(note.content)
            far_end.on_heard(note.path.hops)
            if content.options.end is not None:  # the exit names itself if there are several paths
                join(self.end.legs, leg, content.options.end, self._started, now)
            if leg.is_joined:
                self.end.on_note(leg, peer, note, content, now)
            leg.heard = now
            if leg.is_joined and self.end.ip_queue:
                self._on_answer_for_ip(content.options.ip, self.end.ip_queue, now)

    def _on_answer_for_ip(self, exit_: IpEnd | None, queue: FairQueue, now: float) -> None:
        takes, is_refused, state = exit_ is not None, exit_ is not None and exit_.refused, {"state_of": "ip"}
        if (takes, is_refused) != (self._exit_takes_ip is not False, self._is_refused):
            if not takes:
                log.warning("the exit takes no IP packets: give it --tun", extra=state)
            elif is_refused:
                log.warning(
                    "the exit refuses this entry's address, which is its own, another entry's, or not routed "
                    "into its device", extra=state,
                )  # fmt: skip
            else:
                log.info("the exit takes this entry's IP packets", extra=state)
        self._exit_takes_ip, self._is_refused = takes, is_refused
        while self._held:
            client, packet = self._held.popleft()
            if takes:
                queue.add(client, packet, now)
            else:
                self.traffic.forward.drops[Drop.NO_ROUTE] += 1
