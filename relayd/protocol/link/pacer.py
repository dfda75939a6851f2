"""The queue of a link that is held to a rate: a token bucket in front of start-time fair queueing.

The queue holds counts, not packets. A packet is recoded when it leaves, from all the rank there is by then.
"""

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.stats import Drop

PACKET_OVERHEAD = 48  # IPv6 and UDP headers: a rate counts them, as tc does
_BURST = 0.015  # seconds of sending saved up, so that a node which waited for the CPU can catch up
_LEAST_WAIT = 0.001  # or a fast link would spin, sending a packet or two at each turn
_LIVE_SLACK = 0.005  # a last round is issued at its deadline, and still gets this long to leave
_LIVE_WEIGHT = 16  # so that files do not push live traffic past its delay limit, and are never starved
_QUANTUM = 4  # packets that a flow sends in one turn while others wait
# A file's packet is dropped after this long in the queue or, on a slow link, after the time of this many
# packets, since a whole interleaved group joins the queue at once.
_FILE_WAIT, _FILE_PLACES = 2.0, 1024
_FLOW_PACKETS, _ENTRIES = 4096, 32768  # past either, new arrivals are dropped
_INTERVAL, _RECENT = 0.1, 0.015
_STOPPED = 1.0
_FILE_LUMP, _LONGEST_LUMP = 200_000, 0.4  # about one interleaved group
_LEAST_LUMP = 90_000  # however slow the link: a few batches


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


class Pressure:
    """The share of its budget that one kind of traffic has room for."""

    def __init__(self, tolerated: float, lump: int) -> None:
        """A standing queue is tolerated up to so many seconds, plus the bytes that arrive in one lump."""
        self.share = 1.0
        self.backlog = 0  # bytes
        self._tolerated, self._lump = tolerated, lump
        self._started, self._least, self._offered, self._first_backlog = -math.inf, math.inf, 0, 0
        self._shed = 0
        self._dips, self._dips_since = [0, 0], -math.inf  # the least backlog in this spell and the last

    def offer(self, size: int, rate: float, now: float) -> None:
        self._least = min(self._least, self.backlog / rate)
        if now - self._dips_since > _RECENT:
            self._dips, self._dips_since = [self.backlog, self._dips[0]], now
        self._dips[0] = min(self._dips[0], self.backlog)
        elapsed = now - self._started
        lump = min(self._lump / rate, max(_LONGEST_LUMP, _LEAST_LUMP / rate))
        if elapsed >= _INTERVAL + 2 * lump:
            served = self._offered + self._first_backlog - self.backlog - self._shed
            if self._least > self._tolerated + lump:
                self.share *= min(max(0.95 * served / max(self._offered, 1), 0.5), 0.98)
            elif self.share < 1:
                self.share *= min(max(0.9 * rate * elapsed / max(served, 1), 1.02), 4)
            self.share = min(max(self.share, 0.02), 1.0)
            self._started, self._least, self._first_backlog = now, math.inf, self.backlog
            self._offered = self._shed = 0
        self._offered += size
        self.backlog += size

    def recent_delay(self, rate: float, now: float) -> float:
        """Seconds of queue that have not drained lately."""
        recent = self._dips if now - self._dips_since < 2 * _RECENT else ()
        return min([*recent, self.backlog]) / rate

    def held_back(self, now: float) -> bool:
        """Traffic that has stopped is not being held back."""
        if self.share < 1 and not self.backlog and now - self._dips_since > _STOPPED:
            self.share = 1.0
        return self.share < 1

    def shed(self, size: int) -> None:
        self.backlog -= size
        self._shed += size


class Pacer:
    def __init__(
        self,
        emit: Callable[[OutgoingBatch, int, bool, float], int],
        drop: Callable[[OutgoingBatch, int, Drop, float], None],
    ) -> None:
        self.rate = math.inf
        self.entries = 0
        self.files, self.live = Pressure(0.03, _FILE_LUMP), Pressure(0.005, 0)
        self._emit, self._drop = emit, drop
        self._flows: dict[int, _Flow] = {}
        self._turns: list[tuple[float, int, int]] = []  # virtual time, tie-break, flow
        self._order = itertools.count()
        self._virtual = 0.0
        self._tokens, self._filled_at = 0.0, -math.inf

    @property
    def packets(self) -> int:
        return sum(flow.packets for flow in self._flows.values())

    def pressure(self, live: bool) -> Pressure:
        return self.live if live else self.files

    def set_rate(self, rate: float) -> None:
        self.rate = rate
        if rate == math.inf:
            self.files.share = self.live.share = 1.0
            self._tokens = 0.0

    def push(self, out: OutgoingBatch, count: int, end: bool, uncoded: bool, now: float) -> None:
        name = out.batch.flow
        flow = self._flows.get(name)
        if self.entries >= _ENTRIES or (flow and flow.packets >= _FLOW_PACKETS):
            self._drop(out, count, Drop.QUEUE_FULL, now)
            return
        if flow is None:
            flow = self._flows[name] = _Flow()
            heapq.heappush(self._turns, (self._virtual, next(self._order), name))
        cost = out.batch.width + out.batch.size + 2 * PACKET_OVERHEAD
        if out.live:
            patience = max((out.fresh_until if uncoded else out.deadline) - now, _LIVE_SLACK)
        else:
            patience = max(_FILE_WAIT, _FILE_PLACES * cost / self.rate)
        expires = now + patience + count * cost / self.rate
        (flow.uncoded if uncoded else flow.other).append(_Entry(out, count, end, cost, expires))
        flow.packets += count
        self.entries += 1
        self.pressure(out.live).offer(count * cost, self.rate, now)

    def bypass(self, size: int, now: float) -> None:
        """Pay for a control message, which skips the queue."""
        if self.rate < math.inf and not self.in_debt(now):
            self._tokens -= size + PACKET_OVERHEAD

    def in_debt(self, now: float) -> bool:
        """Whether control messages alone are filling the link."""
        self._fill(now)
        return self._tokens < -(0.1 * self.rate + 16384)

    def run(self, now: float) -> float:
        """Send what the rate allows, and return when more can go."""
        self._fill(now)
        turns = self._turns
        while turns and self._tokens >= 0:
            self._virtual, _, name = heapq.heappop(turns)
            flow = self._flows[name]
            self._expire(flow, flow.uncoded, now)
            self._expire(flow, flow.other, now)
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
        self.pressure(entry.out.live).backlog -= count * entry.cost
        if not entry.count:
            queue.popleft()
            self.entries -= 1
        size = self._emit(entry.out, count, entry.end and not entry.count, now)
        size += max(count, 1) * PACKET_OVERHEAD
        if self.rate < math.inf:
            self._tokens -= size
        return size / _LIVE_WEIGHT if entry.out.live else size

    def _expire(self, flow: _Flow, queue: deque[_Entry], now: float) -> None:
        while queue and queue[0].expires < now:
            entry = queue.popleft()
            self.entries -= 1
            flow.packets -= entry.count
            self.pressure(entry.out.live).shed(entry.count * entry.cost)
            self._drop(entry.out, entry.count, Drop.EXPIRED, now)

    def _fill(self, now: float) -> None:
        if self.rate < math.inf:
            self._tokens = min(self._tokens + (now - self._filled_at) * self.rate, _BURST * self.rate)
        self._filled_at = now
