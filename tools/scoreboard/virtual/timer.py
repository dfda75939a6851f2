"""A timer that is put off far more often than it fires, at no cost to the simulator's queue of events."""

import math
from collections.abc import Callable

from relayd.lab.network import Network


class Timer:
    def __init__(self, network: Network, action: Callable[[], None]) -> None:
        self.due = self._queued = math.inf
        self._network, self._action = network, action

    def set(self, due: float) -> None:
        """Infinity stops it."""
        self.due = due
        if due < self._queued:
            self._queued = due
            self._network.at(max(due, self._network.now), lambda: self._look(due))

    def _look(self, queued: float) -> None:
        if queued == self._queued:
            self._queued = math.inf
            if self.due <= self._network.now:
                self.due = math.inf
                self._action()
            else:
                self.set(self.due)
