"""Where IP packets wait for the path: FQ-CoDel (RFC 8290), at the rate that the path has room for.

So the only long queue is here, where a thin flow can pass a bulk one, which is told early to slow down.
Unlike the RFC's, it tells a flow again only if its queue has not shrunk, since repair delays TCP's answer.
"""

import math
from collections import deque

from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.tunnel.ip import ACKNOWLEDGEMENTS, marked
from relayd.protocol.tunnel.leg import Leg
from relayd.protocol.tunnel.numbering import Numbering
from relayd.protocol.tunnel.paths import Paths

_QUANTUM = 1300  # bytes in a flow's turn: one packet
# CoDel's target and interval: at least the RFC's seconds, and so many round trips. CUBIC falls to 70% of its
# window, so it keeps a path full only with a queue of 0.43 round trips. Repair doubles those that it sees.
_LEAST_TARGET, _TARGET_TRIPS, _LEAST_INTERVAL, _INTERVAL_TRIPS = 0.005, 1.0, 0.1, 3.0
_FLOOD_INTERVALS = 4  # a packet that has waited so many is dropped, since its flow does not heed CoDel
_MOST_BYTES, _OVERHEAD = 8 << 20, 100  # in all; and the bookkeeping for each packet
_TURN = 0.002  # seconds between wake-ups while the path is full
_PACKETS_PER_TURN = 64  # so that sockets are read in between


class _Flow:
    __slots__ = ("above_until", "bytes", "client", "count", "deficit", "last_wait", "next_drop", "packets")

    def __init__(self, client: int) -> None:
        self.client = client
        self.packets: deque[tuple[float, bytes]] = deque()
        self.bytes, self.deficit = 0, _QUANTUM
        self.above_until = math.inf  # its delay has then been above the target for an interval
        self.next_drop, self.count = -math.inf, 0
        self.last_wait = 0.0  # seconds, of the packet last dropped or marked in this spell


class FairQueue(Timed):
    def __init__(
        self, context: Context, traffic: Traffic, numbering: Numbering, paths: Paths, legs: list[Leg]
    ) -> None:
        super().__init__()
        self._context, self._traffic, self._numbering = context, traffic, numbering
        self._paths, self._legs = paths, legs
        self._flows: dict[int, _Flow] = {}
        self._new, self._old = deque[_Flow](), deque[_Flow]()
        self._bytes = 0

    def add(self, client: int, packet: bytes, now: float) -> None:
        flow = self._flows.get(client)
        if flow is None:
            self._new.append(flow := self._flows.setdefault(client, _Flow(client)))
        flow.packets.append((now, packet))
        self._charge(flow, len(packet) + _OVERHEAD)
        if self._bytes > _MOST_BYTES or self._context.memory.used > MEMORY_TIGHT:
            self._take(max(self._flows.values(), key=lambda each: each.bytes))
            self._traffic.drops[Drop.QUEUE_FULL] += 1
        self._context.wake_by(max(self._paths.ready_at(now), now), self)

    def on_timer(self, now: float) -> None:
        trip = min((leg.bare_round_trip for leg in self._legs if self._paths.is_alive(leg, now)), default=0.0)
        target, interval = (
            max(_LEAST_TARGET, _TARGET_TRIPS * trip),
            max(_LEAST_INTERVAL, _INTERVAL_TRIPS * trip),
        )
        for _ in range(_PACKETS_PER_TURN):
            if (ready_at := self._paths.ready_at(now)) > now:
                break
            if (found := self._next(target, interval, now)) is None:
                return
            self._send(*found, now)
        self._context.wake_by(max(ready_at, now + _TURN) if ready_at > now else now, self)

    def flush(self, now: float) -> None:
        for flow in self._flows.values():
            while flow.packets:
                self._send(flow.client, self._take(flow)[1], now)

    def _send(self, client: int, packet: bytes, now: float) -> None:
        (numbered,) = self._numbering.take(client, [packet])
        self._traffic.datagrams_accepted += 1
        self._paths.send([numbered._replace(follows=0) if client == ACKNOWLEDGEMENTS else numbered], now)

    def _next(self, target: float, interval: float, now: float) -> tuple[int, bytes] | None:
        """Deficit round robin, in which a flow that had nothing waiting goes first."""
        while turns := self._new or self._old:
            flow = turns[0]
            if flow.deficit <= 0:
                flow.deficit += _QUANTUM
                self._old.append(turns.popleft())
            elif packet := self._codel(flow, target, interval, now):
                flow.deficit -= len(packet)
                return flow.client, packet
            elif turns is self._new and self._old:
                self._old.append(turns.popleft())
            else:
                del self._flows[turns.popleft().client]
        return None

    def _codel(self, flow: _Flow, target: float, interval: float, now: float) -> bytes | None:
        while flow.packets:
            at, packet = self._take(flow)
            waited = now - at - self._context.recent_stall(now)
            if waited < target or flow.bytes < 2 * _QUANTUM:
                flow.above_until, flow.last_wait = math.inf, 0.0
                return packet
            flow.above_until = min(flow.above_until, now + interval)
            if waited < _FLOOD_INTERVALS * interval:
                if now < max(flow.above_until, flow.next_drop) or waited < flow.last_wait:
                    return packet
                flow.count = flow.count + 1 if now - flow.next_drop < interval else 1
                flow.next_drop, flow.last_wait = now + interval / math.sqrt(flow.count), waited
                if with_mark := marked(packet):
                    self._traffic.packets_marked += 1
                    return with_mark
            self._traffic.drops[Drop.CONGESTION] += 1
        return None

    def _take(self, flow: _Flow) -> tuple[float, bytes]:
        at, packet = flow.packets.popleft()
        self._charge(flow, -len(packet) - _OVERHEAD)
        return at, packet

    def _charge(self, flow: _Flow, size: int) -> None:
        flow.bytes += size
        self._bytes += size
        self._context.memory.used += size
