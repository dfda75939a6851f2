"""A half-duplex radio: the two directions of a link take turns, and each change of turn takes time."""

import math
from collections import deque
from collections.abc import Callable
from typing import NamedTuple


class HalfDuplex(NamedTuple):
    """Seconds. A side sends until it has nothing left, or has sent for `hold` and the other side waits."""

    turnaround: float
    hold: float = 0.25


class Waiting(NamedTuple):
    since: float
    size: int
    send: Callable[[float], float]  # sends the packet from that time on, and returns when it is done


class Radio:
    """Whose turn it is depends on packets yet to come, so `advance` decides no sooner than it must."""

    def __init__(self) -> None:
        self.timing = HalfDuplex(0.0)
        self.waiting: tuple[deque[Waiting], deque[Waiting]] = deque(), deque()
        self.waiting_bytes = [0, 0]
        self.free_at = -math.inf
        self._side, self._turn_began = 0, -math.inf

    def put(self, side: int, packet: Waiting) -> None:
        self.advance(packet.since)
        self.waiting[side].append(packet)
        self.waiting_bytes[side] += packet.size
        if self.free_at < packet.since:
            self.free_at = self._turn_began = packet.since
        self.advance(packet.since)

    def advance(self, now: float) -> None:
        while self.free_at <= now and any(self.waiting):
            own, other = self.waiting[self._side], self.waiting[1 - self._side]
            overdue = self.free_at - self._turn_began > self.timing.hold
            if other and (overdue or not own):
                self._side = 1 - self._side
                self.free_at = self._turn_began = self.free_at + self.timing.turnaround
            else:
                packet = own.popleft()
                self.waiting_bytes[self._side] -= packet.size
                self.free_at = packet.send(self.free_at)
