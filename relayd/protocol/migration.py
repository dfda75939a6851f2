"""Moves a proven peer to a new address, once that has shown that it receives (RFC 9000, section 9).

A genuine packet may come from a false address, if someone has copied it and got there first. So replies keep
to the old address, and the new one gets pings alone, until a report names one of those as the latest packet.
"""

import math
from collections import deque

from relayd.protocol.link.amplification import FACTOR
from relayd.protocol.link.receive_session import Checked
from relayd.protocol.peer import FIRST_RETRY, reports_in
from relayd.protocol.recoding.neighbour import Neighbour

_CANDIDATES = 4  # addresses at once, so that false ones do not crowd out the true one
_PINGS_KEPT = 64  # for each: three seconds' worth, which outlasts a round trip


class _Candidate:
    def __init__(self) -> None:
        self.credit = 0  # bytes
        self.pings: deque[int] = deque(maxlen=_PINGS_KEPT)  # sequence numbers
        self.pinged_at = -math.inf


class Migration:
    def __init__(self) -> None:
        self._candidates: dict[bytes, _Candidate] = {}

    def on_burst(self, neighbour: Neighbour, address: bytes, burst: Checked, now: float) -> bytes | None:
        """A burst came from an address that is not the peer's. Returns a datagram to send there, if any."""
        link, candidates = neighbour.link, self._candidates
        candidate = candidates[address] = candidates.pop(address, _Candidate())
        if len(candidates) > _CANDIDATES:
            del candidates[next(iter(candidates))]
        if any(link.is_about_us(each) and each.highest in candidate.pings for each in reports_in(burst)):
            neighbour.address = address
            candidates.clear()
            return None
        candidate.credit += FACTOR * burst.passed_bytes
        if now - candidate.pinged_at < FIRST_RETRY:
            return None
        sequence, ping = link.seal_ping(now)
        if len(ping) > candidate.credit:
            return None
        candidate.credit -= len(ping)
        candidate.pings.append(sequence)
        candidate.pinged_at = now
        return ping
