"""What all ports share. A port stands for one socket, and takes each datagram there that is no packet."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from relayd.native.engine import SESSION_TAG_BITS, SESSIONS
from relayd.protocol.context import Context, host_in
from relayd.protocol.link.link import Link
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.ports.handshake import FORMAT, LEAST_BYTES, LENGTHS, NO_KEY, Keys, is_signed, keys_of
from relayd.protocol.ports.wrong_keys import WrongKeys
from relayd.protocol.segment import Segment
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.sweeper import Sweeper
from relayd.protocol.wire.greetings import Greeting
from relayd.protocol.wire.limits import CIPHERS

log = logging.getLogger(__name__)

MAX_PEERS = 1024
_ONE_WAY_PACKET = FORMAT << 4 | 8  # its first byte
_TURNS = 1 << SESSION_TAG_BITS - 8  # names that a link's sessions take in turn, beside the steering byte


class Transmit(NamedTuple):
    port: "Port"
    address: bytes  # empty on a port to a next node
    datagrams: list[bytes]


class Shared(NamedTuple):
    """What all the ports of a node use."""

    context: Context
    sweeper: Sweeper
    links: dict[int, tuple["Port", Neighbour]]  # by slot
    outbox: list[Transmit]
    accept: Callable[[Segment, float], bool]


class Session(NamedTuple):
    key: bytes  # that its handshake was made with
    cipher: str
    address: bytes = b""


class Sessions:
    """Those of one link that the engine still has."""

    def __init__(self, link: Link, turn: int) -> None:
        self.known: dict[int, Session] = {}  # by name, the oldest first
        self._link, self._turn = link, turn

    @property
    def current(self) -> Session | None:
        return self.known.get(int(self._link.counts["session"]))

    def new_name(self, steering: int) -> int:
        while True:
            self._turn += 1
            name = self._link.slot << SESSION_TAG_BITS | self._turn % _TURNS << 8 | steering
            if name not in self.known:
                return name

    def add(self, name: int, peers_name: int, keys: Keys, session: Session, is_proven: bool) -> None:
        link = self._link
        in_use = int(link.engine.link_counts(link.slot)["session"])
        if len(self.known) >= SESSIONS:
            self._remove(next(each for each in self.known if each != in_use))
        self.known[name] = session
        link.engine.add_session(link.slot, name, peers_name, *keys, session.cipher == CIPHERS[1], is_proven)

    def keep_only(self, keys: tuple[bytes, ...]) -> None:
        for name in [name for name, session in self.known.items() if session.key not in keys]:
            self._remove(name)

    def _remove(self, name: int) -> None:
        del self.known[name]
        self._link.engine.remove_session(self._link.slot, name)


class Port(ABC):
    upstream: bool  # whether it faces the source, so that forward traffic arrives on it
    _who: str  # what the log calls a node heard here

    def __init__(self, shared: Shared, settings: LinkSettings, name: int) -> None:
        self.name, self.settings = name, settings  # the engine knows it by the former
        self._shared, self._context = shared, shared.context
        traffic = self._context.traffic
        self.received, self.sent = traffic if self.upstream else reversed(traffic)
        self.sessions: dict[Neighbour, Sessions] = {}  # of each link that it has
        self._wrong_keys = WrongKeys(self._context, name, self._name_of, MAX_PEERS)
        self._outdated: set[str] = set()  # hosts whose wire format has been logged

    def neighbours(self) -> list[Neighbour]:
        return list(self.sessions)

    def configure(self, settings: LinkSettings, now: float) -> None:
        self.settings = settings
        for neighbour, sessions in self.sessions.items():
            sessions.keep_only(keys_of(settings))
            neighbour.link.configure(settings, now)
            neighbour.review(now)

    def on_stranger(self, address: bytes, datagram: bytes, now: float) -> None:
        if datagram[0] == _ONE_WAY_PACKET:  # it came before the announcement ahead of it had been read
            self._context.engine.receive(self.name, address, [datagram], now)
        elif len(datagram) < LEAST_BYTES:
            self.received.drop(Drop.SHORT, 1)
        elif datagram[0] >> 4 != FORMAT:
            self.received.drop(Drop.UNKNOWN_VERSION, 1)
            self._on_other_format(address, datagram[0] >> 4)
        elif len(datagram) != LENGTHS.get(datagram[:1]):  # as a packet is whose first byte was damaged
            self.received.drop(Drop.DAMAGED, 1)
        elif key := next((key for key in keys_of(self.settings) if is_signed(datagram, key)), None):
            self._wrong_keys.on_passed(address, now)
            if reason := self._on_handshake(address, datagram, key, now):
                self.received.drop(reason, 1)
            else:
                self.received.control_received += 1
                self.received.bytes_received += len(datagram)
        elif is_signed(datagram, NO_KEY):
            self.received.drop(Drop.WRONG_KEY, 1)
            self._wrong_keys.on_wrong(address, "%s uses no key, and this node has one", now)
        else:
            is_key = self._wrong_keys.on_failed(address, bool(self.settings.keys), now)
            self.received.drop(Drop.WRONG_KEY if is_key else Drop.DAMAGED, 1)

    @abstractmethod
    def on_turn(self, neighbour: Neighbour, now: float) -> None:
        """The link's round has ended, or its session or its silence has changed."""

    @abstractmethod
    def remove(self, neighbour: Neighbour, now: float) -> None:
        """End that link, and close its routes."""

    @abstractmethod
    def _on_handshake(self, address: bytes, datagram: bytes, key: bytes, now: float) -> Drop | None:
        """It was made with that key."""

    def _on_other_format(self, address: bytes, format_: int) -> None:
        host = host_in(self._context.address_of(self.name, address))
        if 0 < format_ < FORMAT and host not in self._outdated and len(self._outdated) < MAX_PEERS:
            self._outdated.add(host)
            text = "%s uses wire format %d, and this node uses %d; upgrade relayd there"
            log.warning(text, self._name_of(address), format_, FORMAT)

    def _add(self, neighbour: Neighbour) -> Neighbour:
        self.sessions[neighbour] = Sessions(neighbour.link, self._context.rng.randrange(_TURNS))
        self._shared.links[neighbour.link.slot] = self, neighbour
        self._locate(neighbour, b"")
        return neighbour

    def _discard(self, neighbour: Neighbour, now: float) -> None:
        del self.sessions[neighbour], self._shared.links[neighbour.link.slot]
        neighbour.remove(now)

    def _locate(self, neighbour: Neighbour, address: bytes) -> None:
        neighbour.address = address
        self._context.engine.set_way(neighbour.link.slot, self.name, address)

    def _greeting(self, neighbour: Neighbour, link: int, steering: int) -> Greeting:
        settings, counts = self.settings, self._context.engine.link_counts(neighbour.link.slot)
        return Greeting(
            link, self.sessions[neighbour].new_name(steering), settings.has_chacha, settings.prefers_chacha,
            int(counts["sent_packets"]), int(counts["highest_received"]),
        )  # fmt: skip

    def _send(self, address: bytes, datagram: bytes) -> None:
        self.sent.control_sent += 1
        self.sent.bytes_sent += len(datagram)
        self._shared.outbox.append(Transmit(self, address, [datagram]))

    def _name_of(self, address: bytes) -> str:
        return f"{self._who} at {self._context.address_of(self.name, address)}"
