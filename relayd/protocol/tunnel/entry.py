"""The role that takes an application's datagrams into a tunnel, and gives its replies back."""

import logging
import math
import random
from collections.abc import Callable

from relayd.protocol.context import Timer
from relayd.protocol.node import Node
from relayd.protocol.route import new_identity, opening_of
from relayd.protocol.segment import Segment
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tunnel.clients import ANSWER_TIME, CLIENT_TIMEOUT, MAX_CLIENTS, ClientTable
from relayd.protocol.tunnel.end import TunnelEnd
from relayd.protocol.tunnel.legs import Leg, Legs
from relayd.protocol.tunnel.sources import LEASE, Route, SourceRoutes, no_routes
from relayd.protocol.wire.hellos import Hello
from relayd.protocol.wire.limits import MAX_ADDRESSES
from relayd.protocol.wire.messages import Opening, PathFlag, RouteKind

log = logging.getLogger(__name__)

# Seconds between hellos, which keep the route and any NAT open and show when the exit has gone: while it
# waits for an IP address or cannot be asked whether it still has one, while it has traffic, and otherwise.
_CLAIMING_GAP, _BUSY_GAP, _IDLE_GAP = 0.5, 1.0, 5.0
# Of a hello with its answer and their ACKs; and the share of a full link that those may take, which is half
# of what control traffic is allowed.
_HELLO_BYTES, _HELLO_SHARE = 280, 0.01
_CLIENT_NAMES = 1 << 32
_MOST_SOURCES = 8192  # whose routes are remembered. An exit may lead to the whole Internet


