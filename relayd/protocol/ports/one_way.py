"""A link with no way back. Its sender draws the keys, and announces them again and again.

An announcement is the first message of a handshake, which only the shared key opens. It has the keys of the
present session and of the next, and a session lasts for a few announcements. So a receiver can join late, and
one that restarts is soon given keys that it cannot have used before.
"""

import math
import struct
from collections.abc import Callable
from typing import NamedTuple

from relayd.protocol.link.link import HEADER_BYTES, Link
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.ports.handshake import ONE_WAY, Handshake, Keys, keys_of, new_identity
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Session, Shared
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.limits import CIPHERS, KEY_BYTES

_ANNOUNCEMENT = struct.Struct(f">QQQIQ?{KEY_BYTES}s{KEY_BYTES}s")
_COPIES = 8  # of each session. All of two sessions' are lost once in two million times, at 40% loss
# Seconds between announcements: before the first data, while there is data, and while there is none.
_FIRST_GAP, _BUSY_GAP, _IDLE_GAP = 0.01, 0.1, 2.5
_SHARE = 0.02  # of the link's rate, that they may take once it is up


class Announcement(NamedTuple):
    host: int  # random; the same for all the senders that share a counter
    stamp: int  # that counter, which rises with each announcement and across restarts
    link: int  # random for each start of the link
    session: int  # the index of the present one
    number: int  # of the next packet
    uses_chacha: bool
    key: bytes
    next_key: bytes

    @classmethod
    def decode(cls, payload: bytes | None) -> "Announcement | None":
        return cls(*_ANNOUNCEMENT.unpack(payload)) if payload and len(payload) == _ANNOUNCEMENT.size else None


def session_name(link: int, index: int, steering: int) -> int:
    return (link + index) % (1 << 16) << 8 | steering


class OneWayPort(NextPort):
    def __init__(self, shared: Shared, settings: LinkSettings, name: int) -> None:
        super().__init__(shared, settings, name)
        host = self._context.rng.getrandbits(64)
        # Gives the host's name and its next stamp. The daemon keeps both on disk, for all its processes.
        self.stamp: Callable[[float], tuple[int, int]] = lambda now: (host, round(now * 1e6))

    def configure(self, settings: LinkSettings, now: float) -> None:
        """A new key opens the announcements from now on, and so all sessions after the next."""
        self.settings = settings
        self.neighbour.link.configure(settings, now)

    def on_turn(self, neighbour: Neighbour, now: float) -> None:
        neighbour.turn(now)

    def on_timer(self, now: float) -> None:
        link = self.neighbour.link
        if not self.neighbour.segments:
            return
        self._used_at = now
        self.neighbour.turn(now)
        gap = _BUSY_GAP if link.sent_at > self._announced_at else _IDLE_GAP
        if not link.is_up or now >= self._announced_at + max(gap, self._length / (_SHARE * link.rate)):
            self._announce(now)
        self._context.wake_by(
            now + (_BUSY_GAP if link.is_up else max(_FIRST_GAP, self._length / link.rate)), self
        )

    def _new_link(self, now: float) -> Link:
        self._own_name, self._keys = self._context.rng.getrandbits(64), (self._new_key(), self._new_key())
        self._index = self._copies = self._length = 0
        self._announced_at = -math.inf
        return Link(self._context, self.settings, now)

    def _new_key(self) -> bytes:
        return self._context.rng.randbytes(KEY_BYTES)

    def _announce(self, now: float) -> None:
        link, settings, key = self.neighbour.link, self.settings, keys_of(self.settings)[0]
        announcement = Announcement(
            *self.stamp(now), self._own_name, self._index, int(link.counts["sent_packets"]),
            settings.prefers_chacha, *self._keys,
        )  # fmt: skip
        identity = new_identity(self._context.rng.randbytes(8), self._steering)
        datagram = Handshake(key, ONE_WAY, identity, True).write(_ANNOUNCEMENT.pack(*announcement))
        self._send(b"", datagram)
        self._announced_at, self._length, self._copies = now, len(datagram) + HEADER_BYTES, self._copies + 1
        if self._copies == _COPIES:
            self._index, self._copies, self._keys = self._index + 1, 0, (self._keys[1], self._new_key())
            name, session = session_name(self._own_name, self._index, self._steering), self._keys[0]
            keys, cipher = Keys(self._new_key(), session), CIPHERS[settings.prefers_chacha]
            self.sessions[self.neighbour].add(name, name, keys, Session(key, cipher), True)
            link.is_up = True
            self.neighbour.turn(now)

    def _on_handshake(self, address: bytes, datagram: bytes, key: bytes, now: float) -> Drop | None:
        return Drop.REPLAYED
