"""Finds the largest packet that a link carries, by padded probes (RFC 8899).

Data never goes at an untried size.
"""

import math

from relayd.protocol.wire.limits import BASE_MTU, MIN_MTU

RAISE_SECONDS = 600.0  # after which a larger size is tried again, as in the RFC
_FIRST_TRIES = 8  # at the largest size. All fail by chance once in 1500 times, on a link that loses 40%
_TRIES = 3  # at each size after that, as in the RFC. A wrong verdict then costs only a few bytes
_STEP = 16  # bytes; the search ends within so many of the limit
_HOLE_ROUNDS = 16  # in which only smaller packets cross: by chance, once in two million at 40% loss


class MtuSearch:
    def __init__(self) -> None:
        self.mtu = self.most = BASE_MTU  # the latter is what the link's routes could use
        self._too_large, self._tries = math.inf, 0
        self._probed_at, self._raise_at = -math.inf, math.inf

    @property
    def is_searching(self) -> bool:
        return self.mtu < self.most and self._too_large - self.mtu > _STEP

    @property
    def limit(self) -> int | None:
        """If the link has shown one."""
        return None if self._too_large == math.inf else self.mtu

    def on_too_big(self, limit: int, now: float) -> None:
        """The kernel knows that no more fits."""
        self.mtu = max(min(self.mtu, limit), MIN_MTU)
        self._rule_out(limit + 1, now)

    def probe(self, counts: dict[str, float], now: float) -> int | None:
        """The size to try now, if any. A probe is lost once a later packet has been acknowledged."""
        hole = counts["hole_size"]
        if self.mtu < counts["largest_acked"] and self._probed_at > -math.inf:
            self.mtu, self._tries, self._probed_at = int(counts["largest_acked"]), 0, -math.inf
        elif counts["hole_rounds"] >= _HOLE_ROUNDS and hole <= self.mtu:
            self.mtu = BASE_MTU if hole > BASE_MTU else MIN_MTU
            self._rule_out(hole, now)
        elif now >= self._raise_at:
            self._too_large = self._raise_at = math.inf
        if counts["acked_sent_at"] < self._probed_at:
            return None
        if self._tries >= (_TRIES if self._too_large <= self.most else _FIRST_TRIES):
            self._rule_out(self._size(), now)
        if not self.is_searching:
            return None
        self._tries, self._probed_at = self._tries + 1, now
        return self._size()

    def _rule_out(self, size: float, now: float) -> None:
        self._too_large, self._raise_at = min(size, self._too_large), now + RAISE_SECONDS
        self._tries, self._probed_at = 0, -math.inf

    def _size(self) -> int:
        return self.most if self._too_large > self.most else int(self.mtu + self._too_large) // 2
