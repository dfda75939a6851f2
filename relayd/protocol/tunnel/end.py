"""The two ends of a tunnel. All of an entry's clients share one flow each way, and so share its repair."""

import logging
import math
import random
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from relayd.protocol.context import Timed
from relayd.protocol.link.receive_session import Run
from relayd.protocol.node import Node, Peer, Side
from relayd.protocol.sender import LinkSender
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.files import Begin
from relayd.protocol.transfer.receiver import FileReceiver
from relayd.protocol.tunnel.restart import LONGEST_LIFE, RestartFilter
from relayd.protocol.tunnel.sink import TunnelSink
from relayd.protocol.tunnel.source import TunnelSource
from relayd.protocol.wire.messages import Kind, TunnelNote
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.packets import FIELD_MASK, FIELDS, LIVE, MIN_MTU, NUMBERS, START_STEP

log = logging.getLogger(__name__)

MAX_CLIENTS = 4096
MAX_ENTRIES = 256  # at one exit
CLIENT_TIMEOUT = 120.0
_SINKS = 2  # the far end's flow, and the one from before it restarted
# Notes keep the route and any NAT open while there are clients, and come faster while traffic is heavy.
_NOTE_INTERVAL, _QUIET_NOTE_TICKS, _BUSY_DATAGRAMS = 0.25, 4, 32


class _End:
    """What an entry, or an exit for each of its entries, keeps of a tunnel."""

    def __init__(
        self,
        node: Node,
        route: int,
        source: TunnelSource,
        deliver: Callable[[int, bytes], None],
        doubt_until: float = -math.inf,
    ) -> None:
        self.route, self.source = route, source
        self._node, self._deliver = node, deliver
        self._sinks: dict[int, TunnelSink] = {}
        self._sink: TunnelSink | None = None
        self._horizon = RestartFilter(doubt_until)

    def on_run(self, peer: Peer, run: Run, now: float) -> None:
        sinks, node = self._sinks, self._node
        sink = sinks.get(run[0])
        if sink is None:
            if len(sinks) >= _SINKS:
                sinks.pop(min(sinks, key=lambda flow: sinks[flow].collector.heard)).collector.flush(now)
            sink = sinks[run[0]] = TunnelSink(
                node.context, node.traffic[peer.side], self._deliver, self._horizon, run, now
            )
        self._sink = sink
        sink.collector.absorb(run, peer.inbound, now)

    def on_note(self, peer: Peer, note: Note, now: float) -> SourceSettings:
        content = TunnelNote.decode(note.content)
        self._node.traffic[peer.side].unknown_options += content.options
        self.source.on_note(content, note.path)
        self._horizon.mark(content.datagrams)
        if self._sink:
            self._sink.expect(content.datagrams, now)
        return content.settings

    def send_note(self, now: float) -> None:
        source, seen = self.source, self._sink and self._sink.collector
        counts = (seen.symbols, seen.lacking, seen.lacking_squares) if seen else (0, 0, 0)
        content = TunnelNote(source.settings, source.datagrams, *counts).encode()
        self._node.say(source.link, self.route, source.target, Kind.TUNNEL, content, now)

    def flush(self, now: float) -> None:
        self.source.close(now)
        for sink in self._sinks.values():
            sink.collector.flush(now)

    def discard(self) -> None:
        for sink in self._sinks.values():
            sink.collector.discard()


class _Ticker(Timed):
    def __init__(self, tick: Callable[[float], None]) -> None:
        super().__init__()
        self._tick = tick

    def on_timer(self, now: float) -> None:
        self._tick(now)


