"""A node's links: it calls its neighbours, answers their calls, and renews each link's keys.

Only one end of a link calls. Nothing else in a link knows which end that was.
"""

import math
import random
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import NamedTuple

from relayd.native.engine import SESSION_TAG_BITS, Engine
from relayd.protocol.core.handshake import Handshake, Hello, Keys, identity_of
from relayd.protocol.core.link import Link
from relayd.protocol.settings import LinkSettings

_FIRST_RETRY, _RETRY_GROWTH, _LONGEST_RETRY = (
    0.2,
    1.3,
    1.25,
)  # seconds between calls: with probes, under two packets a second
_REKEY_SECONDS, _REKEY_PACKETS = 120.0, 1 << 22  # WireGuard's time; half of QUIC's limit for an AES-GCM key
_SILENCE = 1.0  # seconds, on top of four round trips, after which the peer may have restarted
_FORGOTTEN = 180.0  # seconds of silence after which a link that the peer began is removed
_MOST_CALLS = 16  # that await an answer, so a round trip may take so many seconds
_MOST_UNPROVEN = 64  # calls that have been answered, and have brought no packet yet


class _Call(NamedTuple):
    handshake: Handshake
    hello: Hello
    sent_at: float


@dataclass(eq=False)
class Neighbour:
    """A node that this one calls."""

    address: Hashable
    slot: int
    own_name: int
    peers_name: int | None = None
    link: Link | None = None
    calls: dict[bytes, _Call] = field(default_factory=dict)  # unanswered, by identity, the oldest first
    called_at: float = -math.inf
    retry: float = _FIRST_RETRY
    keyed_at: float = -math.inf
    keyed_packets: float = 0.0


@dataclass(eq=False)
class _Caller:
    slot: int
    own_name: int
    address: Hashable


class Links:
    def __init__(
        self,
        engine: Engine,
        rng: random.Random,
        settings: LinkSettings,
        mtu: int,
        on_lost: Callable[[Link], None],
    ) -> None:
        """`on_lost` is called before a link is removed, and its flows with it."""
        self.up: dict[int, Link] = {}  # by slot
        self.outbox: list[tuple[Hashable, bytes]] = []
        self._engine, self._rng, self._settings, self._mtu, self._on_lost = (
            engine,
            rng,
            settings,
            mtu,
            on_lost,
        )
        self._neighbours: list[Neighbour] = []
        self._callers: dict[int, _Caller] = {}  # by their names for the link

    def call(self, address: Hashable) -> Neighbour:
        self._neighbours.append(Neighbour(address, self._engine.add_link(), self._rng.getrandbits(64)))
        return self._neighbours[-1]

    def turn(self, now: float) -> float:
        """Returns when it next has something to do."""
        for name, caller in list(self._callers.items()):
            link = self.up.get(caller.slot)
            if link and now - link.counts["heard_at"] > _FORGOTTEN:
                self._remove(self._callers.pop(name).slot)
            elif not link and self._engine.is_up(caller.slot):
                self._add(caller.slot, caller.address, None, now).turn(now)
        return min((self._keep(each, now) for each in self._neighbours), default=math.inf)

    def on_call(self, address: Hashable, packet: bytes) -> bool:
        """Returns whether it was genuine."""
        for key in self._settings.keys:
            handshake = Handshake(key, identity_of(packet), False)
            if hello := handshake.read(packet):
                break
        else:
            return False
        caller = self._callers.get(hello.link) or self._new_caller(hello.link, address)
        own = self._hello(caller.slot, caller.own_name)
        self.outbox.append((address, handshake.write(own)))
        self._add_session(own, hello, handshake.keys, is_proven=False)
        return True

    def on_answer(self, packet: bytes, now: float) -> bool:
        """A later call's answer is taken too, since the peer keeps only the sessions of the last few."""
        for neighbour in self._neighbours:
            call = neighbour.calls.pop(identity_of(packet), None)
            if call and (peers := call.handshake.read(packet)):
                neighbour.calls = {
                    key: each for key, each in neighbour.calls.items() if each.sent_at > call.sent_at
                }
                self._on_answered(neighbour, call, peers, now)
                return True
        return False

    def _on_answered(self, neighbour: Neighbour, call: _Call, peers: Hello, now: float) -> None:
        neighbour.retry = _FIRST_RETRY
        if neighbour.peers_name not in (
            None,
            peers.link,
        ):  # it has restarted, so both ends count from 0 again
            self._remove(neighbour.slot)
            neighbour.slot, neighbour.own_name = self._engine.add_link(), self._rng.getrandbits(64)
            neighbour.peers_name, neighbour.link, neighbour.called_at = None, None, -math.inf
            neighbour.calls.clear()
            return
        self._add_session(call.hello, peers, call.handshake.keys, is_proven=True)
        link = neighbour.link or self._add(neighbour.slot, neighbour.address, now - call.sent_at, now)
        neighbour.link, neighbour.peers_name = link, peers.link
        neighbour.keyed_at, neighbour.keyed_packets = now, _packets(link)
        self._engine.ping(link.slot, 0)  # which proves the session

    def _keep(self, neighbour: Neighbour, now: float) -> float:
        if link := neighbour.link:
            heard_at = max(link.counts["heard_at"], neighbour.keyed_at)
            due = heard_at + _SILENCE + 4 * link.rtt if link.counts["probes"] else math.inf
            is_worn = _packets(link) - neighbour.keyed_packets > _REKEY_PACKETS
            due = now if is_worn else min(due, neighbour.keyed_at + _REKEY_SECONDS)
            if now < due:
                return due
        if now >= neighbour.called_at + neighbour.retry:
            hello, identity = self._hello(neighbour.slot, neighbour.own_name), self._rng.randbytes(4)
            call = neighbour.calls[identity] = _Call(
                Handshake(self._settings.keys[0], identity, True), hello, now
            )
            neighbour.calls = dict(list(neighbour.calls.items())[-_MOST_CALLS:])
            self.outbox.append((neighbour.address, call.handshake.write(hello)))
            neighbour.called_at, neighbour.retry = now, min(neighbour.retry * _RETRY_GROWTH, _LONGEST_RETRY)
        return neighbour.called_at + neighbour.retry

    def _new_caller(self, name: int, address: Hashable) -> _Caller:
        unproven = [name for name, each in self._callers.items() if not self._engine.is_up(each.slot)]
        if len(unproven) >= _MOST_UNPROVEN:
            self._remove(self._callers.pop(unproven[0]).slot)
        self._callers[name] = _Caller(self._engine.add_link(), self._rng.getrandbits(64), address)
        return self._callers[name]

    def _hello(self, slot: int, name: int) -> Hello:
        session = slot << SESSION_TAG_BITS | self._rng.getrandbits(SESSION_TAG_BITS)
        return Hello(name, session, self._settings.prefers_chacha)

    def _add_session(self, own: Hello, peers: Hello, keys: Keys, is_proven: bool) -> None:
        chacha = own.wants_chacha or peers.wants_chacha
        self._engine.add_session(own.session, peers.session, *keys, chacha, is_proven)

    def _add(self, slot: int, address: Hashable, rtt: float | None, now: float) -> Link:
        self.up[slot] = Link(self._engine, slot, address, self._settings, self._mtu, rtt, now)
        return self.up[slot]

    def _remove(self, slot: int) -> None:
        if link := self.up.pop(slot, None):
            self._on_lost(link)
        self._engine.remove_link(slot)


def _packets(link: Link) -> float:
    return max(link.counts["sent_packets"], link.counts["received_packets"])
