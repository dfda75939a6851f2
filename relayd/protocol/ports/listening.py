"""The port that any number of upstream nodes call, or announce one-way sessions to."""

import logging
import math
from dataclasses import dataclass

from relayd.protocol.link.health import LinkHealth
from relayd.protocol.link.link import Link
from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.neighbour import STRAY_SECONDS, Neighbour
from relayd.protocol.ports.calling import PROBE_GAP
from relayd.protocol.ports.freshness import Freshness
from relayd.protocol.ports.handshake import (
    CALL,
    ONE_WAY,
    STEERING_BYTE,
    Handshake,
    Keys,
    as_copy,
    copy_of,
    identity_of,
    new_recall,
)
from relayd.protocol.ports.port import MAX_PEERS, Port, Session, Shared
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.greetings import Announcement, Greeting
from relayd.protocol.wire.limits import CIPHERS

log = logging.getLogger(__name__)

_MOST_UNPROVEN = 256  # calls that have been answered, and have brought no packet yet
_CALLS_REMEMBERED = 4096  # so that a repeat costs no public-key work and begins no session
_CALL_ADDRESSES = 3  # that one call is answered at, in case a copy of it came first from elsewhere
_RECALL_GAP = 0.1  # seconds between requests that a peer which has moved should call again


@dataclass(slots=True)
class _Peer:
    name: int  # the peer's, for the link
    own_name: int
    address: bytes
    called_at: float
    recalled_at: float = -math.inf
    number: int = 0  # one way, as it was announced with the latest key