class Entry(Node):
    """Clients are known by their path. Replies collect in `deliveries` for the daemon to take."""

    def __init__(
        self, rng: random.Random, link: LinkSettings, source: SourceSettings, timeout: float = CLIENT_TIMEOUT
    ) -> None:
        super().__init__(rng, None, link)
        self.client_timeout = timeout
        self.deliveries: dict[bytes, list[bytes]] = {}
        route = rng.getrandbits(32)
        self.source = TunnelSource(self.context, self.traffic[Side.LISTEN], self.next, route << 8, 0, source)
        self._end = _End(self, route, self.source, self._deliver)
        self._clients: dict[bytes, int] = {}
        self._paths: dict[int, bytes] = {}
        self._active: dict[int, float] = {}  # when each client last sent or was sent something
        self._next_client = self._ticks = self._noted = 0
        self._now = 0.0
        self._ticker = _Ticker(self._tick)

    @property
    def flow_count(self) -> int:
        return len(self._clients)

    def handle_client(self, path: bytes, datagrams: list[bytes], now: float) -> None:
        client = self._clients.get(path)
        if client is None:
            if len(self._clients) >= MAX_CLIENTS:
                self.traffic[Side.LISTEN].drops[Drop.TOO_MANY_CLIENTS] += len(datagrams)
                log.warning("refusing new clients: there are already %d", MAX_CLIENTS)
                return
            client = self._clients[path] = self._next_client
            self._paths[client] = path
            self._next_client = (client + 1) & 0xFFFFFFFF
        self._active[client] = now
        if self._ticker.wake == math.inf:
            self._end.send_note(now)
            self.context.wake_by(now + _NOTE_INTERVAL, self._ticker)
        self.source.send(client, datagrams, now)

    def flush(self, now: float) -> None:
        self._end.flush(now)
        super().flush(now)

    def _deliver(self, client: int, datagram: bytes) -> None:
        path = self._paths.get(client)
        if path is None:
            self.traffic[Side.NEXT].drops[Drop.NO_ROUTE] += 1
        else:
            self._active[client] = self._now
            self.deliveries.setdefault(path, []).append(datagram)

    def _tick(self, now: float) -> None:
        self._ticks += 1
        carried = self.source.datagrams + self.traffic[Side.NEXT].datagrams_delivered
        quiet_tick = self._ticks % _QUIET_NOTE_TICKS == 0
        if quiet_tick or carried - self._noted >= _BUSY_DATAGRAMS:
            self._noted = carried
            self._end.send_note(now)
        if quiet_tick:
            for client in [client for client, at in self._active.items() if now - at > self.client_timeout]:
                del self._active[client], self._clients[self._paths.pop(client)]
        if self._clients:
            self.context.wake_by(now + _NOTE_INTERVAL, self._ticker)

    def _on_run(self, peer: Peer, run: Run, now: float) -> None:
        self._now = now
        if run[0] >> 8 == self._end.route and run[2] & LIVE:
            self._end.on_run(peer, run, now)
        else:
            super()._on_run(peer, run, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind != Kind.TUNNEL:
            self.traffic[peer.side].drops[Drop.UNKNOWN_TYPE] += 1
        elif note.route == self._end.route:
            self._end.on_note(peer, note, now)


class _Upstream:
    def __init__(self, end: _End, peer: Peer, now: float) -> None:
        self.end, self.peer, self.heard = end, peer, now


class Exit(FileReceiver):
    """A client is known by its entry's route and its number there. The daemon gives each a socket.

    A chain has one last node, so an exit can take the chain's files too.
    """

    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        begin: Begin | None = None,
        alone_since: float = -math.inf,
    ) -> None:
        """Before `alone_since`, another process may have served any of its entries."""
        super().__init__(rng, link, begin)
        self._alone_since = alone_since
        self.deliveries: dict[tuple[int, int], list[bytes]] = {}
        self._entries: dict[int, _Upstream] = {}

    @property
    def flow_count(self) -> int:
        return len(self._entries) + super().flow_count

    def handle_reply(self, client: tuple[int, int], datagrams: list[bytes], now: float) -> None:
        entry = self._entries.get(client[0])
        if entry:
            entry.end.source.send(client[1], datagrams, now)
        else:
            self.traffic[Side.NEXT].drops[Drop.NO_ROUTE] += len(datagrams)

    def flush(self, now: float) -> None:
        for entry in self._entries.values():
            entry.end.flush(now)
        super().flush(now)

    def _deliver(self, route: int, client: int, datagram: bytes) -> None:
        self.deliveries.setdefault((route, client), []).append(datagram)

    def _on_run(self, peer: Peer, run: Run, now: float) -> None:
        if not run[2] & LIVE:
            super()._on_run(peer, run, now)
            return
        route = run[0] >> 8
        known = route in self._entries
        end = self._end(route, peer, run[6], now)
        if end and not known:  # its note was lost: guess until the next one
            source, field = end.source, FIELDS[run[2] & FIELD_MASK]
            source.settings = replace(source.settings, field=field, latency=max(run[4], 0.01))
        if end:
            end.on_run(peer, run, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        if note.kind != Kind.TUNNEL:
            super()._on_note(peer, note, now)
        elif end := self._end(note.route, peer, 1, now):
            end.source.settings = end.on_note(peer, note, now)
            end.send_note(now)

    def _end(self, route: int, peer: Peer, packets: int, now: float) -> _End | None:
        entry = self._entries.get(route)
        if entry is None:
            if len(self._entries) >= MAX_ENTRIES:
                self._make_room(now)
            if len(self._entries) >= MAX_ENTRIES:
                self.traffic[Side.LISTEN].drops[Drop.TOO_MANY_FLOWS] += packets
                log.warning("refusing new entries: there are already %d", MAX_ENTRIES)
                return None
            source, deliver = self._source(route, peer.sender), partial(self._deliver, route)
            end = _End(self, route, source, deliver, min(self._alone_since, now) + LONGEST_LIFE)
            entry = self._entries[route] = _Upstream(end, peer, now)
        elif entry.peer is not peer and peer.replaces(entry.peer, now):
            entry.end.source.close(now)
            entry.peer, entry.end.source.link = peer, peer.sender
        entry.heard = now
        return entry.end

    def _source(self, route: int, link: LinkSender) -> TunnelSource:
        # A random epoch and first number keep this flow apart from the one before a restart.
        rng = self.context.rng
        flow, first = route << 8 | rng.getrandbits(8), rng.randrange(0, NUMBERS, START_STEP)
        return TunnelSource(
            self.context, self.traffic[Side.NEXT], link, flow, first, SourceSettings(mtu=MIN_MTU)
        )

    def _forget(self, idle_since: float) -> None:
        for route in [route for route, entry in self._entries.items() if entry.heard < idle_since]:
            self._entries.pop(route).end.discard()
