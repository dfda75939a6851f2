"""Asks a keyed peer's new address to show that it receives (RFC 9000, section 9).

A genuine packet may come from a false address, if someone has copied it and got there first. So replies keep
to the old address, and a new one gets challenges alone. The link moves when a report names one of those.
"""

import math
from dataclasses import dataclass

from relayd.protocol.link.amplification import FACTOR
from relayd.protocol.peer import FIRST_RETRY, Peer
from relayd.protocol.wire.envelope import KEYED_OVERHEAD

_CANDIDATES = 4  # addresses at once, so that false ones do not crowd out the true one


@dataclass(slots=True)
class _Candidate:
    credit: int = 0  # bytes
    challenged_at: float = -math.inf


class Migration:
    def __init__(self) -> None:
        self._candidates: dict[bytes, _Candidate] = {}

    def on_burst(self, peer: Peer, address: bytes, size: int, now: float) -> list[bytes]:
        """So many bytes came from an address that is not the peer's. Returns the datagrams to send there."""
        candidates = self._candidates
        candidate = candidates[address] = candidates.pop(address, _Candidate())
        if len(candidates) > _CANDIDATES:
            del candidates[next(iter(candidates))]
        candidate.credit += FACTOR * size
        if now - candidate.challenged_at < FIRST_RETRY:
            return []
        bodies = peer.challenge(now)
        cost = sum(len(body) + KEYED_OVERHEAD for body in bodies)
        if cost > candidate.credit:
            return []
        candidate.credit, candidate.challenged_at = candidate.credit - cost, now
        return [peer.neighbour.transmitter.seal_for(address, body, now) for body in bodies]