class ListenPort(Port):
    upstream, _who = True, "the peer"

    def __init__(self, shared: Shared, settings: LinkSettings) -> None:
        super().__init__(shared, settings, 0)
        self.freshness = Freshness()
        self.peers: dict[Neighbour, _Peer] = {}  # those that have proved live, or are one-way
        self._unproven: dict[Neighbour, _Peer] = {}
        self._by_name: dict[tuple[bytes, int], Neighbour] = {}  # each name after the kind of its handshake
        self._answers: dict[bytes, dict[bytes, bytes]] = {}  # by the call's identity, and its address

    def neighbours(self) -> list[Neighbour]:
        return list(self.peers)

    def on_turn(self, neighbour: Neighbour, now: float) -> None:
        link = neighbour.link
        if not isinstance(link, TwoWayLink):
            return
        if neighbour in self._unproven:
            if not self._has_room(neighbour.address, now):
                self.received.drop(Drop.TOO_MANY_PEERS, 1)
                self.remove(neighbour, now)
                return
            self.peers[neighbour] = self._unproven.pop(neighbour)
            link.start(now - self.peers[neighbour].called_at, False, now)
        neighbour.turn(now)
        session = self.sessions[neighbour].current
        if session and session.address != neighbour.address:  # only a handshake shows that an address is live
            self._locate(neighbour, session.address)
            self.peers[neighbour].address = session.address

    def on_moved(self, neighbour: Neighbour, address: bytes, now: float) -> None:
        """A packet has come from another address than its call did. It is longer than what it draws."""
        peer = self.peers.get(neighbour)  # or else it is a next node's, and has been sent to the wrong port
        session = self.sessions[neighbour].current if peer else None
        if peer and session and address != session.address and now >= peer.recalled_at + _RECALL_GAP:
            peer.recalled_at = now
            self._send(address, new_recall(self._context.rng, session.key))

    def forget(self, idle_since: float, now: float) -> None:
        """A link with no route is given up sooner if it is silent, since its peer has most likely ended."""
        for neighbour, peer in [*self.peers.items(), *self._unproven.items()]:
            link = neighbour.link
            heard = max(link.engine.link_counts(link.slot)["heard_at"], peer.called_at)
            is_unused = link.is_silent and not neighbour.segments and now - heard > STRAY_SECONDS
            if heard < idle_since or is_unused:
                self.remove(neighbour, now)

    def remove(self, neighbour: Neighbour, now: float) -> None:
        peer = self.peers.pop(neighbour, None) or self._unproven.pop(neighbour)
        del self._by_name[ONE_WAY if neighbour.link.is_one_way else CALL, peer.name]
        neighbour.health.on_forgotten()
        self._discard(neighbour, now)

    def _on_handshake(self, address: bytes, datagram: bytes, key: bytes, now: float) -> Drop | None:
        kind, identity = datagram[:1], identity_of(datagram)
        answers = self._answers.get(identity, {})
        if kind not in (CALL, ONE_WAY) or (address not in answers and len(answers) >= _CALL_ADDRESSES):
            return Drop.REPLAYED
        if kind == ONE_WAY or address not in answers:
            handshake, steering = Handshake(key, kind, identity, False), datagram[STEERING_BYTE]
            if (payload := handshake.read(datagram)) is None:
                return Drop.MALFORMED
            if kind == ONE_WAY:
                session = Session(key, "", address)
                return self._on_announcement(session, Announcement.decode(payload), steering, now)
            answer = self._answer(address, handshake, Greeting.decode(payload), steering, now)
            if answer is None:
                return Drop.TOO_MANY_PEERS
            answers = self._answers[identity] = answers | {address: answer}
            if len(self._answers) > _CALLS_REMEMBERED:
                del self._answers[next(iter(self._answers))]
        self._send(address, as_copy(answers[address], copy_of(datagram), key))
        return None

    def _answer(
        self, address: bytes, handshake: Handshake, peers: Greeting, steering: int, now: float
    ) -> bytes | None:
        """None if there is no room for another peer."""
        neighbour = self._by_name.get((CALL, peers.link))
        if neighbour is None:
            if not self._has_room(address, now):
                return None
            if len(self._unproven) >= _MOST_UNPROVEN:
                self.remove(next(iter(self._unproven)), now)
            neighbour = self._new_neighbour(
                TwoWayLink(self._context, self.settings, now), peers.link, address, now
            )
        peer = self.peers.get(neighbour) or self._unproven[neighbour]
        own = self._greeting(neighbour, peer.own_name, steering)
        answer = handshake.write(own.encode())
        session = Session(handshake.key, CIPHERS[own.uses_chacha(peers)], address)
        self.sessions[neighbour].add(own.session, peers.session, handshake.keys, session, False)
        return answer

    def _on_announcement(
        self, session: Session, announcement: Announcement, steering: int, now: float
    ) -> Drop | None:
        name = self._name_of(session.address)
        if not self.settings.one_way:
            log.warning("%s sends one way, and this node takes that only with --one-way", name)
            return Drop.UNPROVEN
        if announcement.uses_chacha and not self.settings.has_chacha:
            log.warning(
                "%s uses %s, which OpenSSL refuses here; set RELAYD_CIPHER=%s there", name, *CIPHERS[::-1]
            )
            return Drop.UNPROVEN
        neighbour = self._by_name.get((ONE_WAY, announcement.link))
        if neighbour is None and not self._has_room(session.address, now):
            return Drop.TOO_MANY_PEERS
        keys = self.freshness.admit(announcement, neighbour is not None)
        if not keys:
            return Drop.REPLAYED if keys is None or neighbour is None else None
        if neighbour and announcement.number < self.peers[neighbour].number:  # its host has been rolled back
            self.remove(neighbour, now)
            neighbour = None
        if neighbour is None:
            link = Link(self._context, self.settings, now)
            neighbour = self._new_neighbour(link, announcement.link, session.address, now)
        session, peer = session._replace(cipher=CIPHERS[announcement.uses_chacha]), self.peers[neighbour]
        for each in keys:
            own = each.session_name(announcement.link, steering)
            self.sessions[neighbour].add(own, 0, Keys(each.key, each.key), session, False)
        self._context.engine.set_link(neighbour.link.slot, least_number=announcement.number)
        peer.called_at, peer.number = now, announcement.number
        return None

    def _has_room(self, address: bytes, now: float) -> bool:
        if len(self.peers) >= MAX_PEERS:
            self._shared.sweeper.make_room(now)
        if len(self.peers) >= MAX_PEERS:
            log.warning("refusing %s: there are already %d peers", self._name_of(address), MAX_PEERS)
        return len(self.peers) < MAX_PEERS

    def _new_neighbour(self, link: Link, name: int, address: bytes, now: float) -> Neighbour:
        peer = _Peer(name, self._context.rng.getrandbits(64), address, now)
        health = LinkHealth(True, lambda: self._context.address_of(self.name, peer.address))
        neighbour = self._add(
            Neighbour(self._context, link, health, (self.received, self.sent), self._shared.accept)
        )
        self._locate(neighbour, address)
        link.engine.set_link(link.slot, longest_probe_gap=PROBE_GAP)
        self._by_name[ONE_WAY if link.is_one_way else CALL, name] = neighbour
        peers = self.peers if link.is_one_way else self._unproven
        peers[neighbour] = peer
        self._shared.sweeper.keep_running(now)
        log.debug("a new link from %s", self._name_of(address))
        return neighbour
