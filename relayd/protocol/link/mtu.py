"""Finds the largest packet that a link carries, by padded probes (RFC 8899).

Data never goes above 1200 bytes at an untried size. If the largest packets in use are lost for a while and
smaller ones are not, their size is probed too, since the link may have become a black hole for it.
"""

import math

from relayd.protocol.wire.limits import BASE_MTU, MIN_MTU

RAISE_SECONDS = 600.0  # after which a larger size is tried again, as in the RFC
_STEP = 8  # bytes; the search ends within so many of the limit
# How likely it may be that loss alone explains a verdict: that the largest size does not cross, that a size
# on the way to the limit does not, which costs only some bytes, and that the size in use has ceased to.
_FIRST_CHANCE, _LATER_CHANCE, _HOLE_CHANCE = 1e-5, 1e-3, 1e-8
_LEAST_TRIES = 3  # as in the RFC
_SUSPECT_ROUNDS = 8  # before a size in use is probed. Repair mostly clears it sooner, at no cost
_WORST_LOSS = 0.9


class MtuSearch:
    def __init__(self) -> None:
        self.most = 0  # that the link's routes ask for
        self.mtu, self._too_large = BASE_MTU, math.inf
        self._hint, self._tries = 0, 0  # the former is a size that the kernel has named
        self._probed_at, self._raise_at = -math.inf, math.inf
        self._hole_rounds, self._acked_at = 0, -math.inf
        self._lost = self._acked = self._lost_in_holes = 0.0  # packets, before what may be a hole

    @property
    def is_searching(self) -> bool:
        return self.mtu < self.most and self._too_large - self.mtu > _STEP

    @property
    def limit(self) -> int | None:
        """If the link has shown one."""
        return None if self._too_large == math.inf else self.mtu

    def on_too_big(self, limit: int, now: float) -> None:
        """The kernel knows that no more fits."""
        self.mtu, self._hint = max(min(self.mtu, limit), MIN_MTU), limit
        self._rule_out(limit + 1, now)

    def probe(self, counts: dict[str, float], now: float) -> int | None:
        """The size to try now, if any. A probe is lost once a later packet has been acknowledged."""
        hole, crossed = int(counts["hole_size"]), int(counts["largest_acked"])
        is_new_round, self._acked_at = counts["acked_at"] != self._acked_at, counts["acked_at"]
        if not crossed < hole <= self.mtu:
            self._hole_rounds, self._lost, self._acked = 0, counts["lost_packets"], counts["acked_packets"]
        elif self._hole_rounds < _SUSPECT_ROUNDS:
            self._hole_rounds += is_new_round
        if self._tries and self.mtu < crossed < self._too_large:
            self.mtu, self._tries, self._probed_at = crossed, 0, -math.inf
        elif now >= self._raise_at:
            self._too_large = self._raise_at = math.inf
        if counts["acked_sent_at"] < self._probed_at:
            return None
        if self._hole_rounds >= _SUSPECT_ROUNDS + self._needed(_HOLE_CHANCE):
            self.mtu, self._hole_rounds = BASE_MTU if hole > BASE_MTU else MIN_MTU, 0
            self._lost_in_holes += counts["lost_packets"] - self._lost
            self._lost = counts["lost_packets"]
            self._rule_out(hole, now)
        elif self._hole_rounds >= _SUSPECT_ROUNDS:
            self._hole_rounds, self._probed_at = self._hole_rounds + 1, now
            return hole
        chance = _LATER_CHANCE if self._too_large <= self.most else _FIRST_CHANCE
        if self._tries and self._tries >= self._needed(chance):
            self._rule_out(self._size(), now)
        if not self.is_searching:
            return None
        self._tries, self._probed_at = self._tries + 1, now
        return self._size()

    def _rule_out(self, size: float, now: float) -> None:
        self._too_large, self._raise_at = min(size, self._too_large), now + RAISE_SECONDS
        self._tries, self._probed_at = 0, -math.inf

    def _size(self) -> int:
        if self._too_large > self.most:
            return self.most
        is_likely = self.mtu < self._hint < self._too_large
        return self._hint if is_likely else int(self.mtu + self._too_large) // 2

    def _needed(self, chance: float) -> float:
        """So many packets in a row are lost with that chance."""
        lost = self._lost - self._lost_in_holes + 1
        return max(math.log(chance, min(lost / (lost + self._acked + 1), _WORST_LOSS)), _LEAST_TRIES)
