"""The queue of a link that is held to a rate: a token bucket in front of start-time fair queueing.

The queue holds counts, not packets. A packet is recoded when it leaves, from all the rank there is by then.
"""

import heapq
import itertools
import math
from collections import deque
from dataclasses import dataclass

from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.pressure import FILE_LUMP, Pressure
from relayd.protocol.link.transmitter import PACKET_OVERHEAD, Transmitter
from relayd.protocol.stats import Drop
from relayd.protocol.timing import FILE_TIMING, LIVE_TIMING

_BURST = 0.015  # seconds of sending saved up, so that a node which waited for the CPU can catch up
_LEAST_WAIT = 0.001  # seconds, or a fast link would spin, sending a packet or two at each turn
_QUANTUM = 4  # packets that a flow sends in one turn while others wait
_FLOW_PACKETS, _ENTRIES = 4096, 32768  # past either, new arrivals are dropped


@dataclass(slots=True)
class _Entry:
    out: OutgoingBatch
    count: int
    end: bool
    cost: int  # bytes for each packet
    expires: float


class _Flow:
    def __init__(self) -> None:
        # Under overload only uncoded live packets are of use, since no batch will be whole.
        self.uncoded: deque[_Entry] = deque()
        self.other: deque[_Entry] = deque()
        self.packets = 0


class Pacer:
    def __init__(self, transmitter: Transmitter) -> None:
        self.rate = math.inf  # bytes a second
        self.pressure = {FILE_TIMING: Pressure(0.03, FILE_LUMP), LIVE_TIMING: Pressure(0.005, 0)}
        self._transmitter = transmitter
        self._entries = 0
        self._flows: dict[int, _Flow] = {}
        self._turns: list[tuple[float, int, int]] = []  # virtual time, tie-break, flow
        self._order = itertools.count()
        self._virtual = 0.0
        self._tokens, self._filled_at = 0.0, -math.inf

    @property
    def packets(self) -> int:
        return sum(flow.packets for flow in self._flows.values())

    @property
    def empty(self) -> bool:
        return not self._entries

    def set_rate(self, rate: float) -> None:
        self.rate = rate
        if rate == math.inf:
            for pressure in self.pressure.values():
                pressure.release()
            self._tokens = 0.0

    def send(self, out: OutgoingBatch, count: int, end: bool, uncoded_first: bool, now: float) -> None:
        """Send packets at once, or queue them. With `uncoded_first`, uncoded ones overtake repair."""
        if self.rate == math.inf and not self._entries:
            self._transmitter.send(out, count, end, now)
            return
        uncoded = min(max(out.batch.uncoded_waiting - out.uncoded_queued, 0), count) if uncoded_first else 0
        out.uncoded_queued += uncoded
        if uncoded:
            self._push(out, uncoded, end and uncoded == count, True, now)
        if uncoded < count or not count:
            self._push(out, count - uncoded, end, False, now)

    def _push(self, out: OutgoingBatch, count: int, end: bool, uncoded: bool, now: float) -> None:
        name = out.batch.flow
        flow = self._flows.get(name)
        if self._entries >= _ENTRIES or (flow and flow.packets >= _FLOW_PACKETS):
            self._transmitter.drop(out, count, Drop.QUEUE_FULL, now)
            return
        if flow is None:
            flow = self._flows[name] = _Flow()
            heapq.heappush(self._turns, (self._virtual, next(self._order), name))
        cost = out.batch.width + out.batch.size + 2 * PACKET_OVERHEAD
        patience = out.timing.queue_wait(
            out.uncoded_deadline if uncoded else out.deadline, cost, self.rate, now
        )
        expires = now + patience + count * cost / self.rate
        (flow.uncoded if uncoded else flow.other).append(_Entry(out, count, end, cost, expires))
        flow.packets += count
        self._entries += 1
        self.pressure[out.timing].offer(count * cost, self.rate, now)

    def bypass(self, size: int, now: float) -> None:
        """Pay for a control message, which skips the queue."""
        if self.rate < math.inf and not self.in_debt(now):
            self._tokens -= size + PACKET_OVERHEAD

    def in_debt(self, now: float) -> bool:
        """Whether control messages alone are filling the link."""
        self._fill(now)
        return self._tokens < -(0.1 * self.rate + 16384)

    def run(self, stall: float, now: float) -> float:
        """Send what the rate allows, and return when more can go. Packets get `stall` seconds more."""
        self._fill(now)
        turns = self._turns
        while turns and self._tokens >= 0:
            self._virtual, _, name = heapq.heappop(turns)
            flow = self._flows[name]
            self._expire(flow, flow.uncoded, now - stall, now)
            self._expire(flow, flow.other, now - stall, now)
            used = self._serve(flow, _QUANTUM if turns else _FLOW_PACKETS, now)
            if flow.uncoded or flow.other:
                heapq.heappush(turns, (self._virtual + used, next(self._order), name))
            else:
                del self._flows[name]
        return now + max((1 - self._tokens) / self.rate, _LEAST_WAIT) if turns else math.inf

    def _serve(self, flow: _Flow, most: int, now: float) -> float:
        queue = flow.uncoded or flow.other
        if not queue:
            return 0
        entry = queue[0]
        count = min(entry.count, most)
        if self.rate < math.inf:
            count = min(count, int(self._tokens / entry.cost) + 1)
        entry.count -= count
        flow.packets -= count
        self.pressure[entry.out.timing].backlog -= count * entry.cost
        if not entry.count:
            queue.popleft()
            self._entries -= 1
        size = self._transmitter.send(entry.out, count, entry.end and not entry.count, now)
        if self.rate < math.inf:
            self._tokens -= size
        return size / entry.out.timing.weight

    def _expire(self, flow: _Flow, queue: deque[_Entry], cutoff: float, now: float) -> None:
        while queue and queue[0].expires < cutoff:
            entry = queue.popleft()
            self._entries -= 1
            flow.packets -= entry.count
            self.pressure[entry.out.timing].shed(entry.count * entry.cost)
            self._transmitter.drop(entry.out, entry.count, Drop.EXPIRED, now)

    def _fill(self, now: float) -> None:
        if self.rate < math.inf:
            self._tokens = min(self._tokens + (now - self._filled_at) * self.rate, _BURST * self.rate)
        self._filled_at = now
