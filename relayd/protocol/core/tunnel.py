"""One end of a tunnel: its fair queue and its order in the engine, and a source for each of its paths."""

from collections import deque
from collections.abc import Hashable

from relayd.native.engine import Engine
from relayd.protocol.core.flows import QUEUE_SECONDS, Source
from relayd.protocol.core.messages import Opening, Traffic

_QUEUE_BYTES = 4 << 20  # Linux's fq_codel holds 32 MB, and OpenWrt's for small hosts this much
_FIRST_BYTES, _LEAST_BYTES = 1 << 20, 1 << 14  # until a link has been full; and a few packets for a slow one
_ORIGINS = 8  # of a far end that keeps restarting, whose late flows are still told from its new ones
_QUANTUM = 300  # bytes, as RFC 8290 advises for slow links, so that small packets go first
_CODEL_TARGET, _CODEL_INTERVAL = 0.005, 0.1  # seconds: RFC 8289's, which a long or slow path needs more of


class Tunnel:
    def __init__(self, engine: Engine, opening: Opening) -> None:
        """`opening` describes the flows that leave this end."""
        self.opening, self.end = opening, engine.add_end()
        self.sources: dict[Hashable, Source] = {}  # by path
        self.far_origins: deque[int] = deque(maxlen=_ORIGINS)  # the latest last
        self._engine = engine
        engine.set_end(self.end, queue_bytes=_FIRST_BYTES, quantum=_QUANTUM, unordered=opening.unordered)

    def offer(self, client: int, datagram: bytes, now: float) -> None:
        self._engine.offer(self.end, client, datagram, now)

    def steer(self, now: float) -> None:
        for source in self.sources.values():
            source.steer(now)
        controllers = [source.onward.link.controller for source in self.sources.values()]
        if controllers and not any(each.is_free for each in controllers):
            most = QUEUE_SECONDS * sum(each.most_bandwidth for each in controllers)
            self._engine.set_end(self.end, queue_bytes=min(max(most, _LEAST_BYTES), _QUEUE_BYTES))
        if self.opening.traffic is Traffic.IP and self.sources:
            round_trip = 2 * max(source.onward.path.delay for source in self.sources.values())
            interval = max(_CODEL_INTERVAL, round_trip)
            self._engine.set_end(
                self.end, codel_target=max(_CODEL_TARGET, interval / 2), codel_interval=interval
            )
