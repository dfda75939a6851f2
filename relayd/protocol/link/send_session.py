"""The sending half of a session: its name, its key, and when each packet left."""

import random
from collections import deque

from relayd.native.packets import Sealer
from relayd.protocol.wire.envelope import CHECKSUMMED, KEYED, session_cipher

# A session ends well before its 32-bit sequence number would, so that no nonce can repeat.
LAST_SEQUENCE = (1 << 32) - (1 << 24)
_TIMES_KEPT = 2048  # bursts; while this many await a report, further ones give no round-trip sample


class SendSession:
    def __init__(self, returning: bool, keys: tuple[bytes, ...], rng: random.Random) -> None:
        # The top bit gives the direction, so a packet sent back to its sender is never accepted.
        self._name = (returning << 63 | rng.getrandbits(63)).to_bytes(8)
        self._short_name = int.from_bytes(self._name[4:])
        self._rng = rng
        self._times: deque[tuple[int, int, float]] = deque()  # a range of sequence numbers, and when it left
        self._timed = 0
        self.sealer = self._sealer(keys, 0)

    @property
    def used_up(self) -> bool:
        return self.sealer.sequence > LAST_SEQUENCE

    def has_sent(self, short_name: int, sequence: int) -> bool:
        """Whether a packet that a report names is one of this session's."""
        return short_name == self._short_name and sequence < self.sealer.sequence

    def set_keys(self, keys: tuple[bytes, ...]) -> None:
        """Seal with another key. The numbering carries on, so the peer notices no break."""
        self.sealer = self._sealer(keys, self.sealer.sequence)

    def on_sent(self, now: float) -> None:
        """Note that everything sealed since the last call leaves now."""
        first, self._timed = self._timed, self.sealer.sequence
        if len(self._times) < _TIMES_KEPT:
            self._times.append((first, self._timed, now))

    def time_sent(self, sequence: int) -> float | None:
        """When this packet left. Earlier ones are forgotten."""
        times = self._times
        while times and times[0][1] <= sequence:
            times.popleft()
        return times[0][2] if times and times[0][0] <= sequence else None

    def _sealer(self, keys: tuple[bytes, ...], sequence: int) -> Sealer:
        encrypt = session_cipher(keys[0], self._name).encrypt if keys else None
        prefix = bytes([KEYED if keys else CHECKSUMMED]) + self._name
        return Sealer(prefix, sequence, self._rng.getrandbits(64), encrypt)
