"""The end of a two-way link that calls: at first, to renew its keys, and whenever the other end is silent."""

import math
from typing import NamedTuple

from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.neighbour import Neighbour
from relayd.protocol.ports.handshake import (
    ANSWER,
    CALL,
    RECALL,
    Greeting,
    Handshake,
    identity_of,
    keys_of,
    new_identity,
)
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Session
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.limits import CIPHERS

# Seconds between calls, and their growth. With the probes, that is under two packets a second.
_FIRST_RETRY, _RETRY_GROWTH, _LONGEST_RETRY = 0.2, 1.08, 0.6
PROBE_GAP = 1.0  # seconds at most between probes, so that a link is used within about that of its return
_CALLING_PROBE_GAP = 5.0  # the same while calls do their work
_REKEY_SECONDS, _REKEY_PACKETS = 120.0, 1 << 22  # WireGuard's time; half of QUIC's limit for an AES-GCM key
_LOOK_GAP = 5.0  # seconds between looks at that count
_MOST_CALLS = 24  # that await an answer, so a round trip may take 10 s
_DEAD_SECONDS = 2.0  # of calling, after which a link is logged as dead


class _Call(NamedTuple):
    handshake: Handshake
    greeting: Greeting
    sent_at: float


class CallingPort(NextPort):
    def configure(self, settings: LinkSettings, now: float) -> None:
        if keys_of(settings)[0] != keys_of(self.settings)[0]:
            self._calls.clear()
            self._call_again(now)
        super().configure(settings, now)

    def on_new_socket(self, now: float) -> None:
        self._called_at, self._retry = -math.inf, _FIRST_RETRY
        self._call_again(now)

    def on_turn(self, neighbour: Neighbour, now: float) -> None:
        neighbour.turn(now)
        if self._link.is_silent:
            self._context.wake_by(now, self)

    def on_timer(self, now: float) -> None:
        link = self._link
        if not self.neighbour.segments and (link.is_silent or link.is_drained(now)):
            return
        counts = link.engine.link_counts(link.slot)
        self._used_at = max(counts["heard_at"], self._keyed_at) if link.is_up else math.inf
        is_worn = (
            max(counts["sent_packets"], counts["received_packets"]) > self._keyed_packets + _REKEY_PACKETS
        )
        if link.is_silent or is_worn or now >= self._rekey_at:
            if now >= self._called_at + self._retry:
                self._call(now)
            self._context.wake_by(self._called_at + self._retry, self)
        else:
            self._context.wake_by(min(self._rekey_at, now + _LOOK_GAP), self)

    def _new_link(self, now: float) -> TwoWayLink:
        self._link = TwoWayLink(self._context, self.settings, now)
        self._own_name, self._peers_name = self._context.rng.getrandbits(64), -1
        self._calls: dict[bytes, _Call] = {}  # unanswered, by identity, the oldest first
        self._called_at = self._keyed_at = self._rekey_at = -math.inf
        self._retry, self._keyed_packets, self._calling_since = _FIRST_RETRY, 0.0, math.inf
        return self._link

    def _call_again(self, now: float) -> None:
        self._rekey_at = now
        self._context.wake_by(now, self)

    def _call(self, now: float) -> None:
        identity = new_identity(self._context.rng.randbytes(8), self._steering)
        greeting = self._greeting(self._own_name, self.sessions[self.neighbour].new_name(0))
        call = _Call(Handshake(keys_of(self.settings)[0], CALL, identity, True), greeting, now)
        self._calls = dict([*self._calls.items(), (identity, call)][-_MOST_CALLS:])
        self._send(b"", call.handshake.write(greeting.encode()))
        self._called_at, self._retry = now, min(self._retry * _RETRY_GROWTH, _LONGEST_RETRY)
        self._calling_since = min(self._calling_since, now)
        if self._link.is_silent and now - self._calling_since >= _DEAD_SECONDS:
            self.health.on_silence()
            self._link.engine.set_link(self._link.slot, longest_probe_gap=_CALLING_PROBE_GAP)

    def _on_handshake(self, address: bytes, datagram: bytes, key: bytes, now: float) -> Drop | None:
        if datagram[:1] == RECALL:
            self._call_again(now)
            return None
        call = self._calls.pop(identity_of(datagram), None) if datagram[:1] == ANSWER else None
        if call is None:
            return Drop.REPLAYED
        peers = Greeting.decode(call.handshake.read(datagram))
        if peers is None:
            return Drop.MALFORMED
        # A later call's answer is taken too, since the peer keeps only the sessions of the last few.
        self._calls = {name: each for name, each in self._calls.items() if each.sent_at > call.sent_at}
        self._past["received_packets"] += 1
        if self._peers_name in (-1, peers.link):
            self._on_answered(call, peers, now)
        else:  # it has restarted, so both ends count from 0 again
            self.remove(self.neighbour, now)
            self._call(now)
        self._context.wake_by(now, self)
        return None

    def _on_answered(self, call: _Call, peers: Greeting, now: float) -> None:
        link, own = self._link, call.greeting
        session = Session(call.handshake.key, CIPHERS[own.uses_chacha(peers)])
        self.sessions[self.neighbour].add(own.session, peers.session, call.handshake.keys, session, True)
        link.engine.set_link(link.slot, longest_probe_gap=PROBE_GAP)
        link.engine.ping(link.slot, 0)  # which proves the session
        if not link.is_up:
            link.start(now - call.sent_at, now)
        self.neighbour.turn(now)
        self._peers_name, self._keyed_at, self._rekey_at = peers.link, now, now + _REKEY_SECONDS
        self._keyed_packets = max(link.counts["sent_packets"], link.counts["received_packets"])
        self._called_at, self._retry, self._calling_since = now + link.rtt, _FIRST_RETRY, math.inf
