"""One end of a tunnel: an entry has one, and an exit has one for each of its entries.

All of an entry's clients share one flow each way on each path, and so share its repair.
"""

import math
from dataclasses import replace

from relayd.native.packets import Arrival
from relayd.protocol.context import Context, Timed
from relayd.protocol.fast_path import Way
from relayd.protocol.peer import Peer
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import DEFAULT_LATENCY, SourceSettings
from relayd.protocol.stats import Traffic
from relayd.protocol.tunnel.delivery import DeliveryWatch
from relayd.protocol.tunnel.fair_queue import FairQueue
from relayd.protocol.tunnel.leg import Leg
from relayd.protocol.tunnel.numbering import Numbering
from relayd.protocol.tunnel.outlet import Clients, Outlet
from relayd.protocol.tunnel.paths import CONFIRMATIONS, Paths
from relayd.protocol.tunnel.restart import RestartFilter
from relayd.protocol.tunnel.sink import TunnelSink
from relayd.protocol.tunnel.source import TunnelSource
from relayd.protocol.wire.messages import Kind, TunnelNote, hops_of
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import MAX_PATHS, NO_OPTIONS, Options, Progress, Sink

_EPOCHS = 2  # the far end's flows, and those from before it restarted
# Seconds between notes on what has come: at least, with several paths; and for IP, whose rate they steer.
_LEAST_PROGRESS_GAP, _PROGRESS_GAP = 0.008, 0.05
_IP_LATENCY = 2  # times what `auto` gives other traffic. TCP takes a loss worse than a wait
_COMPARABLE = 3  # `auto` leaves time for the paths that need up to so many times what the best one does


