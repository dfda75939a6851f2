"""A bulk TCP flow for the simulator, to share a bottleneck with: CUBIC (RFC 9438), clocked by its acks.

It has its own window arithmetic, so that it checks the congestion controller's instead of repeating it.
"""

from relayd.lab.bottleneck import Queue
from relayd.lab.network import Network

SEGMENT_BYTES = 1514  # on the link
_C, _BETA, _FIRST_WINDOW = 0.4, 0.7, 10.0


class CubicFlow:
    def __init__(self, network: Network, queue: Queue, rate: float, depth: float, round_trip: float) -> None:
        """The bottleneck serves `rate` bytes a second, and holds `depth` seconds."""
        self.delivered = 0  # bytes
        self.stopped = False
        self._network, self._queue, self._depth, self._round_trip = network, queue, depth, round_trip
        self._segment_time = SEGMENT_BYTES / rate
        self._window, self._in_flight = _FIRST_WINDOW, 0
        self._peak = self._reno = 0.0  # the window at the last loss; the one that Reno would have now
        self._lost_at: float | None = None

    def send(self) -> None:
        now = self._network.now
        while self._in_flight + 1 <= self._window and not self.stopped:
            self._in_flight += 1
            left = self._queue.admit(self._segment_time, self._depth, now)
            if left is None:  # the acks of later segments show the gap
                self._network.at(now + self._depth + self._round_trip, lambda: self._on_loss(now))
            else:
                self._network.at(left + self._round_trip, self._on_ack)

    def _on_ack(self) -> None:
        self._in_flight -= 1
        self.delivered += SEGMENT_BYTES
        if self._lost_at is None:
            self._window += 1
        else:
            since_plateau = self._network.now - self._lost_at - (self._peak * (1 - _BETA) / _C) ** (1 / 3)
            self._reno += 3 * (1 - _BETA) / (1 + _BETA) / self._window
            target = min(max(self._peak + _C * since_plateau**3, self._reno), 1.5 * self._window)
            self._window += max(target - self._window, 0) / self._window
        self.send()

    def _on_loss(self, sent_at: float) -> None:
        self._in_flight -= 1
        if self._lost_at is None or sent_at > self._lost_at:
            self._lost_at, self._peak = self._network.now, self._window
            self._window = self._reno = max(_BETA * self._window, 2)
        self.send()
