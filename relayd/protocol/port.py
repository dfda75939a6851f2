"""A node's ports, one for each link socket: they check what arrives, and keep the sessions that pass."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple
from weakref import WeakKeyDictionary, WeakSet

from relayd.native.packets import by_session
from relayd.protocol.context import Context
from relayd.protocol.fast_path import Way
from relayd.protocol.link.amplification import PROOF_TIME
from relayd.protocol.link.receive_session import Checked, ReceiveSession
from relayd.protocol.migration import Migration
from relayd.protocol.peer import HeldBytes, Peer
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Directions, Drop
from relayd.protocol.sweeper import IDLE_TIMEOUT, Sweeper
from relayd.protocol.wire.envelope import CHACHA, CHECKSUMMED, KEYED, is_returning, shifted
from relayd.protocol.wrong_keys import WrongKeys

log = logging.getLogger(__name__)

MAX_PEERS = 1024  # sessions on a port, which then take about 13 MiB
_NEXT_SESSIONS = 4  # the next node has one; its past ones are kept so that replays of them stay refused
_KEYED, _CHACHA = bytes([KEYED]), bytes([CHACHA])
_KEY_MENDED = 0.5  # seconds of silence after which a known session may be back from a spell with a wrong key


class Transmit(NamedTuple):
    port: "Port"
    address: bytes  # empty on a NextPort
    datagrams: list[bytes]


class Shared(NamedTuple):
    """What all the ports of a node use."""

    context: Context
    sweeper: Sweeper
    traffic: Directions
    ready: dict[Neighbour, "Port"]  # those that may have something to send
    challenges: list[Transmit]  # for addresses that are not yet a neighbour's
    held_bytes: HeldBytes


class Port(ABC):
    upstream: bool  # whether it faces the source, so that forward traffic arrives on it
    _who: str  # what the log calls a node heard here

    def __init__(self, shared: Shared, settings: LinkSettings, name: int) -> None:
        self.name = name  # of its socket, for the fast path
        self._context, self._sweeper, traffic, self._ready, self._challenges, self._held_bytes = shared
        self.received, self.sent = traffic if self.upstream else reversed(traffic)
        self.bytes_received = 0
        self.peers: dict[bytes, Peer] = {}  # by the first bytes of their datagrams
        self._settings = settings
        self._neighbours: WeakSet[Neighbour] = WeakSet()  # a flow may hold one whose peer has been forgotten
        self._wrong_keys = WrongKeys(self._context, name, self._name_of, MAX_PEERS)

    @abstractmethod
    def neighbours(self) -> list[Neighbour]:
        """Those that this port sends to."""

    def configure(self, settings: LinkSettings) -> None:
        for peer in self.peers.values():
            peer.session.configure(settings)
        if bool(settings.keys) != bool(self._settings.keys):
            self._remove(list(self.peers))
        self._settings = settings
        for neighbour in self._neighbours:
            neighbour.configure(settings)

    def accept(
        self, address: bytes, datagrams: list[bytes], now: float, waited: float
    ) -> Iterator[tuple[Peer, Checked]]:
        """Check a burst from one address. Nothing is kept or answered for a session until a packet passes."""
        for sent_as, group in by_session(datagrams):
            chacha = sent_as[:1] == _CHACHA and self._settings.has_chacha
            prefix = _KEYED + sent_as[1:] if chacha else sent_as
            peer = self.peers.get(prefix)
            session = peer.session if peer else self._new_session(prefix, address, len(group), now)
            if session is None:
                continue
            heard, opened = session.heard, session.open(sent_as, group, now, waited)
            if opened.failed:
                may_be_key = self._settings.keys and not opened.passed_bytes
                is_key = may_be_key and self._wrong_keys.on_failed(address, opened.failed, now)
                self.received.drops[Drop.WRONG_KEY if is_key else Drop.DAMAGED] += opened.failed
            if opened.repeated:
                self.received.drops[Drop.REPLAYED] += opened.repeated
            if not opened.passed_bytes:
                continue
            self._wrong_keys.on_passed(address, peer is None or opened.at - heard > _KEY_MENDED, now)
            self.received.bytes_received += opened.passed_bytes
            self.bytes_received += opened.passed_bytes
            if peer is None:
                earlier = self.peers.get(prefix[:1] + shifted(prefix[1:], -1))
                peer, released = self._add_peer(session, earlier, now)
                log.debug("a new session from %s", self._name_of(address))
                if earlier:
                    yield from ((earlier, burst) for burst in released)
            self._locate(peer, address, opened, now)
            bursts = peer.admit(opened, now)
            session.way_in = Way(self.name, address) if self._is_settled(peer, address) else None
            for burst in bursts:
                yield peer, burst

    def _add_peer(
        self, session: ReceiveSession, earlier: Peer | None, now: float
    ) -> tuple[Peer, list[Checked]]:
        """Returns it, and whatever the session that it continues has held and may now use."""
        earlier = earlier if earlier and not earlier.succeeded else None
        neighbour = self._neighbour_for(earlier)
        peer = Peer(self._context, session, neighbour, self.received, self._held_bytes, now)
        self.peers[session.prefix] = peer
        self._sweeper.keep_running(now)
        return peer, peer.continues(earlier) if earlier else []

    def _remove(self, prefixes: list[bytes]) -> None:
        self._context.fast_path.close_all()
        for prefix in prefixes:
            self.peers.pop(prefix).discard()

    def _is_settled(self, peer: Peer, address: bytes) -> bool:
        """Whether more packets from there would change nothing but counts."""
        return not peer.waits_for_proof and (not self.upstream or address == peer.neighbour.link.address)

    def _locate(self, peer: Peer, address: bytes, burst: Checked, now: float) -> None:  # noqa: B027
        """Note where a peer's burst came from. The next node is wherever its socket is connected."""

    @abstractmethod
    def _neighbour_for(self, earlier: Peer | None) -> Neighbour: ...

    def _new_neighbour(self) -> Neighbour:
        neighbour = Neighbour(
            self._context, self._settings, self.upstream, self.name, self.sent, self._on_ready
        )
        self._neighbours.add(neighbour)
        return neighbour

    def _on_ready(self, neighbour: Neighbour) -> None:
        self._ready[neighbour] = self

    def _new_session(self, prefix: bytes, address: bytes, count: int, now: float) -> ReceiveSession | None:
        keys = self._settings.keys
        if len(self.peers) >= MAX_PEERS:
            self._sweeper.make_room(now)
        if not prefix:
            reason = Drop.SHORT
        elif prefix[0] not in (CHECKSUMMED, KEYED):
            reason = Drop.UNKNOWN_VERSION
        elif (prefix[0] == KEYED) != bool(keys):
            reason = Drop.WRONG_KEY
            has = "no key, and this node has one" if keys else "a key, and this node has none"
            self._wrong_keys.on_wrong(address, f"%s uses {has}", now)
        elif is_returning(prefix) == self.upstream:  # it was sent back the way it came
            reason = Drop.REPLAYED
        elif len(self.peers) >= MAX_PEERS:
            reason = Drop.TOO_MANY_PEERS
            log.warning("refusing %s: there are already %d peers", self._name_of(address), MAX_PEERS)
        else:
            return ReceiveSession(prefix, self._settings)
        self.received.drops[reason] += count
        return None

    def _name_of(self, address: bytes) -> str:
        return f"{self._who} at {self._context.address_of(self.name, address)}"


