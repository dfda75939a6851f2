"""The queue of a link that is held to a rate: a token bucket in front of start-time fair queueing."""

import heapq
import itertools
import math
from collections import deque
from typing import NamedTuple

from relayd.protocol.link.flow_queue import Entry, FlowQueue
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.transmitter import Transmitter
from relayd.protocol.stats import Drop
from relayd.protocol.timing import TIMINGS

BURST = 0.015  # seconds of sending saved up, so that a node which waited for the CPU can catch up
_LEAST_WAIT = 0.001  # seconds, or a fast link would spin, sending a packet or two at each turn
_LEAST_SMOOTH_WAIT = 0.0002  # the same, where that is worth five times the wake-ups
_QUANTUM = 4  # packets that a flow sends in one turn while others wait
_FLOW_PACKETS, _ENTRIES = 4096, 32768  # past either, new arrivals are dropped. Credit bounds an elastic flow
_MOST_DEBT, _DEBT_BYTES = 0.1, 16384  # seconds and bytes that packets which skip the queue may overdraw


class Pace(NamedTuple):
    """How a link may send."""

    rate: float = math.inf  # bytes a second
    elastic_only: bool = False  # other traffic uses the rate up, but does not wait for it
    burst: float = BURST  # seconds
    smooth: bool = False  # the bottleneck holds so little that packets must leave one or two at a time
    # The rest hold elastic traffic alone.
    paused_until: float = -math.inf
    byte_limit: float = math.inf  # on all that the link has sent
    probe_interval: float = 0.0  # seconds between single packets, past that limit


