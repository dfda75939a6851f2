"""The end of a two-way link that calls: at first, to renew its keys, and whenever the other end is silent."""

import math
from typing import NamedTuple

from relayd.protocol.link.two_way import TwoWayLink
from relayd.protocol.neighbour import STRAY_SECONDS, Neighbour
from relayd.protocol.ports.handshake import (
    ANSWER,
    CALL,
    COPIES,
    RECALL,
    Handshake,
    as_copy,
    copy_of,
    identity_of,
    keys_of,
    new_identity,
)
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.ports.port import Session
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire.greetings import Greeting
from relayd.protocol.wire.limits import CIPHERS

# Seconds between the copies of a call, which begin a round trip apart and grow.
_LEAST_RETRY = 0.02
_FIRST_RETRY = 0.2  # while the round trip is unknown: half of a 9.6 kbit/s link
_BUSY_RETRY = 0.1  # at most while there is data to carry, so that loss seldom delays it
_LONGEST_RETRY = 0.6  # which, with the probes, is under two packets a second
_RETRY_GROWTH = 1.05
_REKEY_RETRY_RTTS = 1.5  # between copies, on a link that works
_RECALL_SECONDS = 2.0  # after the peer has said that this end has moved, in which copies stay brisk
PROBE_GAP = 1.0  # seconds at most between probes, so that a link is used within about that of its return
_CALLING_PROBE_GAP = 5.0  # the same while calls do their work
_REKEY_SECONDS, _REKEY_PACKETS = 120.0, 1 << 22  # WireGuard's time; half of QUIC's limit for an AES-GCM key
_LOOK_GAP = 5.0  # seconds between looks at that count
_CALL_SECONDS = 30.0  # for which one call is repeated: longer than any round trip
_PROOF_SECONDS = 0.2  # beside a round trip, in which a new session is to end a silence
_DEAD_CALLS = 14  # which take about 3 s, after which a link that has never answered is logged as dead


class _Call(NamedTuple):
    handshake: Handshake
    greeting: Greeting
    datagram: bytes
    sent_at: list[float]  # each copy


