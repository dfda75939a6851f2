"""One end of a tunnel: an entry has one, and an exit has one for each of its entries.

All of an entry's clients share one flow each way, and so share its repair.
"""

import math
from dataclasses import replace

from relayd.native.packets import Arrival
from relayd.protocol.context import Context
from relayd.protocol.peer import Peer
from relayd.protocol.settings import SourceSettings
from relayd.protocol.tunnel.restart import RestartFilter
from relayd.protocol.tunnel.sink import Clients, TunnelSink
from relayd.protocol.tunnel.source import TunnelSource
from relayd.protocol.wire.messages import Kind, TunnelNote, hops_of
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import Options, Sink

_SINKS = 2  # the far end's flow, and the one from before it restarted


class TunnelEnd:
    def __init__(
        self,
        context: Context,
        route: int,
        source: TunnelSource,
        clients: Clients,
        filter_until: float = -math.inf,
    ) -> None:
        self.route, self.source = route, source
        self._context, self._clients = context, clients
        self._sinks: dict[int, TunnelSink] = {}  # by flow
        self._sink: TunnelSink | None = None  # the one last used
        self._filter = RestartFilter(filter_until)

    def on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        sinks = self._sinks
        sink = sinks.get(arrival.flow)
        if sink is None:
            for old in sinks.values():
                old.give_way(arrival.ttl, now)
            if len(sinks) >= _SINKS:
                del sinks[min(sinks, key=lambda flow: sinks[flow].collector.heard)]
            sink = TunnelSink(self._context, peer.traffic, self._clients, self._filter, arrival, now)
            sinks[arrival.flow] = sink
        self._sink = sink
        sink.set_unordered(self.source.settings.unordered, now)
        sink.collector.absorb(arrival, peer.session, now)

    def on_note(self, peer: Peer, note: Note, now: float) -> SourceSettings:
        """Returns the far end's settings."""
        content = TunnelNote.decode(note.content)
        peer.traffic.unknown_options += content.options.unknown
        self.source.on_note(content, note.path, hops_of(note), now)
        self._filter.mark_new(content.datagrams)
        if self._sink:
            self._sink.expect(content.datagrams, now)
        return content.settings

    def send_note(self, now: float) -> None:
        source, seen = self.source, self._sink and self._sink.collector
        counts = (seen.symbols, seen.lacking, seen.lacking_squares) if seen else (0, 0, 0)
        options = Options(sink=Sink(source.settings.unordered, self._sink.lost if self._sink else 0))
        settings = replace(source.settings, latency=source.latency)
        content = TunnelNote(settings, source.datagrams, *counts, options).encode()
        source.onward.start_note(self.route, source.target, Kind.TUNNEL, content, now)

    def flush(self, now: float) -> None:
        self.source.close(now)
        for sink in self._sinks.values():
            sink.flush(now)

    def discard(self, now: float) -> None:
        for sink in self._sinks.values():
            sink.discard(now)