class Pacer:
    def __init__(self, transmitter: Transmitter) -> None:
        self.pace = Pace()
        self.backlog = dict.fromkeys(TIMINGS, 0)  # bytes
        self.elastic_at = -math.inf  # when elastic traffic last left
        self._transmitter = transmitter
        self._entries = 0
        self._flows: dict[int, FlowQueue] = {}
        self._turns: list[tuple[float, int, int]] = []  # virtual time, tie-break, flow
        self._blocked: set[int] = set()  # elastic flows that have packets and no turn
        self._unblock_at = math.inf
        self._credits: dict[int, int] = {}
        self._newest: dict[int, OutgoingBatch] = {}  # by flow that has a limit: the last batch begun
        self._order = itertools.count()
        self._virtual = 0.0
        self._sending = False  # packets were left waiting for tokens
        self._tokens, self._filled_at = 0.0, -math.inf

    @property
    def packets(self) -> int:
        return sum(flow.packets for flow in self._flows.values())

    @property
    def flows(self) -> list[int]:
        return list(self._flows)

    @property
    def empty(self) -> bool:
        return not self._entries

    @property
    def waits_for_credit(self) -> bool:
        return bool(self._blocked) and self._unblock_at == math.inf and self.pace.paused_until < math.inf

    def backlog_of(self, flow: int) -> int:
        return self._flows[flow].bytes if flow in self._flows else 0

    def holds(self, flow: int) -> bool:
        return flow in self._flows

    def set_pace(self, pace: Pace) -> None:
        self.pace = pace
        self._unblock()

    def set_credits(self, credits: dict[int, int]) -> None:
        """By flow, the first batch number that the next node has no room for."""
        self._credits = credits
        self._newest = {name: out for name, out in self._newest.items() if name in credits}
        self._unblock()

    def mark_blocked(self, now: float) -> None:
        """Credit counts from the newest batch that has arrived, so say which is the newest that was sent."""
        for name in sorted(self._blocked & self._newest.keys()):
            out = self._newest[name]
            self.bypass(self._transmitter.send(out, 0, out.ended, now), now)

    def send(self, out: OutgoingBatch, count: int, end: bool, uncoded_first: bool, now: float) -> None:
        """Send packets at once, or queue them. With `uncoded_first`, uncoded ones overtake repair."""
        pace, timing = self.pace, out.timing
        if not timing.elastic and (pace.elastic_only or pace.rate == math.inf) and not self.backlog[timing]:
            self.bypass(self._transmitter.send(out, count, end, now), now)
            return
        uncoded = min(max(out.batch.uncoded_waiting - out.uncoded_queued, 0), count) if uncoded_first else 0
        out.uncoded_queued += uncoded
        if uncoded:
            self._push(out, uncoded, end and uncoded == count, True, now)
        if uncoded < count or not count:
            self._push(out, count - uncoded, end, False, now)

    def bypass(self, size: int, now: float) -> None:
        """Pay for bytes that skip the queue."""
        if self.pace.rate < math.inf and not self._overdrawn(now):
            self._tokens -= size

    def bucket(self, now: float) -> tuple[float, float, float]:
        """What holds live traffic back, for a gate: a rate, the seconds saved up, and when debt is paid."""
        pace = self.pace
        if pace.elastic_only or pace.rate == math.inf:
            return math.inf, 0.0, -math.inf
        self._fill(now)
        return pace.rate, _LEAST_SMOOTH_WAIT if pace.smooth else pace.burst, now - self._tokens / pace.rate

    def on_passed(self, size: int, until: float) -> float:
        """Pay for bytes that went through the gate. Returns the share of their time that was left unused."""
        since, unused = self._filled_at, self._transmitter.unused
        self._tokens -= size
        self._fill(max(until, since))
        self._tokens = max(self._tokens, -self._most_debt)
        return min((self._transmitter.unused - unused) / (until - since), 1) if until > since else 0.0

    def in_debt(self, now: float) -> bool:
        """Whether control messages alone are filling the link."""
        return not self.pace.elastic_only and self._overdrawn(now)

    def cancel(self, name: int, now: float) -> None:
        """Drop what a flow has waiting."""
        self._newest.pop(name, None)
        if flow := self._flows.get(name):
            self._expire(flow, math.inf, Drop.LATE, now)
            del self._flows[name]
            self._blocked.discard(name)
            self._turns = sorted(turn for turn in self._turns if turn[2] != name)

    def run(self, stall: float, now: float) -> float:
        """Send what the rate allows, and return when more can go. Packets get `stall` seconds more."""
        self._fill(now)
        if now >= self._unblock_at:
            self._unblock()
        turns = self._turns
        while turns and self._tokens >= 0:
            self._virtual, _, name = heapq.heappop(turns)
            flow = self._flows[name]
            self._expire(flow, now - stall, Drop.EXPIRED, now)
            used = self._serve(name, flow, _QUANTUM if turns else _FLOW_PACKETS, now) if flow else 0.0
            if not flow:
                del self._flows[name]
            elif used is None:
                self._blocked.add(name)
            else:
                heapq.heappush(turns, (self._virtual + used, next(self._order), name))
        self._sending = bool(turns)
        least = _LEAST_SMOOTH_WAIT if self.pace.smooth else _LEAST_WAIT
        return now + max((1 - self._tokens) / self.pace.rate, least) if turns else self._unblock_at

    def _push(self, out: OutgoingBatch, count: int, end: bool, uncoded: bool, now: float) -> None:
        name, timing = out.batch.flow, out.timing
        flow = self._flows.get(name)
        if self._entries >= _ENTRIES or (flow and flow.packets >= _FLOW_PACKETS and not timing.elastic):
            self._transmitter.drop(out, count, Drop.QUEUE_FULL, now)
            return
        if flow is None:
            self._fill(now)
            flow = self._flows[name] = FlowQueue(timing)
            heapq.heappush(self._turns, (self._virtual, next(self._order), name))
        waiting: Entry | None = out.queued
        # A relay's packets join their batch one by one, and rank that comes late joins a round that still
        # waits.
        if timing.elastic and waiting and (waiting.end or (flow.other and waiting is flow.other[-1])):
            flow.extend(waiting, count, end)
            self.backlog[flow.timing] += count * waiting.cost
            return
        cost = out.packet_bytes
        expires = (
            now + timing.queue_wait(out.deadline, cost, self.pace.rate, now) + count * cost / self.pace.rate
        )
        entry, repair = (
            Entry(out, count, end, cost, expires),
            timing.elastic and (out.ended or out.thought_lost),
        )
        flow.push(entry, uncoded or repair)
        if timing.elastic:
            out.queued = entry
        self._entries += 1
        self.backlog[flow.timing] += count * cost
        if repair and name in self._blocked:
            self._unblock()

    def _serve(self, name: int, flow: FlowQueue, most: int, now: float) -> float | None:
        """Returns the virtual time used, or None for a flow that may not send now."""
        pace, timing = self.pace, flow.timing
        entry = flow.head(self._credits.get(name) if timing.elastic else None, self._newest.get(name))
        if entry is None:
            return None
        count = min(entry.count, most)
        if pace.rate < math.inf:
            count = min(count, int(self._tokens / entry.cost) + 1)
        if timing.elastic:
            room = pace.byte_limit - self._transmitter.sent_bytes
            due = max(pace.paused_until, self.elastic_at + pace.probe_interval if room <= 0 else now)
            if self.elastic_at < pace.paused_until <= now:  # a burst of what was saved would undo the pause
                self._tokens, count = min(self._tokens, 0.0), min(count, 1)
            if due > now:
                self._unblock_at = min(self._unblock_at, due)
                return None
            count, self.elastic_at = min(count, int(min(max(room / entry.cost, 0), count)) + 1), now
        if name in self._credits and not flow.urgent:
            self._newest[name] = entry.out
        self._take(flow, flow.urgent or flow.other, count)
        size = self._transmitter.send(entry.out, count, entry.end and not entry.count, now)
        if pace.rate < math.inf:
            self._tokens -= size
        return size / timing.weight

    def _take(self, flow: FlowQueue, queue: deque[Entry], count: int) -> None:
        entry = queue[0]
        self.backlog[flow.timing] -= count * entry.cost
        flow.take(queue, count)
        self._entries -= not entry.count

    def _expire(self, flow: FlowQueue, cutoff: float, reason: Drop, now: float) -> None:
        for queue in (flow.urgent, flow.other):
            while queue and queue[0].expires <= cutoff:
                out, count = queue[0].out, queue[0].count
                self._take(flow, queue, count)
                self._transmitter.drop(out, count, reason, now)

    def _unblock(self) -> None:
        for name in sorted(self._blocked):
            heapq.heappush(self._turns, (self._virtual, next(self._order), name))
        self._blocked.clear()
        self._unblock_at = math.inf

    def _overdrawn(self, now: float) -> bool:
        self._fill(now)
        return self._tokens < -self._most_debt

    @property
    def _most_debt(self) -> float:
        return _MOST_DEBT * self.pace.rate + _DEBT_BYTES

    def _fill(self, now: float) -> None:
        rate, elapsed, self._filled_at = self.pace.rate, min(now - self._filled_at, 1e3), now
        if rate == math.inf:
            self._tokens = 0.0
            self._transmitter.unused += elapsed
            return
        tokens = self._tokens + elapsed * rate
        burst = _LEAST_SMOOTH_WAIT if self.pace.smooth and not self._sending else self.pace.burst
        self._tokens = min(tokens, max(burst * rate, 1))
        self._transmitter.unused += (tokens - self._tokens) / rate