class ListenPort(Port):
    """Any number of upstream nodes send here, and each session has a link of its own for the way back."""

    upstream, _who = True, "the peer"

    def __init__(self, shared: Shared, settings: LinkSettings) -> None:
        super().__init__(shared, settings, 0)
        self._migrations: WeakKeyDictionary[Neighbour, Migration] = WeakKeyDictionary()

    def neighbours(self) -> list[Neighbour]:
        return list(dict.fromkeys(peer.neighbour for peer in self.peers.values()))

    def forget(self, idle_since: float, now: float) -> None:
        # Forgetting a peer forgets its replay window, so that is done early only for want of room. Sessions
        # that have given no proof go first then, however busy, since they may be recordings.
        peers = self.peers
        since = idle_since if len(peers) >= MAX_PEERS else now - IDLE_TIMEOUT
        if any(peer.waits_for_proof for peer in peers.values()):
            self._drop(
                [name for name, peer in peers.items() if peer.waits_for_proof and peer.born < since], now
            )
            since = min(since, now - PROOF_TIME)
        self._drop([name for name, peer in peers.items() if peer.session.heard < since], now)

    def _drop(self, prefixes: list[bytes], now: float) -> None:
        """Forget sessions, and stop sending to the nodes that have none left."""
        if prefixes:
            before = self.neighbours()
            self._remove(prefixes)
            kept = set(self.neighbours())
            for neighbour in before:
                if neighbour not in kept:
                    neighbour.abandon(now)

    def _neighbour_for(self, earlier: Peer | None) -> Neighbour:
        return earlier.neighbour if earlier else self._new_neighbour()

    def _locate(self, peer: Peer, address: bytes, burst: Checked, now: float) -> None:
        link = peer.neighbour.link
        if address == link.address or peer.succeeded:
            return
        if not link.address or (burst.newest and not peer.session.keyed):
            link.move_to(address)
        elif peer.session.keyed:
            migration = self._migrations.setdefault(peer.neighbour, Migration())
            if challenge := migration.on_burst(peer, address, burst.passed_bytes, now):
                self._challenges.append(Transmit(self, address, challenge))


class NextPort(Port):
    """Leads to one next node. Its link outlasts that node's restarts."""

    upstream, _who = False, "the next node"

    def __init__(self, shared: Shared, settings: LinkSettings, name: int) -> None:
        super().__init__(shared, settings, name)
        self.neighbour = self._new_neighbour()

    @property
    def is_one_way(self) -> bool:
        """An operator gives --loss where nothing comes back."""
        return self._settings.loss is not None and not self.bytes_received

    def neighbours(self) -> list[Neighbour]:
        return [self.neighbour]

    def _neighbour_for(self, earlier: Peer | None) -> Neighbour:
        peers = self.peers
        if len(peers) >= _NEXT_SESSIONS:
            self._remove([min(peers, key=lambda prefix: (peers[prefix].proven, peers[prefix].session.heard))])
        return self.neighbour
