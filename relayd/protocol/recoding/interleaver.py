"""Spread the packets of several batches among each other, so that a burst takes few from each."""

from collections.abc import Callable
from functools import lru_cache

from relayd.planning.loss import LossModel
from relayd.protocol.context import Context, Timed
from relayd.protocol.link.outgoing import OutgoingBatch

DEEPEST = 16
_LIVE_WAIT = 0.001  # an entry closes its interleaved batches together, so they arrive together
_LONGEST_WAIT = 1.0


@lru_cache(maxsize=64)
def depth_for(loss: LossModel) -> int:
    """The least depth at which a batch sees runs of losses within 5% as short as independent ones."""
    if not 0 < loss.loss_rate < 1:
        return 1
    for depth in range(1, DEEPEST):
        if loss.spaced(depth).mean_burst * (1 - loss.loss_rate) <= 1.05:
            return depth
    return DEEPEST


def spread(counts: list[int]) -> list[int]:
    """Which batch each place on the wire goes to. Each is evenly spaced, and they end in their order."""
    places = [((k + 1) / count, batch) for batch, count in enumerate(counts) for k in range(count)]
    return [batch for _, batch in sorted(places)]


class Interleaver(Timed):
    def __init__(self, context: Context, live: bool, send: Callable[[OutgoingBatch, int, bool, float], None]):
        super().__init__()
        self._context, self._live, self._send = context, live, send
        self.group: list[tuple[OutgoingBatch, int]] = []
        self._due = 0.0
        self._gap, self._added_at = 0.01, 0.0  # between batches
        self._achieved = 0.0

    def achieved(self, depth: int) -> int:
        """The depth that groups really reach: traffic may be too thin for the one asked."""
        return min(round(self._achieved), depth) or depth

    def add(self, out: OutgoingBatch, count: int, depth: int, now: float) -> None:
        self._gap += (min(now - self._added_at, 4 * depth * self._gap + 0.005) - self._gap) / 32
        self._added_at = now
        if not self.group:
            wait = _LIVE_WAIT if self._live else min(2 * depth * self._gap + 0.01, _LONGEST_WAIT)
            self._due = now + wait
            self._context.wake_by(self._due, self)
        self.group.append((out, count))
        if len(self.group) >= depth:
            self.release(now)

    def on_timer(self, now: float) -> None:
        if self.group and now < self._due:
            self._context.wake_by(self._due, self)
        else:
            self.release(now)

    def release(self, now: float) -> None:
        group, self.group = self.group, []
        if not group:
            return
        self._achieved += (len(group) - self._achieved) / (16 if self._achieved else 1)
        left = [max(count, 1) for _, count in group]  # a round of no packets is one mark
        for index in spread(left):
            out, count = group[index]
            left[index] -= 1
            self._send(out, min(count, 1), not left[index], now)
