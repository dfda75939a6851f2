"""A file's batches between the sender and the receiver: how many, and how long they take."""

from collections import deque

from relayd.protocol.transfer.rate import RateController
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.messages import Status
from relayd.protocol.wire.notes import PathFlag, PathState

_LONGEST_FILL = 0.3
_COUNTER = 1 << 32
_TIMED = 1 << 15  # batches; a longer flight loses its oldest times


class InFlight:
    def __init__(self, controller: RateController | None) -> None:
        self.batches = 0
        self.round_trip = 0.0  # from making a batch to hearing that it closed, without queues
        self.last_sent = 0.0
        self._controller = controller
        self._sent: deque[tuple[int, float, int]] = deque(maxlen=_TIMED)  # count so far, time, bytes so far

    def on_sent(self, sent_bytes: int, now: float) -> None:
        if self._controller and not self._sent:
            self._controller.restart()
        self.batches += 1
        self.last_sent = now
        self._sent.append((self.batches, now, sent_bytes))

    def has_room(self, batch_bytes: int, held_on_path: int) -> bool:
        """`held_on_path` is how many batches the relays keep back to interleave."""
        room = self._controller.most_in_flight / batch_bytes if self._controller else _TIMED
        return len(self._sent) < room + 2 + held_on_path

    def overdue(self, since: float, path: PathState, now: float) -> bool:
        """Whether whatever was sent by then must have arrived or been lost."""
        return now - since > 0.3 + 2 * (self.round_trip + path.queue)

    def on_status(self, status: Status, path: PathState, sent_bytes: int, now: float) -> None:
        sent, newest = self._sent, None
        while sent and reached(status.closed, sent[0][0]):
            newest = sent.popleft()
        if sent and reached(status.offered, self.batches) and self.overdue(self.last_sent, path, now):
            sent.clear()  # lost whole: only a later offer shows that they were sent
        # The first answer can pass a link before that link's round trip is known.
        self.round_trip = max(self.round_trip, path.slowest - path.queue)
        if newest:
            sample = max(now - newest[1] - status.held - path.queue, path.slowest)
            self.round_trip += (min(sample, 2 * self.round_trip + 0.1) - self.round_trip) / 4
        if self._controller is None:
            return
        if newest:
            rank = status.symbols - status.lacking
            self._controller.on_delivery(now - status.held, newest[2], status.symbols, rank, now)
        if newest or sent:
            overflow = bool(path.flags & PathFlag.OVERFLOW)
            # A low rate makes batches slow to fill, which must not in turn make the rate slow to rise.
            round_trip = min(self.round_trip, path.hops * path.slowest + _LONGEST_FILL)
            self._controller.on_status(path.queue, overflow, sent_bytes, round_trip, now)


def reached(count: int, batches: int) -> bool:
    """Whether a count in a status, which wraps, has got as far as `batches`."""
    return difference(count, batches, _COUNTER) >= 0
