"""Finds the largest packet that a link carries, by padded probes (RFC 8899).

Data never goes at an untried size.
"""

import math

BASE_MTU = 1200  # RFC 8899's, which IPv6 guarantees
_TRIES = 8  # at one size. All fail by chance once in 1500 times, on a link that loses 40%
_STEP = 16  # bytes; the search ends within so many of the limit
_RAISE_SECONDS = 600.0  # after which a larger size is tried again, as in the RFC


class MtuSearch:
    def __init__(self, most: int) -> None:
        self.mtu, self._most = min(BASE_MTU, most), most
        self._too_large, self._tries, self._probed_at = math.inf, 0, -math.inf

    def probe(self, largest_acked: int, acked_sent_at: float, now: float) -> int | None:
        """The size to try now, if any. A probe is lost once a later packet has been acknowledged."""
        if largest_acked > self.mtu:
            self.mtu, self._tries, self._probed_at = min(largest_acked, self._most), 0, -math.inf
        if acked_sent_at <= self._probed_at:
            return None
        if self._tries == _TRIES:
            self._too_large, self._tries = self._size(), 0
        if self.mtu == self._most or self._too_large - self.mtu <= _STEP:
            self._too_large, self._probed_at = math.inf, now + _RAISE_SECONDS
            return None
        self._tries, self._probed_at = self._tries + 1, now
        return self._size()

    def _size(self) -> int:
        return self._most if self._too_large == math.inf else int(self.mtu + self._too_large) // 2