class CallingPort(NextPort):
    is_one_way = False

    def configure(self, settings: LinkSettings, now: float) -> None:
        if keys_of(settings)[0] != keys_of(self.settings)[0]:
            self._call_afresh(now)
        super().configure(settings, now)

    def on_new_socket(self, now: float) -> None:
        self._call_afresh(now)

    def on_turn(self, neighbour: Neighbour, now: float) -> None:
        neighbour.unanswered_calls = len(self._call.sent_at) - 1 if self._call else 0  # the last may yet be
        neighbour.turn(now)
        if not neighbour.segments and now - self._link.probing_since > STRAY_SECONDS:
            self.remove(neighbour, now)  # or it would be probed for ever
        elif self._link.is_silent or self._call:
            self._context.wake_by(now, self)

    def on_timer(self, now: float) -> None:
        link = self._link
        if not self.neighbour.segments and (link.is_silent or link.is_drained(now)):
            return
        if link.is_silent or now >= self._rekey_at or self._packets > self._keyed_packets + _REKEY_PACKETS:
            if now >= self._calls_at:
                self._send_call(now)
            self._context.wake_by(self._calls_at, self)
        else:
            self._stop_calling()
            self._context.wake_by(min(self._rekey_at, now + _LOOK_GAP), self)

    @property
    def _packets(self) -> float:
        counts = self._link.engine.link_counts(self._link.slot)
        return max(counts["sent_packets"], counts["highest_received"])

    def _new_link(self, now: float) -> TwoWayLink:
        self._link = TwoWayLink(self._context, self.settings, now)
        self._own_name, self._peers_name = self._context.rng.getrandbits(64), -1
        self._calls_at = self._rekey_at = self._recalled_at = -math.inf
        self._keyed_packets = self._data_sent = 0.0
        self._stop_calling()
        return self._link

    def _stop_calling(self) -> None:
        self._call: _Call | None = None
        self._retry = _LEAST_RETRY if self._link.is_up else _FIRST_RETRY
        self._link.engine.set_link(self._link.slot, longest_probe_gap=PROBE_GAP)

    def _call_afresh(self, now: float) -> None:
        self._stop_calling()
        self._calls_at = self._rekey_at = now
        self._context.wake_by(now, self)

    def _send_call(self, now: float) -> None:
        link, call = self._link, self._call
        if call is None or now - call.sent_at[0] > _CALL_SECONDS or len(call.sent_at) == COPIES:
            identity = new_identity(self._context.rng, self._steering)
            handshake = Handshake(keys_of(self.settings)[0], CALL, identity, True)
            greeting = self._greeting(self.neighbour, self._own_name, 0)
            call = self._call = _Call(handshake, greeting, handshake.write(greeting.encode()), [])
        self._send(b"", as_copy(call.datagram, len(call.sent_at), call.handshake.key))
        call.sent_at.append(now)
        if not link.is_up and len(call.sent_at) >= _DEAD_CALLS:
            self.health.on_silence()
        elif link.is_up and link.is_silent and self.health.is_silent:
            link.engine.set_link(link.slot, longest_probe_gap=_CALLING_PROBE_GAP)
            self._retry = _LONGEST_RETRY
        gap = min(self._next_gap(), _FIRST_RETRY if now < self._recalled_at + _RECALL_SECONDS else math.inf)
        self._calls_at, self._retry = now + gap, min(self._retry * _RETRY_GROWTH, _LONGEST_RETRY)

    def _next_gap(self) -> float:
        link = self._link
        if not link.is_silent:
            return max(self._retry, _REKEY_RETRY_RTTS * link.rtt)
        busy_gap = _BUSY_RETRY if link.is_up else _FIRST_RETRY
        data_sent, self._data_sent = self._data_sent, link.engine.link_counts(link.slot)["data_sent"]
        is_busy = self._data_sent > data_sent or link.demand.files or self.neighbour.has_data_waiting
        gap = min(self._retry, busy_gap) if is_busy else self._retry
        return max(gap, min(link.rtt, _LONGEST_RETRY)) if link.is_up else gap

    def _on_handshake(self, address: bytes, datagram: bytes, key: bytes, now: float) -> Drop | None:
        call = self._call
        if datagram[:1] == RECALL:
            self._rekey_at = self._recalled_at = now
            self._context.wake_by(now, self)
            return None
        if not call or datagram[:1] != ANSWER or identity_of(datagram) != identity_of(call.datagram):
            return Drop.REPLAYED
        self._stop_calling()
        payload = call.handshake.read(datagram)
        if payload is None or copy_of(datagram) >= len(call.sent_at):
            return Drop.MALFORMED
        peers, rtt = Greeting.decode(payload), now - call.sent_at[copy_of(datagram)]
        self._past["received_packets"] += 1
        if self._goes_on_with(call.greeting, peers):
            self._on_answered(call, peers, rtt, now)
        else:  # both ends must count from 0 again
            self.remove(self.neighbour, now)
            self._retry = min(max(rtt, _LEAST_RETRY), _FIRST_RETRY)
            self._send_call(now)
        self._context.wake_by(now, self)
        return None

    def _goes_on_with(self, own: Greeting, peers: Greeting) -> bool:
        """Not if the peer has restarted, or either end has been rolled back, as a virtual machine can be."""
        sent = self._link.engine.link_counts(self._link.slot)["sent_packets"]
        return self._peers_name in (-1, peers.link) and peers.highest <= sent and own.highest <= peers.sent

    def _on_answered(self, call: _Call, peers: Greeting, rtt: float, now: float) -> None:
        link, own = self._link, call.greeting
        session = Session(call.handshake.key, CIPHERS[own.uses_chacha(peers)])
        self.sessions[self.neighbour].add(own.session, peers.session, call.handshake.keys, session, True)
        link.engine.ping(link.slot, 0)  # which proves the session
        if link.is_up:
            link.on_handshake(rtt, now)
        else:
            link.start(rtt, True, now)
        self.neighbour.turn(now)
        self._peers_name, self._keyed_packets = peers.link, self._packets
        self._calls_at, self._rekey_at = now + rtt + _PROOF_SECONDS, now + _REKEY_SECONDS