class Entry(Node):
    """Clients are known by their address. Replies collect in `deliveries`, for the daemon."""

    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        source: SourceSettings,
        timeout: float = CLIENT_TIMEOUT,
        paths: int = 1,
    ) -> None:
        super().__init__(rng, LinkSettings(), [link] * paths)
        self.client_timeout, self.source = timeout, source
        self.deliveries: dict[bytes, list[bytes]] = {}
        self.end = TunnelEnd(self.context, is_exit=False)
        self._tunnel = new_identity(self.context)
        self._claims: tuple[bytes, ...] | None = None  # set while IP packets are carried
        self._legs = Legs(self.context, self.end, self._hello, self._on_answer)
        for port in self.paths:
            name = "the exit" + f" on path {port.name}" * (paths > 1)
            self._legs.all.append(Leg(self._legs, self.context, self._witness, port, self._opening, name))
        self.far_ends = [leg.far_end for leg in self._legs.all]
        self._clients: ClientTable[bytes, int] = ClientTable()
        self._addresses: dict[int, bytes] = {}
        self._next_client, self._ticker, self._ticked_at = 0, Timer(self._tick), -math.inf
        self._exit_takes_ip, self._is_refused = True, False  # until it has said
        self._sources = SourceRoutes(no_routes, _MOST_SOURCES)
        self._packet_at = -math.inf  # about when it last carried an IP packet, either way
        self._is_watching, self._is_idle = False, True  # the latter while its routes are closed

    @property
    def flow_count(self) -> int:
        return len(self._clients)

    @property
    def is_drained(self) -> bool:
        return self.end.is_drained and super().is_drained

    def paths_up(self, now: float) -> list[bool]:
        if self._is_idle:  # silence then shows nothing
            return [far_end.problem is None for far_end in self.far_ends]
        return [leg.is_up for leg in self._legs.all]

    def set_source(self, source: SourceSettings, now: float) -> None:
        self.source = source
        for leg in self._legs.all:
            leg.route.change(self._opening, now)

    def handle_client(self, address: bytes, datagrams: list[bytes], now: float) -> None:
        """With no datagrams, this only keeps the client and the route."""
        client = self._clients.use(address, len(datagrams), now)
        if client is None:
            if len(self._clients) >= MAX_CLIENTS and not self._make_room(now):
                self.context.traffic.forward.drop(Drop.TOO_MANY_CLIENTS, len(datagrams))
                name = self.context.address_of(self.listen.name, address)
                log.warning("refusing a client at %s: there are already %d", name, MAX_CLIENTS)
                return
            client, self._next_client = self._next_client, (self._next_client + 2) % _CLIENT_NAMES
            self._addresses[client] = address
            self._clients.add(address, client, len(datagrams), now)
            self._keep_ticking(now)
        self.end.offer(client, datagrams, now)

    def watch_paths(self, now: float, is_wanted: bool = True) -> None:
        """Keep hellos going without clients too, so that a fault shows before a datagram needs the path."""
        self._is_watching = is_wanted and not self.paths[0].is_one_way
        if self._is_watching:
            self._keep_ticking(now)

    def use_routes(self, look_up: Callable[[bytes], Route]) -> None:
        """Refuse the IP packets whose source this host knows to be elsewhere than beyond the exit."""
        self._sources = SourceRoutes(look_up, _MOST_SOURCES)

    def claim(self, addresses: tuple[bytes, ...], now: float) -> None:
        """Carry IP packets too, for a device that has these addresses."""
        before, self._claims = self._claims, addresses[:MAX_ADDRESSES]
        if before != self._claims:
            self.engine.set_device(is_open=self._exit_takes_ip, lease=LEASE)
            self.set_source(self.source, now)
            if not self._is_idle:
                self._ask(now)
            self._keep_ticking(now)

    def release_addresses(self, now: float) -> None:
        """So that the entry that takes this one's place need not wait for them."""
        self.claim((), now)

    def flush(self, now: float) -> None:
        if self._stopping_since == math.inf:
            self.end.hand_out_all()
        super().flush(now)

    @property
    def _opening(self) -> Opening:
        kind = RouteKind.UDP if self._claims is None else RouteKind.IP
        return opening_of(kind, self.source, self.paths[0].is_one_way, self._tunnel)

    def _gap(self, now: float) -> float:
        is_one_way = any(leg.route.path.flags & PathFlag.ONE_WAY for leg in self._legs.all)
        if self._claims and (self._is_refused or is_one_way):
            return _CLAIMING_GAP
        if not self._clients and now - self._packet_at >= self.client_timeout:
            return _IDLE_GAP
        links = [port.neighbour.link for port in self.paths]
        rate = max(link.best_rate if link.is_full else math.inf for link in links)
        return min(max(_HELLO_BYTES / (_HELLO_SHARE * rate), _BUSY_GAP), _IDLE_GAP)

    def _hello(self, now: float) -> Hello:
        lost, gap = int(self.end.counts["lost"]), math.ceil(self._gap(now))
        rtt = round(1000 * max(leg.rtt for leg in self._legs.all))
        return Hello(0, lost, self._claims is not None, gap=gap, rtt=rtt, addresses=self._claims or ())

    def _keep_ticking(self, now: float) -> None:
        if self._is_idle:
            self._is_idle, self._ticked_at = False, now
            self._legs.open(now)
        self.context.wake_by(max(self._ticked_at + self._gap(now), now), self._ticker)

    def _ask(self, now: float) -> None:
        """A path that is known to be broken is asked by its survey, which is less often."""
        for leg in self._legs.all:
            if leg.far_end.is_up is not False:
                leg.ask(now)

    def _tick(self, now: float) -> None:
        self._ticked_at = now
        for address in self._clients.silent_since(now - self.client_timeout):
            del self._addresses[self._clients.pop(address)]
        if self._clients or self._claims is not None or self._is_watching:
            self._ask(now)
            self._keep_ticking(now)
            return
        self._is_idle = True
        for leg in self._legs.all:
            leg.far_end.on_idle(now)
            leg.route.close(now)

    def _tally(self) -> None:
        super()._tally()
        self.end.tally()

    def _make_room(self, now: float) -> bool:
        address = self._clients.to_give_way(ANSWER_TIME, now)
        if address is not None:
            del self._addresses[self._clients.pop(address)]
        return address is not None

    def _on_datagram(self, end: int, client: int, datagram: bytes, now: float) -> None:
        address = self._addresses.get(client)
        if address is None:
            self.context.traffic.back.drops[Drop.NO_ROUTE] += 1
        else:
            self._clients.use(address, 0, now)
            self.deliveries.setdefault(address, []).append(datagram)

    def _admits(self, end: int, source: bytes, now: float) -> bool:
        """An unknown source passes, since a rule may send only some of this host's traffic to the exit."""
        route = self._sources.route_to(source, now)
        refusal = "it is this host's, or is routed elsewhere" if route is Route.ELSEWHERE else None
        if route is None or not self._sources.judge(source, refusal, lambda: "the exit"):
            self.context.traffic.back.drops[Drop.WRONG_SOURCE] += 1
            return False
        self._on_packet(now)
        return True

    def _end_for(self, destination: bytes, now: float) -> int:
        self._on_packet(now)
        return self.end.slot

    def _on_packet(self, now: float) -> None:
        self._packet_at = now
        self._keep_ticking(now)

    def _on_answer(self, segment: Segment, hello: Hello, now: float) -> None:
        self.end.on_hello(segment, hello.lost, now)
        if self._claims is None:
            return
        takes, is_refused, state = hello.carries_ip, hello.is_refused, {"state_of": "ip"}
        if (takes, is_refused) != (self._exit_takes_ip, self._is_refused):
            self.engine.set_device(is_open=takes)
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
        self._keep_ticking(now)
