"""How far a link's budget must be cut for the pacer's queue to stay short."""

import math

_INTERVAL, _RECENT = 0.1, 0.015
_STOPPED = 1.0
FILE_LUMP, _LONGEST_LUMP = 200_000, 0.4  # about one interleaved group
_LEAST_LUMP = 90_000  # however slow the link: a few batches


class Pressure:
    """The share of its budget that one kind of traffic has room for."""

    def __init__(self, tolerated: float, lump: int) -> None:
        """A standing queue is tolerated up to so many seconds, plus the bytes that arrive in one lump."""
        self._share = 1.0
        self.backlog = 0  # bytes
        self._tolerated, self._lump = tolerated, lump
        self._started, self._least, self._offered, self._first_backlog = -math.inf, math.inf, 0, 0
        self._shed = 0
        self._dips, self._dips_since = [0, 0], -math.inf  # the least backlog in this spell and the last

    def offer(self, size: int, rate: float, now: float) -> None:
        self._share = self.share(now)
        self._least = min(self._least, self.backlog / rate)
        if now - self._dips_since > _RECENT:
            self._dips, self._dips_since = [self.backlog, self._dips[0]], now
        self._dips[0] = min(self._dips[0], self.backlog)
        elapsed = now - self._started
        lump = min(self._lump / rate, max(_LONGEST_LUMP, _LEAST_LUMP / rate))
        if elapsed >= _INTERVAL + 2 * lump:
            served = self._offered + self._first_backlog - self.backlog - self._shed
            if self._least > self._tolerated + lump:
                self._share *= min(max(0.95 * served / max(self._offered, 1), 0.5), 0.98)
            elif self._share < 1:
                self._share *= min(max(0.9 * rate * elapsed / max(served, 1), 1.02), 4)
            self._share = min(max(self._share, 0.02), 1.0)
            self._started, self._least, self._first_backlog = now, math.inf, self.backlog
            self._offered = self._shed = 0
        self._offered += size
        self.backlog += size

    def recent_delay(self, rate: float, now: float) -> float:
        """Seconds of queue that have not drained lately."""
        recent = self._dips if now - self._dips_since < 2 * _RECENT else ()
        return min([*recent, self.backlog]) / rate

    def share(self, now: float) -> float:
        """Traffic that has stopped has all its budget again."""
        stopped = self._share < 1 and not self.backlog and now - self._dips_since > _STOPPED
        return 1.0 if stopped else self._share

    def release(self) -> None:
        self._share = 1.0

    def shed(self, size: int) -> None:
        self.backlog -= size
        self._shed += size
