"""The limit on what goes to an address that has not yet shown that it receives (RFC 9000, section 8)."""

import math
from collections import deque
from typing import NamedTuple

from relayd.protocol.link.outgoing import OutgoingBatch

FACTOR = 3  # bytes that may be sent for each byte received
PROOF_TIME = 10.0  # seconds for which traffic waits for a proof: several round trips of the slowest link
_MOST_ROUNDS = 4096  # that may wait


class Round(NamedTuple):
    out: OutgoingBatch
    packets: int
    end: bool
    since: float


class AmplificationLimit:
    """Control messages go out of the credit, since they ask for the proof. Data waits for it."""

    def __init__(self) -> None:
        self.credit = 0  # bytes
        self.waiting: deque[Round] = deque()

    def spend(self, size: int) -> bool:
        if size > self.credit:
            return False
        self.credit -= size
        return True

    def take_expired(self, now: float) -> list[Round]:
        expired, waiting = [], self.waiting
        while len(waiting) > _MOST_ROUNDS or self.next_expiry <= now:
            expired.append(waiting.popleft())
        return expired

    @property
    def next_expiry(self) -> float:
        return self.waiting[0].since + PROOF_TIME if self.waiting else math.inf
