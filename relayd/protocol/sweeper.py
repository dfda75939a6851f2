"""When a node forgets the peers and flows that have fallen silent."""

import math
from collections.abc import Callable

from relayd.protocol.context import Context, Timed

IDLE_TIMEOUT = 180.0  # seconds of silence after which a peer or flow is forgotten
_CROWDED_TIMEOUT = 12.0  # the same, when a newcomer needs its place: two of an idle entry's hellos
# Seconds between sweeps. A sweep visits every entry, so a flood of newcomers must not cause one each.
_INTERVAL, _CROWDED_INTERVAL = 10.0, 0.5


class Sweeper(Timed):
    def __init__(self, context: Context, sweep: Callable[[float, float], bool]) -> None:
        """`sweep(idle_since, now)` forgets what has been silent since then, and says if anything is left."""
        super().__init__()
        self._context, self._sweep = context, sweep
        self._crowded_at = -math.inf

    def keep_running(self, now: float) -> None:
        self._context.wake_by(now + _INTERVAL, self)

    def make_room(self, now: float) -> None:
        """A table is full."""
        if now - self._crowded_at >= _CROWDED_INTERVAL:
            self._crowded_at = now
            self._sweep(now - _CROWDED_TIMEOUT, now)

    def on_timer(self, now: float) -> None:
        if self._sweep(now - IDLE_TIMEOUT, now):
            self.keep_running(now)