class TunnelEnd(Timed):
    def __init__(
        self,
        context: Context,
        traffic: Traffic,
        clients: Clients,
        settings: SourceSettings,
        has_paths: bool,
        alone_since: float = -math.inf,
    ) -> None:
        """`traffic` counts what it sends."""
        super().__init__()
        self.legs: list[Leg] = []
        self.numbering, self.paths = Numbering(settings.unordered), Paths(context, self.legs)
        self.says = NO_OPTIONS  # what its notes have beside their usual options
        self.ip_queue: FairQueue | None = None  # set while IP packets are carried
        self.settings, self.has_paths = settings, has_paths
        self._context, self._traffic, self._clients = context, traffic, clients
        self._outlets: dict[int, Outlet] = {}  # by epoch, the one last used last
        self._filter, self._delivery = RestartFilter(alone_since, has_paths), DeliveryWatch()
        self._auto_latency, self._progress_at = DEFAULT_LATENCY, -math.inf

    @property
    def latency(self) -> float:
        return self.settings.latency or self._auto_latency

    def add_leg(self, flow: int, first_batch: int, onward: Neighbour, is_joined: bool) -> Leg:
        source = TunnelSource(
            self._context, onward, flow, first_batch, self.settings, self.numbering, self._traffic
        )
        self.legs.append(Leg(flow >> 8, source, is_joined))
        self._share_latency()
        return self.legs[-1]

    def configure(self, settings: SourceSettings) -> None:
        self.settings, self.numbering.unordered = settings, settings.unordered
        for leg in self.legs:
            leg.source.settings = settings
        self._share_latency()

    def carry_ip(self) -> FairQueue:
        self.ip_queue = self.ip_queue or FairQueue(
            self._context, self._traffic, self.numbering, self.paths, self.legs
        )
        return self.ip_queue

    def send(self, client: int, datagrams: list[bytes], way: Way, now: float) -> None:
        """The datagrams came in by that way."""
        if self.has_paths:
            self._traffic.datagrams_accepted += len(datagrams)
            self.paths.send(self.numbering.take(client, datagrams), now)
        else:
            self.legs[0].source.send(client, datagrams, way, now)

    def on_arrival(self, leg: Leg, peer: Peer, arrival: Arrival, now: float) -> None:
        sink = leg.sinks.get(arrival.flow) or self._new_sink(leg, peer, arrival, now)
        leg.sink = sink
        sink.outlet.set_unordered(self.settings.unordered, now)
        sink.collector.absorb(arrival, peer.session, now)
        if self.has_paths or self.ip_queue:
            leg.has_news = True
            gap = min(max(self.latency / CONFIRMATIONS, _LEAST_PROGRESS_GAP), _PROGRESS_GAP)
            due = self._progress_at + (gap if self.has_paths else _PROGRESS_GAP)
            self._context.wake_by(max(due, now), self)

    def on_note(self, leg: Leg, peer: Peer, note: Note, content: TunnelNote, now: float) -> None:
        peer.traffic.unknown_options += content.options.unknown
        source, options = leg.source, content.options
        source.on_note(content, note.path, hops_of(note), now)
        leg.on_note(now)
        self._filter.on_note(content.datagrams, leg.round_trip, now)
        if leg.sink and not self.has_paths:  # a note on one path may overtake datagrams on another
            leg.sink.outlet.expect(content.datagrams, now)
        if options.progress and self.has_paths:
            self.paths.on_progress(options.progress, now)
        if self.settings.latency is None and source.onward.control.reporting:
            self._auto_latency = self._latency_needed(now) * (_IP_LATENCY if self.ip_queue else 1)
            self._share_latency()
        if self.has_paths:
            self.paths.on_note(now)
        if options.sink:
            sent, lost = self.numbering.next, options.sink.lost
            self._delivery.on_note(sent, lost, note.path.flags, self.settings, source.needs, now)

    def send_note(self, leg: Leg, now: float, progress: Progress | None = None) -> None:
        """One with `progress` is not answered."""
        source, seen = leg.source, leg.sink and leg.sink.collector
        counts = (seen.symbols, seen.lacking, seen.lacking_squares) if seen else (0, 0, 0)
        lost = next(reversed(self._outlets.values())).lost if self._outlets else 0
        options: Options = self.says._replace(sink=Sink(self.settings.unordered, lost), progress=progress)
        settings = replace(self.settings, latency=self.latency)
        content = TunnelNote(settings, self.numbering.next, *counts, options).encode()
        source.onward.start_note(leg.route, source.target, Kind.TUNNEL, content, now)

    def on_timer(self, now: float) -> None:
        """Say what has come, on the paths that brought it. The fastest other one is a second chance."""
        used, self._progress_at = [leg for leg in self.legs if leg.has_news], now
        outlet = next(reversed(self._outlets.values()))
        highest = tuple(
            (leg.route % MAX_PATHS, leg.sink.highest)
            for leg in self.legs
            if outlet.seen and leg.sink and leg.sink.outlet is outlet and leg.sink.highest is not None
        )
        progress = Progress(outlet.seen.first_missing(self.latency, now) if outlet.seen else 0, highest)
        others = [leg for leg in self.legs if leg not in used and self.paths.is_alive(leg, now)]
        quickest = sorted(others, key=lambda leg: leg.round_trip)[: len(used) == 1]
        for leg in used + [leg for leg in quickest if leg.round_trip < self.latency]:
            leg.has_news = False
            self.send_note(leg, now, progress)

    def flush(self, now: float) -> None:
        if self.ip_queue:
            self.ip_queue.flush(now)
        for leg in self.legs:
            leg.source.close(now)
            for sink in leg.sinks.values():
                sink.collector.flush(now)
        for outlet in self._outlets.values():
            outlet.flush(now)

    def discard(self, now: float) -> None:
        if self.ip_queue:
            self.ip_queue.flush(now)
        for leg in self.legs:
            for sink in leg.sinks.values():
                sink.collector.discard()
        for outlet in self._outlets.values():
            outlet.flush(now)

    def _new_sink(self, leg: Leg, peer: Peer, first: Arrival, now: float) -> TunnelSink:
        epoch = first.flow & 0xFF
        outlet = self._outlets.get(epoch) or self._new_outlet(epoch, peer, first.ttl, now)
        sink = leg.sinks[first.flow] = TunnelSink(
            self._context, peer.traffic, outlet, self._filter, first, now
        )
        return sink

    def _new_outlet(self, epoch: int, peer: Peer, ttl: float, now: float) -> Outlet:
        """The far end has restarted; or this is from before it did, and was overtaken in a relay."""
        outlet = Outlet(self._context, peer.traffic, self._clients, self.has_paths, now + ttl)
        if len(self._outlets) >= _EPOCHS:
            self._forget_quietest(now)
        if any(outlet.first_deadline < each.first_deadline for each in self._outlets.values()):
            outlet.give_way(max(each.lifetime for each in self._outlets.values()), now)
            self._outlets = {epoch: outlet} | self._outlets
            return outlet
        for leg in self.legs:
            for sink in leg.sinks.values():
                sink.collector.flush(now)
        for each in self._outlets.values():
            each.give_way(ttl, now)
        self._outlets[epoch] = outlet
        return outlet

    def _forget_quietest(self, now: float) -> None:
        heard = {flow & 0xFF: -math.inf for leg in self.legs for flow in leg.sinks}
        for leg in self.legs:
            for flow, sink in leg.sinks.items():
                heard[flow & 0xFF] = max(heard[flow & 0xFF], sink.collector.heard)
        epoch = min(heard, key=heard.__getitem__)
        for leg in self.legs:
            if (flow := leg.route << 8 | epoch) in leg.sinks:
                leg.sinks.pop(flow).collector.flush(now)
        self._outlets.pop(epoch).flush(now)

    def _latency_needed(self, now: float) -> float:
        alive = [leg for leg in self.legs if self.paths.is_alive(leg, now)] or self.legs[-1:]
        fastest = min(leg.round_trip for leg in alive)
        needs = [leg.source.needs + (leg.round_trip - fastest) / 2 for leg in alive]
        return max(each for each in needs if each <= _COMPARABLE * min(needs) + DEFAULT_LATENCY)

    def _share_latency(self) -> None:
        """With several paths, their ranking gives the slower ones less."""
        self.paths.latency = self.latency
        for leg in self.legs:
            leg.source.latency = min(leg.source.latency, self.latency) if self.has_paths else self.latency
