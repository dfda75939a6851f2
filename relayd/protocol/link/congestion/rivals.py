"""Notices a loss-based flow, such as TCP, that takes whatever a delay-based one gives up.

Flows of our own keep a shared queue short, but for a few rounds when one joins. A rival keeps it long most of
the time, or makes it long again and again however much we yield. The controller's target grows as it yields,
so "long" is judged at the best rate that it has lately had.
"""

import math

from relayd.protocol.link.readings import Span

_BEST_MEMORY = 30.0  # seconds, after which the best rate halves, since the link may have slowed
# Seconds, round trips or packets, whichever is longest: well beyond the start of a flow of ours.
_MEMORY, _MEMORY_TRIPS, _MEMORY_PACKETS = 2.0, 15, 60
_MOSTLY = 0.6  # of that time
_SUSPECTED = 0.35  # the same, below which it has gone; a check on it starts from here
# A rival that came first has the lower part of its queue in our base, so only its peaks look long. This share
# of the time is then enough, once the rate is down to this share of the best.
_OFTEN, _YIELDED = 0.25, 0.3
# Above this share, TCP's window is under four packets (Mathis's formula), and fills no queue.
_MOST_LOSS = 0.08


class Rivals:
    def __init__(self) -> None:
        self.best = 0.0  # bytes a second
        self._best_at = -math.inf
        self._bandwidth = 0.0
        self._long = self._yielding = 0.0  # shares of the time lately
        self._loss = 2 * _MOST_LOSS  # the share, averaged over time, so that a brief flood is soon forgotten

    @property
    def possible(self) -> bool:
        return self._loss < _MOST_LOSS

    @property
    def present(self) -> bool:
        return self._long > (_OFTEN if self._yielding > _MOSTLY else _MOSTLY) and self.possible

    @property
    def gone(self) -> bool:
        return self._long < _OFTEN / 2

    def on_bandwidth(self, bandwidth: float, now: float) -> None:
        if bandwidth >= self.best or now - self._best_at > _BEST_MEMORY:
            self.best, self._best_at = max(bandwidth, self.best / 2), now
        self._bandwidth = bandwidth

    def on_step(self, step: Span, long: bool, round_trip: float, packet_time: float) -> None:
        """Whether the queue was long for those packets. One report says little of a long silence."""
        memory = max(_MEMORY, _MEMORY_TRIPS * round_trip, _MEMORY_PACKETS * packet_time)
        weight = min(step.seconds / memory, 1 / _MEMORY_TRIPS)
        self._long += (long - self._long) * weight
        self._yielding += ((self._bandwidth < _YIELDED * self.best) - self._yielding) * weight
        self._loss += (step.losses.share - self._loss) * weight / 2

    def check_again(self) -> None:
        self._long = min(self._long, _SUSPECTED)
