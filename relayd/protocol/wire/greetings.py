"""What a handshake carries: a greeting each way, or on a one-way link an announcement."""

import struct
from typing import NamedTuple

from relayd.protocol.wire.limits import KEY_BYTES

GREETING = struct.Struct(">QI??QQ")
ANNOUNCEMENT = struct.Struct(f">QQQQ?Q{KEY_BYTES}sQ{KEY_BYTES}s")


class Greeting(NamedTuple):
    link: int  # random for each start of its end of the link. Packet numbers count on while both last
    session: int  # the name that packets to it must carry
    has_chacha: bool
    wants_chacha: bool
    sent: int  # packets, so far
    highest: int  # packet number that it has received, or 0

    def encode(self) -> bytes:
        return GREETING.pack(*self)

    @classmethod
    def decode(cls, payload: bytes) -> "Greeting":
        return cls(*GREETING.unpack(payload))

    def uses_chacha(self, other: "Greeting") -> bool:
        return (self.wants_chacha or other.wants_chacha) and self.has_chacha and other.has_chacha


class OneWayKey(NamedTuple):
    """That of one session."""

    serial: int  # the stamp at which it was drawn, or 0 if there is none yet
    key: bytes

    def session_name(self, link: int, steering: int) -> int:
        return (link + self.serial) % (1 << 16) << 8 | steering


class Announcement(NamedTuple):
    host: int  # random; the same for all the senders that share a counter
    stamp: int  # that counter, which rises with each announcement and across restarts
    link: int  # random for each start of the link
    number: int  # of the next packet
    uses_chacha: bool
    present: OneWayKey
    next: OneWayKey

    def encode(self) -> bytes:
        return ANNOUNCEMENT.pack(*self[:5], *self.present, *self.next)

    @classmethod
    def decode(cls, payload: bytes) -> "Announcement":
        host, stamp, link, number, uses_chacha, *keys = ANNOUNCEMENT.unpack(payload)
        return cls(host, stamp, link, number, uses_chacha, OneWayKey(*keys[:2]), OneWayKey(*keys[2:]))
