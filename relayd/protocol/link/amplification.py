"""The limit on what goes to an address that has not yet shown that it receives (RFC 9000, section 8)."""

import math
from collections import deque
from typing import NamedTuple

from relayd.protocol.link.outgoing import OutgoingBatch

FACTOR = 3  # bytes that may be sent for each byte received
PROOF_TIME = 10.0  # seconds for which traffic waits for a proof: several round trips of the slowest link
# Bytes that may wait: a round trip of a satellite link at 13 Mbit/s. On a one-way link no proof ever comes.
_MOST_BYTES = 1 << 20
_ROUND_OVERHEAD = 256  # bytes of bookkeeping for each round that waits


class Round(NamedTuple):
    out: OutgoingBatch
    packets: int
    end: bool
    since: float
    cost: int  # bytes


class AmplificationLimit:
    """Control messages go out of the credit, since they ask for the proof. Data waits for it."""

    def __init__(self) -> None:
        self.credit = 0  # bytes
        self.waiting: deque[Round] | tuple[()] = ()  # most peers are sent no data, and a deque is large
        self._bytes = 0

    def spend(self, size: int) -> bool:
        if size > self.credit:
            return False
        self.credit -= size
        return True

    def hold(self, out: OutgoingBatch, packets: int, end: bool, now: float) -> None:
        self.waiting = self.waiting or deque()
        self.waiting.append(Round(out, packets, end, now, packets * out.batch.width + _ROUND_OVERHEAD))
        self._bytes += self.waiting[-1].cost

    def take_expired(self, short_of_memory: bool, now: float) -> list[Round]:
        expired = []
        while self.waiting and (
            self._bytes > (0 if short_of_memory else _MOST_BYTES) or self.next_expiry <= now
        ):
            expired.append(self.waiting.popleft())
            self._bytes -= expired[-1].cost
        return expired

    @property
    def next_expiry(self) -> float:
        return self.waiting[0].since + PROOF_TIME if self.waiting else math.inf
