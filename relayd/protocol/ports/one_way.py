"""A link with no way back. Its sender draws the keys, and announces them again and again.

An announcement is the first message of a handshake, which only the shared key opens. It has the keys of the
present session and of the next, and a session lasts for a few announcements. So a receiver can join late, and
one that restarts is soon given keys that it cannot have used before.
"""

import math
import secrets

from relayd.protocol.link.link import HEADER_BYTES, Link
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.ports.freshness import StampCounter
from relayd.protocol.ports.handshake import ONE_WAY, Handshake, Keys, keys_of, new_identity
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Session, Shared
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.greetings import Announcement, OneWayKey
from relayd.protocol.wire.limits import CIPHERS, KEY_BYTES

_COPIES = 8  # of each session. All of two sessions' are lost once in two million times, at 40% loss
# Seconds between announcements: before the first data, while there is data, and while there is none.
_FIRST_GAP, _BUSY_GAP, _IDLE_GAP = 0.01, 0.1, 2.5
_SHARE = 0.02  # of the link's rate, that they may take once it is up


class OneWayPort(NextPort):
    is_one_way = True

    def __init__(self, shared: Shared, settings: LinkSettings, name: int) -> None:
        super().__init__(shared, settings, name)
        self.stamp = StampCounter(self._context.rng.getrandbits(64))

    def configure(self, settings: LinkSettings, now: float) -> None:
        """A new first key opens the announcements from now on, and so all sessions after the next."""
        is_revoked, self.settings = keys_of(self.settings)[0] not in keys_of(settings), settings
        if is_revoked:
            self.remove(self.neighbour, now)
        self.neighbour.link.configure(settings, now)

    def on_turn(self, neighbour: Neighbour, now: float) -> None:
        neighbour.turn(now)

    def on_timer(self, now: float) -> None:
        link = self.neighbour.link
        if not self.neighbour.segments:
            return
        self.neighbour.turn(now)
        gap = _BUSY_GAP if link.sent_at > self._announced_at else _IDLE_GAP
        if not link.is_up or now >= self._announced_at + max(gap, self._length / (_SHARE * link.rate)):
            self._announce(now)
        self._context.wake_by(
            now + (_BUSY_GAP if link.is_up else max(_FIRST_GAP, self._length / link.rate)), self
        )

    def _new_link(self, now: float) -> Link:
        self._own_name = self._context.rng.getrandbits(64)
        self._present = self._next = OneWayKey(0, bytes(KEY_BYTES))
        self._copies = self._length = 0
        self._announced_at = -math.inf
        return Link(self._context, self.settings, now)

    def _announce(self, now: float) -> None:
        link, settings, key = self.neighbour.link, self.settings, keys_of(self.settings)[0]
        host, stamp = self.stamp(now)
        if not self._copies:  # from the system, as a handshake's keys are
            self._next = OneWayKey(stamp, secrets.token_bytes(KEY_BYTES))
        announcement = Announcement(
            host, stamp, self._own_name, int(link.counts["sent_packets"]),
            settings.prefers_chacha, self._present, self._next,
        )  # fmt: skip
        identity = new_identity(self._context.rng, self._steering)
        datagram = Handshake(key, ONE_WAY, identity, True).write(announcement.encode())
        self._send(b"", datagram)
        self._announced_at, self._length, self._copies = now, len(datagram) + HEADER_BYTES, self._copies + 1
        if self._copies == _COPIES:
            self._begin_session(Session(key, CIPHERS[settings.prefers_chacha]), now)

    def _begin_session(self, session: Session, now: float) -> None:
        neighbour, self._present, self._copies = self.neighbour, self._next, 0
        name, key = self._present.session_name(self._own_name, self._steering), self._present.key
        self.sessions[neighbour].add(name, name, Keys(key, key), session, True)
        for segment in neighbour.segments.values():  # for a receiver that can read nothing earlier
            segment.send_opening(segment.opening, now)
        neighbour.link.is_up = True
        neighbour.turn(now)

    def _on_handshake(self, address: bytes, datagram: bytes, key: bytes, now: float) -> Drop | None:
        return Drop.REPLAYED
