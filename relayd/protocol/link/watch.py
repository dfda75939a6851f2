"""Which live batches a receiver's reports tell of, and when those reports are due.

Every report lists each watched batch that is not whole, until its deadline. So any one report is enough for
the sender to repair them all, and it can take a batch that is left out for whole.
"""

import math

from relayd.protocol.wire.reports import ENOUGH, RANK_REPEATS

# A gap is reported at once, and again at so many later arrivals in case that report is lost. Such reports are
# at least this share of a batch's lifetime apart.
_GAP_REPEATS, _GAP_SPACING = 2, 1 / 16
_ENOUGH_LIFE = 0.4  # of that lifetime; a sender that has not heard of a whole batch by then has asked again
_LOSSY_MEMORY = 1.0  # seconds after a gap for which the way back is taken to be lossy too
# Bytes of payload from which a needless repair costs several reports, so that an answer on a lossy link is
# sent twice even if no packet follows; and the seconds between the two.
_WORTH_A_COPY, _COPY_WAIT = 400, 0.002
_ASKED_LIFE = 0.02  # seconds for which an answer stays due, however late the batch is


class Watch:
    def __init__(self) -> None:
        self.until = -math.inf  # the latest deadline of a watched batch
        self._ranks: dict[int, tuple[int, float, float]] = {}  # by batch: rank, reports left, and expiry
        self._owed = 0  # reports, as soon as packets come
        self._gap_at, self._spacing = -math.inf, 0.0
        self._copy_owed = False

    def on_gap(self, now: float) -> None:
        self._owed, self._gap_at = 1 + _GAP_REPEATS, now

    def on_rank(self, key: int, rank: int, deadline: float, lifetime: float, now: float) -> None:
        whole = rank == ENOUGH
        self._ranks[key] = (
            (rank, RANK_REPEATS, now + _ENOUGH_LIFE * lifetime) if whole else (rank, math.inf, deadline)
        )
        self.until, self._spacing = max(deadline, self.until), _GAP_SPACING * lifetime

    def on_asked(self, key: int, width: int, now: float) -> None:
        """The next report answers for that batch, whose payloads have so many bytes."""
        rank, left, expiry = self._ranks[key]
        self._ranks[key] = rank, left, max(expiry, now + min(self._spacing, _ASKED_LIFE) + _COPY_WAIT)
        if now - self._gap_at < _LOSSY_MEMORY:
            self._owed, self._copy_owed = max(self._owed, _GAP_REPEATS), width >= _WORTH_A_COPY

    def is_calm(self, now: float) -> bool:
        """Whether batches are being watched, and none has lately lost a packet."""
        return self._gap_at + _LOSSY_MEMORY < now < self.until + _LOSSY_MEMORY

    def due(self, reported_at: float, now: float) -> float:
        """When a report should go, given that a packet has just come."""
        return reported_at + self._spacing if self._owed and now < self.until else math.inf

    def take(self, now: float) -> tuple[list[tuple[int, int]], float]:
        """The ranks for a report that goes now, and when to send another."""
        useful = [(key, entry) for key, entry in self._ranks.items() if now <= entry[2]]
        self._ranks = {key: (rank, left - 1, expiry) for key, (rank, left, expiry) in useful if left > 1}
        again = now + max(self._spacing / 2, _COPY_WAIT) if self._copy_owed else math.inf
        self._owed, self._copy_owed = max(self._owed - 1, 0), False
        return [(key, entry[0]) for key, entry in useful], again
