"""A file's batches between the sender and the receiver: how many, and how long they take."""

import math
from collections import deque

from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.jobs import Status
from relayd.protocol.wire.notes import PathState

_COUNTER = 1 << 32  # where a status's counts wrap
_TIMED = 1 << 15  # batches; a longer flight loses its oldest times
_OVERDUE = 0.3  # seconds on top of two round trips: a receiver holds a status back for up to 0.2
_RATE_MEMORY = 0.25  # seconds over which the rate of arrivals is averaged, if a round trip is shorter


class InFlight:
    def __init__(self) -> None:
        self.batches = 0
        self.last_sent = 0.0
        self.round_trip = 0.0  # from making a batch to hearing that it closed, without queues
        self.rate = 0.0  # symbols a second that arrive
        self._sent: deque[tuple[int, float]] = deque(maxlen=_TIMED)  # the count so far, and the time
        self._arrived, self._arrived_at = 0, -math.inf

    def on_sent(self, now: float) -> None:
        self.batches += 1
        self.last_sent = now
        self._sent.append((self.batches, now))

    def overdue(self, since: float, path: PathState, now: float) -> bool:
        """Whether whatever was sent by then must have arrived or been lost."""
        return now - since > _OVERDUE + 2 * (min(self.round_trip, path.hops * path.slowest) + path.queue)

    def on_status(self, status: Status, path: PathState, now: float) -> None:
        sent, newest = self._sent, None
        while sent and reached(status.closed, sent[0][0]):
            newest = sent.popleft()
        if sent and reached(status.offered, self.batches) and self.overdue(self.last_sent, path, now):
            sent.clear()  # lost whole: only a later offer shows that they were sent
        # The first answer can pass a link before that link's round trip is known.
        self.round_trip = max(self.round_trip, path.slowest - path.queue)
        if newest:
            sample = max(now - newest[1] - status.held - path.queue, path.slowest)
            self.round_trip += (min(sample, 2 * self.round_trip + _OVERDUE) - self.round_trip) / 4
        arrived, elapsed = (status.symbols - status.lacking) % _COUNTER, now - self._arrived_at
        if 0 < elapsed < math.inf:
            weight = 1 - math.exp(-elapsed / max(self.round_trip, _RATE_MEMORY))
            self.rate += (max(difference(arrived, self._arrived, _COUNTER), 0) / elapsed - self.rate) * weight
        self._arrived, self._arrived_at = arrived, now


def reached(count: int, batches: int) -> bool:
    """Whether a count in a status, which wraps, has got as far as `batches`."""
    return difference(count, batches, _COUNTER) >= 0
