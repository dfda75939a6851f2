"""The sending half of a session: its name, its key, and when each packet left."""

import random
from collections import deque
from typing import NamedTuple

from relayd.native.packets import Sealer
from relayd.protocol.wire.envelope import CHECKSUMMED, FIRST_TWO_WAY, KEYED, session_cipher, shifted

# A session has a key of its own, and ends after this many packets. That is QUIC's limit for one AES-GCM key
# (RFC 9001, section 6.6), which is safe for packets of up to 64 KiB.
SESSION_PACKETS = 1 << 23
_BURSTS_KEPT = 2048  # while this many await a report, further ones give no round-trip sample


class Sent(NamedTuple):
    at: float
    size: int


class SendSession:
    def __init__(
        self,
        returning: bool,
        keys: tuple[bytes, ...],
        rng: random.Random,
        two_way: bool = False,
        after: "SendSession | None" = None,
    ) -> None:
        """A `two_way` session counts only once it has answered. It may go on `after` another."""
        # The top bit gives the direction, so a packet sent back to its sender is never accepted.
        self.name: bytes = (
            shifted(after.name, 1) if after else (returning << 63 | rng.getrandbits(63)).to_bytes(8)
        )
        self.two_way = two_way
        self._short_name = int.from_bytes(self.name[4:])
        self._rng = rng
        self._first = FIRST_TWO_WAY if two_way else 0
        self._bursts: deque[tuple[int, float, list[int]]] = deque()  # first sequence number, time and sizes
        self.sealer = self._sealer(keys, self._first)

    @property
    def used_up(self) -> bool:
        return self.sealer.sequence - self._first > SESSION_PACKETS

    def has_sent(self, short_name: int, sequence: int) -> bool:
        """Whether a packet that a report names is one of this session's."""
        return short_name == self._short_name and self._first <= sequence < self.sealer.sequence

    def set_keys(self, keys: tuple[bytes, ...]) -> None:
        """Seal with another key. The numbering carries on, so the peer notices no break."""
        self.sealer = self._sealer(keys, self.sealer.sequence)

    def on_sent(self, sizes: list[int], now: float) -> None:
        """The datagrams last sealed, which have these sizes, leave now."""
        if len(self._bursts) < _BURSTS_KEPT:
            self._bursts.append((self.sealer.sequence - len(sizes), now, sizes))

    def look_up(self, sequence: int) -> Sent | None:
        """Earlier bursts than this packet's are forgotten."""
        bursts = self._bursts
        while bursts:
            first, at, sizes = bursts[0]
            if sequence < first + len(sizes):
                return Sent(at, sizes[sequence - first]) if first <= sequence else None
            bursts.popleft()
        return None

    def _sealer(self, keys: tuple[bytes, ...], sequence: int) -> Sealer:
        encrypt = session_cipher(keys[0], self.name).encrypt if keys else None
        prefix = bytes([KEYED if keys else CHECKSUMMED]) + self.name
        return Sealer(prefix, sequence, self._rng.getrandbits(64), encrypt)
