"""What every role shares. A node takes datagrams and the time, and gives back datagrams and a deadline.

The engine does all that is done for each packet. Python has a turn when a round ends on some link, when a
message comes, when a datagram or a batch comes out of the engine, or at a timer of its own.
"""

import logging
import math
import random
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

from relayd.native.engine import DEVICE_PORT
from relayd.protocol.context import Context
from relayd.protocol.neighbour import STRAY_SECONDS, Neighbour
from relayd.protocol.ports.calling import CallingPort
from relayd.protocol.ports.listening import ListenPort
from relayd.protocol.ports.one_way import OneWayPort
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Port, Shared, Transmit
from relayd.protocol.segment import Rows, Segment
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Directions, Drop, Files
from relayd.protocol.sweeper import Sweeper
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.tracing.witness import TraceEnd, Witness
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.messages import NO_PATH, RouteKind
from relayd.protocol.wire.traces import Role

if TYPE_CHECKING:
    from relayd.native.engine import Event

log = logging.getLogger(__name__)

MAX_FLOWS = 4096  # routes: four for each peer that a node takes


class Node(ABC):
    _role = Role.RELAY  # as it replies to a trace

    def __init__(self, rng: random.Random, listen: LinkSettings, paths: Sequence[LinkSettings]) -> None:
        """`paths` has the settings of the link to each next node."""
        self.context = Context(rng)
        self.engine = self.context.engine
        self.engine.set_new_flow(patience=STRAY_SECONDS)
        self.files, self.turns = Files(), 0
        self.packets: list[bytes] = []  # IP, for the device, where no event loop takes them from the engine
        self._sweeper = Sweeper(self.context, self._sweep)
        self._links: dict[int, tuple[Port, Neighbour]] = {}
        self._outbox: list[Transmit] = []
        shared = Shared(self.context, self._sweeper, self._links, self._outbox, self._on_opened)
        self.listen = ListenPort(shared, listen)
        self.paths: list[NextPort] = [
            (OneWayPort if each.one_way else CallingPort)(shared, each, name)
            for name, each in enumerate(paths, 1)
        ]
        self.far_ends: list[FarEnd] = []  # at a source, one for each path
        self._ports: list[Port] = [self.listen, *self.paths]
        self._witness = Witness(self.context, self._tally)
        self._routes: dict[tuple[int, int], Segment] = {}  # that came here, by identity and relays so far
        self._by_inflow: dict[int, tuple[Neighbour, int]] = {}  # by slot, the name of each flow that arrives
        self._stopping_since = math.inf

    # For the daemon and the simulator

    def handle_datagrams(self, port: Port, address: bytes, datagrams: list[bytes], now: float) -> None:
        self.engine.receive(port.name, address, datagrams, now)

    def handle_packets(self, packets: list[bytes], now: float) -> None:
        """IP, from the device."""
        self.engine.receive(DEVICE_PORT, b"", packets, now)

    def turn(self, now: float) -> list[Transmit]:
        """Take the engine's events, and fire the timers that are due. Returns the handshakes to send."""
        self.turns += 1
        self._take_events(now)
        self._take_closed()
        self.context.run_timers(now)
        self._take_events(now)
        self._supply(now)
        transmits = self._outbox.copy()
        self._outbox.clear()
        return transmits

    def poll_transmit(self, now: float) -> list[Transmit]:
        """A turn, and the engine's packets too. The daemon's event loop takes those itself."""
        return self.turn(now) + self.poll_engine(now)

    def poll_engine(self, now: float) -> list[Transmit]:
        runs = self.engine.transmit(now)
        if runs and runs[-1][0] == DEVICE_PORT:
            self.packets += runs.pop()[2]
        return [Transmit(self._ports[port], to, packets) for port, to, packets in runs]

    def next_deadline(self) -> float:
        """When to call `poll_transmit` again if nothing arrives."""
        return min(self.context.next_deadline(), self.engine.deadline())

    @property
    def traffic(self) -> Directions:
        self._tally()
        return self.context.traffic

    def configure(self, listen: LinkSettings, next_: LinkSettings, now: float) -> None:
        """Take new settings without losing traffic."""
        self.listen.configure(listen, now)
        for port in self.paths:
            port.configure(next_, now)

    def flush(self, now: float) -> None:
        """Send everything that is being held, before stopping. Call it until `is_drained`."""
        self._stopping_since = min(self._stopping_since, now)
        self.engine.flush(now)

    @property
    def is_drained(self) -> bool:
        return all(each.is_drained(self._stopping_since) for each in self.neighbours())

    def neighbours(self) -> list[Neighbour]:
        return [neighbour for port in (*self.paths, self.listen) for neighbour in port.neighbours()]

    # For the roles

    def paths_up(self, now: float) -> list[bool]:
        """At a source, whether the far end answers on each path."""
        return []

    @property
    @abstractmethod
    def flow_count(self) -> int: ...

    @property
    def bytes_arrived(self) -> int:
        """Of the jobs that this node is sending or receiving, as far as it knows."""
        return 0

    def _accept(self, segment: Segment, now: float) -> bool:
        """Give a route that has come an owner, or refuse it. As it stands, this node is the route's end."""
        if segment.opening.kind is RouteKind.TRACE:
            segment.owner = TraceEnd(self._witness, self._role)
        segment.tell_path(NO_PATH, now)
        return True

    def _on_datagram(self, end: int, client: int, datagram: bytes, now: float) -> None:  # noqa: B027
        """One has come out of a tunnel."""

    def _admits(self, end: int, source: bytes, now: float) -> bool:
        """Whether IP packets from that address may come out of that end."""
        return False

    def _end_for(self, destination: bytes, now: float) -> int | None:
        """The end that takes the device's packets for that address."""
        return None

    def _supply(self, now: float) -> None:  # noqa: B027
        """Give the engine more to send."""

    def _forget(self, idle_since: float, now: float) -> None:  # noqa: B027
        """Drop what has been silent since then."""

    def _tally(self) -> None:
        """Add what the engine has counted since the last time."""
        self._take_closed()
        for _, neighbour in self._links.values():
            neighbour.tally()
        for traffic, drops in zip(self.context.traffic, self.engine.take_drops(), strict=True):
            for reason, count in drops.items():
                traffic.drops[Drop(reason)] += int(count)

    # Events

    def _take_events(self, now: float) -> None:
        while events := self.engine.take_events(now):
            for event in events:
                if event[0] == "datagram":
                    self._on_datagram(event[1], event[2], event[3], now)
                else:
                    self._on_event(event, now)

    def _on_event(self, event: "Event", now: float) -> None:
        if event[0] == "closed":
            self._take_closed()
        elif event[0] == "stranger":
            self._ports[event[1]].on_stranger(event[2], event[3], now)
        elif event[0] == "rows":
            self._on_rows(event[1], Rows(*event[2]), now)
        elif event[0] == "source":
            if self._admits(event[1], event[2], now):
                self.engine.grant(event[1], True, event[3])
        elif event[0] == "destination":
            if (end := self._end_for(event[2], now)) is not None:
                self.engine.grant(end, False, event[3])
        elif event[1] in self._links:  # or else an earlier event has removed it
            port, neighbour = self._links[event[1]]
            if event[0] == "turn":
                port.on_turn(neighbour, now)
            elif event[0] == "moved":
                self.listen.on_moved(neighbour, event[2], now)
            elif event[0] == "flow":
                self._by_inflow[event[3]] = neighbour, event[2]
                neighbour.on_flow(event[2], event[3], now)
                self._sweeper.keep_running(now)
            elif event[0] == "message":
                try:
                    neighbour.on_message(event[2], now)
                except MalformedError as error:
                    log.warning("ending the link to %s: %s", neighbour.health.name(), error)
                    port.remove(neighbour, now)

    def _on_rows(self, slot: int, batch: Rows, now: float) -> None:
        neighbour, name = self._by_inflow.get(slot, (None, 0))
        if neighbour and (segment := neighbour.segments.get(name)) and segment.inflow == slot:
            segment.owner.on_rows(segment, batch, now)

    def _take_closed(self) -> None:
        links = self._links
        for came_by, went_by, is_bulk, _, rank, last_shortfall, sent in self.engine.take_closed():
            if came_by in links:
                links[came_by][1].received.ranks[rank] += 1
            if went_by in links:
                neighbour = links[went_by][1]
                neighbour.sent.batches_sent += 1
                (neighbour.link.bulk if is_bulk else neighbour.link.live).on_close(rank, last_shortfall, sent)

    # Routes

    def _on_opened(self, segment: Segment, now: float) -> bool:
        """One that has come round a loop is not taken for a later attempt at itself."""
        opening = segment.opening
        key = opening.identity, len(opening.behind)
        if earlier := self._routes.get(key):
            if earlier.opening.attempt > opening.attempt:
                return False
            earlier.close(now)
        if len(self._routes) >= MAX_FLOWS:
            self._sweeper.make_room(now)
        if len(self._routes) >= MAX_FLOWS:
            segment.received.drop(Drop.TOO_MANY_FLOWS, 1)
            log.warning("refusing a flow from %s: there are already %d", segment.peer(), MAX_FLOWS)
            return False
        if not segment.is_open:  # making room has removed its link
            return False
        self._routes[key] = segment
        segment.after_close.append(partial(self._on_route_closed, key))
        return self._accept(segment, now)

    def _on_route_closed(self, key: tuple[int, int], segment: Segment, now: float) -> None:
        del self._routes[key]

    def _sweep(self, idle_since: float, now: float) -> bool:
        self._take_closed()
        self.listen.forget(idle_since, now)
        for neighbour in self.neighbours():
            neighbour.forget(idle_since, now)
        self._by_inflow = {
            slot: each for slot, each in self._by_inflow.items() if each[0].link.slot in self._links
        }
        self._witness.forget(now)
        self._forget(idle_since, now)
        return bool(self.listen.sessions or self.flow_count or any(p.neighbour.is_busy for p in self.paths))
