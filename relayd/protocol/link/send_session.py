"""The sending half of a session: its name, its key, and when each packet left."""

import random
from bisect import bisect_right
from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple

from relayd.native.packets import Cipher, Run, Sealer
from relayd.protocol.wire.envelope import CHACHA, CHECKSUMMED, FIRST_TWO_WAY, KEYED, session_cipher, shifted

# A session has a key of its own, and ends after this many packets. That is QUIC's limit for one AES-GCM key
# (RFC 9001, section 6.6), which is safe for packets of up to 64 KiB.
SESSION_PACKETS = 1 << 23
PACKET_OVERHEAD = 48  # bytes of IPv6 and UDP headers: a rate counts them, as tc does
_BURSTS_KEPT = 2048  # that await a report, each of which can give a sample of delay


class Change(NamedTuple):
    """The kind of the next session."""

    two_way: bool
    continues: bool  # the receiver takes it for more of the same session, and so asks for no new proof


class Sent(NamedTuple):
    at: float
    size: int
    address: bytes  # empty unless it went elsewhere than the link's other packets
    total_bytes: int  # sent on the link up to and including it, with IP and UDP headers
    unused: float  # seconds in all, by then, for which the pacer had room and nothing to send


class _Burst(NamedTuple):
    first: int  # sequence number
    at: float
    sizes: Sequence[int]
    address: bytes
    total_bytes: int  # this and the next are up to its last datagram
    unused: float
    times: Sequence[float] = ()  # of each, if a lane sent them
    idle: float = 0.0  # the share of that lane's time for which the pacer had room


class SendSession:
    def __init__(
        self, returning: bool, keys: tuple[bytes, ...], rng: random.Random, two_way: bool = False
    ) -> None:
        """A `two_way` session counts only once it has answered its receiver."""
        self._rng = rng
        self._resume_at = {False: 0, True: FIRST_TWO_WAY}  # the next sequence number of each kind of session
        # The top bit gives the direction, so a packet sent back to its sender is never accepted.
        self._begin((returning << 63 | rng.getrandbits(63)).to_bytes(8), keys, two_way)

    def renew(self, change: Change, keys: tuple[bytes, ...]) -> None:
        """Become the next session. Its short name stays, so its numbers go on to keep reports apart."""
        self._resume_at[self.two_way] = _range_start(self.two_way) if self.used_up else self.sealer.sequence
        self._begin(shifted(self._name, 1 if change.continues else 2), keys, change.two_way)

    def _begin(self, name: bytes, keys: tuple[bytes, ...], two_way: bool) -> None:
        self._name, self._short_name, self.two_way = name, int.from_bytes(name[4:]), two_way
        self._first = self._resume_at[two_way]
        self._bursts: list[_Burst] = []
        self.chacha = False
        prefix, cipher = self._cipher(keys)
        self.sealer = Sealer(prefix, self._first, self._rng.getrandbits(64), cipher)

    @property
    def used_up(self) -> bool:
        return self.sealer.sequence - _range_start(self.two_way) > SESSION_PACKETS

    def has_sent(self, short_name: int, sequence: int) -> bool:
        """Whether a packet that a report names is one of this session's."""
        return short_name == self._short_name and self._first <= sequence < self.sealer.sequence

    def set_keys(self, keys: tuple[bytes, ...], chacha: bool) -> None:
        """Seal with another key or cipher. The numbering carries on, so the peer notices no break."""
        self.chacha = chacha
        prefix, cipher = self._cipher(keys)
        self.sealer.rekey(prefix[0], cipher)

    def on_sent(
        self, sizes: Sequence[int], address: bytes, total_bytes: int, unused: float, now: float
    ) -> None:
        """The datagrams last sealed, which have these sizes, leave now."""
        self._log(_Burst(self.sealer.sequence - len(sizes), now, sizes, address, total_bytes, unused))

    def on_run(self, run: Run, total_bytes: int, unused: float, idle: float) -> None:
        self._log(_Burst(run.sequence, run.times[-1], run.sent, b"", total_bytes, unused, run.times, idle))

    def look_up(self, sequence: int) -> Sent | None:
        """Earlier bursts than this packet's are forgotten."""
        bursts = self._bursts
        del bursts[: max(bisect_right(bursts, sequence, key=attrgetter("first")) - 1, 0)]
        if not bursts or not 0 <= sequence - bursts[0].first < len(bursts[0].sizes):
            return None
        first, at, sizes, address, total_bytes, unused, times, idle = bursts[0]
        later = sizes[sequence - first + 1 :]
        total_bytes -= sum(later) + len(later) * PACKET_OVERHEAD
        earlier = at - times[sequence - first] if times else 0.0
        return Sent(at - earlier, sizes[sequence - first], address, total_bytes, unused - idle * earlier)

    def _log(self, burst: _Burst) -> None:
        bursts = self._bursts
        if len(bursts) >= _BURSTS_KEPT and not burst.address:
            # Forget every other one, so that a long flight or an outage still leaves recent ones to time.
            bursts = self._bursts = [each for n, each in enumerate(bursts) if n % 2 or each.address]
        if len(bursts) < 2 * _BURSTS_KEPT:
            bursts.append(burst)

    def _cipher(self, keys: tuple[bytes, ...]) -> tuple[bytes, Cipher | None]:
        prefix = bytes([(CHACHA if self.chacha else KEYED) if keys else CHECKSUMMED]) + self._name
        return prefix, session_cipher(keys[0], prefix) if keys else None


def _range_start(two_way: bool) -> int:
    return FIRST_TWO_WAY if two_way else 0
