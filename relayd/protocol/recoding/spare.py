"""When a live round's spare packets leave: spread over its time under fades, and into no long queue."""

import math

from relayd.protocol.recoding.allowance import TICK, Allowance


class Spare:
    __slots__ = ("_queue", "_step", "at", "packets")

    def __init__(
        self, packets: int = 0, seconds: float = 0.0, now: float = math.inf, queue: float = 0.0
    ) -> None:
        """The last of the packets is due so many seconds from now. Each may join so many of `queue`."""
        self._queue = queue
        self.packets = packets  # yet to leave
        self._step = seconds / packets if packets and seconds >= TICK else 0.0
        self.at = now + self._step if packets else math.inf

    def take(self, allowance: Allowance, size: int, others: int, deadline: float, now: float) -> int:
        """Those that may leave now behind so many `others`, if each has that size in bytes."""
        late = now + TICK / 2 - self.at
        if late < 0:
            return 0
        due = min(int(late / self._step) + 1, self.packets) if self._step else self.packets
        fitting = int(max(min(due, allowance.unqueued(size, now + self._queue) - others), 0))
        self.packets -= fitting
        self.at += fitting * self._step
        if fitting < due:
            room_at = allowance.busy_until + (others + fitting - 1) * size / allowance.rate - self._queue
            self.at = max(room_at, now + TICK)
            self.packets *= self.at <= deadline
        if not self.packets:
            self.at = math.inf
        return fitting


NO_SPARE = Spare()
