"""What every role shares. A node takes datagrams and the time, and gives back datagrams and a deadline."""

import random
from abc import ABC, abstractmethod
from collections.abc import Sequence

from relayd.native.packets import Arrival
from relayd.protocol.context import MEMORY_TIGHT, Context
from relayd.protocol.peer import HeldBytes, Peer
from relayd.protocol.port import ListenPort, NextPort, Port, Shared, Transmit
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Directions, Drop, Files, Traffic
from relayd.protocol.sweeper import Sweeper
from relayd.protocol.timing import FILE_TIMING, LIVE_TIMING
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.tracing.witness import Witness
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import MAX_HOPS, Note, PathFlag
from relayd.protocol.wire.packets import DATA, LIVE, MARK, NOTE, OPTIONS, PROBE, PROBE_ACK, REPORT
from relayd.protocol.wire.probes import PING_FLOW, Probe, ProbeAck
from relayd.protocol.wire.reports import Report
from relayd.protocol.wire.traces import Role, Trace

MAX_FLOWS = 4096  # routes: four for each peer that a node takes
_NOTES_REMEMBERED = 4096  # to tell copies from new notes; copies follow each other closely


class Node(ABC):
    _role = Role.RELAY  # as it replies to a trace

    def __init__(self, rng: random.Random, listen: LinkSettings, paths: Sequence[LinkSettings]) -> None:
        """`paths` has the settings of the link to each next node."""
        self.context = Context(rng)
        self.traffic = Directions(Traffic(), Traffic())
        self.files = Files()
        self._sweeper = Sweeper(self.context, self._sweep)
        self._ready: dict[Neighbour, Port] = {}
        self._challenges: list[Transmit] = []
        shared = Shared(self.context, self._sweeper, self.traffic, self._ready, self._challenges, HeldBytes())
        self.listen = ListenPort(shared, listen)
        self.paths = [NextPort(shared, each, 1 + index) for index, each in enumerate(paths)]
        self.far_ends: list[FarEnd] = []  # at a source, one for each path
        self._witness = Witness(self.context)
        self._notes_seen: dict[tuple[int, int], int] = {}  # each with the links that it had crossed

    # For the daemon and the simulator

    def handle_datagrams(
        self, port: Port, address: bytes, datagrams: list[bytes], now: float, waited: float = 0.0
    ) -> None:
        """The last of them has waited in the socket for so many seconds."""
        traffic = port.received
        self.context.fast_path.catch_up(now)
        for peer, burst in port.accept(address, datagrams, now, waited):
            for body in burst.messages:
                self._on_message(peer, body, now)
            for arrival in burst.arrivals:
                traffic.packets_received += arrival.data_packets
                traffic.control_received += len(arrival.packets) - arrival.data_packets
                if arrival.flags & OPTIONS:
                    traffic.unknown_options += 1
                if arrival.ttl and not arrival.flags & LIVE:
                    peer.session.on_elastic(arrival.ttl, now)
                if arrival.flow != PING_FLOW or arrival.data_packets:
                    self._on_arrival(peer, arrival, now)
                elif peer.upstream:
                    peer.report_soon(now)
                else:
                    peer.answer_challenge(now)
            if burst.arrivals:
                peer.session.on_ack_eliciting(now)
            peer.set_timer()

    def poll_transmit(self, now: float) -> list[Transmit]:
        """Fire the timers that are due, and return what to send."""
        self.context.fast_path.catch_up(now)
        self.context.run_timers(now)
        if self.context.memory.used > MEMORY_TIGHT:
            self._sweeper.make_room(now)
        transmits = self._challenges.copy()
        self._challenges.clear()
        for neighbour, port in list(self._ready.items()):
            datagrams = neighbour.poll_transmit(now)
            del self._ready[neighbour]
            if datagrams:
                transmits.append(Transmit(port, neighbour.link.address, datagrams))
        return transmits

    def next_deadline(self) -> float:
        """When to call `poll_transmit` again if nothing arrives."""
        return self.context.next_deadline()

    def configure(self, listen: LinkSettings, next_: LinkSettings) -> None:
        """Take new settings without losing traffic."""
        self.context.fast_path.close_all()
        self.listen.configure(listen)
        for port in self.paths:
            port.configure(next_)

    def flush(self, now: float) -> None:
        """Send everything that is being held, before stopping."""
        self.context.fast_path.catch_up(now)
        for neighbour in self.neighbours():
            neighbour.flush(now)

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
        """Bytes of the job that this node is sending which its receiver is known to have."""
        return 0

    @abstractmethod
    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        """Take a note, once, with this node's link added to its path. May raise MalformedError."""

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        peer.traffic.drops[Drop.NO_ROUTE] += arrival.data_packets

    def _on_trace(self, peer: Peer, note: Note, seen_at: int, now: float) -> None:
        """In a loop, `seen_at` is the hop at which this node first had it. May raise MalformedError."""
        self._reply_to_trace(peer, note, seen_at, peer.neighbour, now)

    def _reply_to_trace(self, peer: Peer, note: Note, seen_at: int, back: Neighbour, now: float) -> None:
        trace, onward = Trace.decode(note.content), next(iter(self.paths), None)
        reply = self._witness.reply(trace, note.path.hops, self._role, peer, onward, now)
        back.start_note(
            note.route, note.target, Kind.TRACE_REPLY, reply._replace(seen_at=seen_at).encode(), now
        )

    def _forget(self, idle_since: float, now: float) -> None:  # noqa: B027 - not every role has flows to forget
        """Drop the flows that have been silent since then."""

    def _sweep(self, idle_since: float, now: float) -> bool:
        self.context.fast_path.close_all()
        self.listen.forget(idle_since, now)
        self._witness.forget(now)
        self._forget(idle_since, now)
        return bool(self.listen.peers or self.flow_count)

    def _on_message(self, peer: Peer, body: bytes, now: float) -> None:
        traffic = peer.traffic
        try:
            if body[0] == REPORT:
                report = Report.decode(body)
                traffic.unknown_options += report.options.unknown
                peer.neighbour.on_report(report, peer.session, now)
            elif body[0] == NOTE:
                peer.session.on_ack_eliciting(now)
                self._take_note(peer, Note.decode(body), now)
            elif body[0] == PROBE:
                peer.on_probe(Probe.decode(body), now)
            elif body[0] == PROBE_ACK:
                peer.neighbour.mtu.on_ack(ProbeAck.decode(body), now)
            else:
                traffic.drops[Drop.MALFORMED if body[0] in (DATA, MARK) else Drop.UNKNOWN_TYPE] += 1
                return
        except MalformedError:
            traffic.drops[Drop.MALFORMED] += 1
        else:
            traffic.control_received += 1

    def _take_note(self, peer: Peer, note: Note, now: float) -> None:
        seen, name = self._notes_seen, (note.route, note.identity)
        is_trace, crossed = note.kind == Kind.TRACE and peer.upstream, seen.get(name)
        if crossed is not None and not (is_trace and note.path.hops > crossed):
            return
        if len(seen) >= _NOTES_REMEMBERED:
            self._notes_seen = seen = dict(list(seen.items())[_NOTES_REMEMBERED // 2 :])
        seen[name] = note.path.hops if crossed is None else MAX_HOPS
        if note.kind in (Kind.STATUS, Kind.TUNNEL):  # those that a source reads
            note = note.with_options(peer.neighbour.mtu.limits(now).encode())
        timing = LIVE_TIMING if note.kind == Kind.TUNNEL else FILE_TIMING
        if note.kind == Kind.TUNNEL:
            note = note.with_options(peer.neighbour.live_budget.as_hop(now).encode())
        path = peer.neighbour.add_to_path(note.path, timing, now)
        if note.kind == Kind.STATUS and peer.neighbour.holds(note.route << 8):
            path = path._replace(flags=path.flags | PathFlag.HOLDING)
        note = note._replace(path=path)
        if is_trace:
            self._on_trace(peer, note, 0 if crossed is None else crossed + 1, now)
        elif note.kind == Kind.TRACE_REPLY and self.far_ends:
            for far_end in self.far_ends:
                far_end.on_reply(note, now)
        else:
            self._on_note(peer, note, now)
