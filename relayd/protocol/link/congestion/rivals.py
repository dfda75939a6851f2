"""Notices a loss-based flow, such as TCP, that takes whatever a delay-based one gives up.

Flows of our own keep a shared queue short, but for a few rounds when one joins. A rival keeps it long most of
the time. The controller's target grows as it yields, so "long" is judged at the best rate that it has lately
had.
"""

import math

_BEST_MEMORY = 30.0  # seconds, after which the best rate halves, since the link may have slowed
# Seconds, round trips or packets, whichever is longest: well beyond the start of a flow of ours.
_MEMORY, _MEMORY_TRIPS, _MEMORY_PACKETS = 2.0, 15, 60
_MOSTLY = 0.6  # of that time
_SUSPECTED = 0.35  # the same, below which it has gone; a check on it starts from here


class Rivals:
    def __init__(self) -> None:
        self.best = 0.0  # bytes a second
        self._best_at = -math.inf
        self._long = 0.0  # the share of the time lately

    @property
    def present(self) -> bool:
        return self._long > _MOSTLY

    @property
    def gone(self) -> bool:
        return self._long < _SUSPECTED

    def on_bandwidth(self, bandwidth: float, now: float) -> None:
        if bandwidth >= self.best or now - self._best_at > _BEST_MEMORY:
            self.best, self._best_at = max(bandwidth, self.best / 2), now

    def on_queue(self, long: bool, seconds: float, round_trip: float, packet_time: float) -> None:
        """The queue has been so for that many seconds. One report says little of a long silence."""
        memory = max(_MEMORY, _MEMORY_TRIPS * round_trip, _MEMORY_PACKETS * packet_time)
        weight = min(seconds / memory, 1 / _MEMORY_TRIPS)
        self._long += (long - self._long) * weight

    def check_again(self) -> None:
        self._long = _SUSPECTED
