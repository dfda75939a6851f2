"""What every role shares: its two sides, the peers on them, and the checks on whatever arrives.

A node takes datagrams and the time, and gives back datagrams and its next deadline.
"""

import logging
import math
import random
from enum import IntEnum
from weakref import WeakSet

from relayd.native.packets import by_session
from relayd.protocol.context import MEMORY_TIGHT, Context, Timed
from relayd.protocol.link.receive_session import ReceiveSession, Run
from relayd.protocol.sender import LinkSender
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop, Files, Traffic
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.envelope import CHECKSUMMED, KEYED
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note, PathState
from relayd.protocol.wire.packets import DATA, MARK, NOTE, OPTIONS, REPORT
from relayd.protocol.wire.reports import Report

log = logging.getLogger(__name__)

MAX_PEERS = 1024
MAX_FLOWS = 4096
IDLE_TIMEOUT = 180.0  # a peer or flow is forgotten after this long
CROWDED_TIMEOUT = 2.0  # or after this long, when its place is needed
_NEXT_SESSIONS = 4  # the next node has one; its past ones are kept so that replays stay refused
_SWEEP_INTERVAL, _CROWDED_SWEEP_INTERVAL = 10.0, 0.5
_NOTES_REMEMBERED = 4096
_WRONG_KEY_STREAK = 6


class Side(IntEnum):
    """Forward traffic arrives on LISTEN and leaves on NEXT. Return traffic does the opposite."""

    LISTEN = 0
    NEXT = 1


class Peer(Timed):
    """A session that has passed the checks, and the link that leads back to it."""

    def __init__(
        self, node: "Node", side: Side, inbound: ReceiveSession, sender: LinkSender, now: float
    ) -> None:
        super().__init__()
        self.side, self.inbound, self.sender, self.born = side, inbound, sender, now
        self._node = node

    def on_timer(self, now: float) -> None:
        if self.inbound.report_due <= now:
            overflows = self._node.traffic[self.side].drops[Drop.SOCKET_OVERFLOW]
            for report in self.inbound.reports(overflows, now):
                self.sender.send_control(report, now)

    def replaces(self, other: "Peer", now: float) -> bool:
        """Whether a flow seen here should leave `other`. A dead session's stragglers must not win it."""
        return self.born >= other.born or now - other.inbound.heard > 1


class Node(Timed):
    def __init__(self, rng: random.Random, listen: LinkSettings | None, next_: LinkSettings | None) -> None:
        super().__init__()
        self.context = Context(rng)
        self.traffic = Traffic(), Traffic()  # forward and return: indexed by the side they arrive on
        self.files = Files()
        self.peers: tuple[dict[bytes, Peer], dict[bytes, Peer]] = {}, {}
        self._settings = [listen or LinkSettings(), next_ or LinkSettings()]
        self._senders: WeakSet[LinkSender] = WeakSet()
        self._ready: dict[LinkSender, None] = {}
        self._notes_seen: dict[tuple[int, int], None] = {}
        self._failures: dict[tuple[Side, bytes], int] = {}  # checks failed in a row, by where from
        self._swept_crowded = -math.inf
        self.next = self._sender(Side.NEXT)  # unused by a role with no next node

    # For the daemon and the simulator

    def handle_datagrams(self, side: Side, path: bytes, datagrams: list[bytes], now: float) -> None:
        for prefix, group in by_session(datagrams):
            peer = self.peers[side].get(prefix)
            inbound = peer.inbound if peer else self._greet(side, prefix, len(group), now)
            if inbound is None:
                continue
            opener, traffic = inbound.opener, self.traffic[side]
            highest, received = opener.highest, opener.bytes
            runs, messages, failed, repeated = inbound.open(group, now)
            if failed:
                self._on_failed(side, path, failed, opener.bytes > received)
            if repeated:
                traffic.drops[Drop.REPLAYED] += repeated
            if opener.bytes == received:
                continue
            peer = peer or self._admit(side, inbound, now)
            traffic.bytes_received += opener.bytes - received
            inbound.heard = now
            if self._failures:
                self._failures.pop((side, path), None)
            if opener.highest > highest and side == Side.LISTEN:
                peer.sender.path = path
            for body in messages:
                self._on_message(peer, body, now)
            for run in runs:
                traffic.packets_received += run[6]
                traffic.control_received += len(run[7]) - run[6]
                if run[2] & OPTIONS:
                    traffic.unknown_options += 1
                self._on_run(peer, run, now)
            if runs:
                inbound.wants_report(now)
            if inbound.report_due < peer.wake:
                self.context.wake_by(inbound.report_due, peer)

    def poll_transmit(self, now: float) -> list[tuple[Side, bytes, list[bytes]]]:
        """Fire the timers that are due, and return what to send: side, path and datagrams."""
        self.context.run_timers(now)
        if self.context.memory.used > MEMORY_TIGHT:
            self._make_room(now)
        transmits = []
        for sender in list(self._ready):
            datagrams = sender.poll_transmit(now)
            del self._ready[sender]
            if datagrams:
                transmits.append((Side.LISTEN if sender.returning else Side.NEXT, sender.path, datagrams))
        return transmits

    def next_deadline(self) -> float:
        """When to call `poll_transmit` again if nothing arrives."""
        return self.context.next_deadline()

    def configure(self, listen: LinkSettings, next_: LinkSettings) -> None:
        """Take new settings without losing traffic."""
        for side, settings in zip(Side, (listen, next_), strict=True):
            for peer in self.peers[side].values():
                peer.inbound.set_keys(settings.keys)
            if bool(settings.keys) != bool(self._settings[side].keys):
                self.peers[side].clear()
            self._settings[side] = settings
        for sender in self._senders:  # a flow may still hold the link to a peer that has been forgotten
            sender.configure(listen if sender.returning else next_)

    def flush(self, now: float) -> None:
        """Send everything that is being held, before stopping."""
        for sender in self.senders():
            sender.flush(now)

    def senders(self) -> list[LinkSender]:
        return [self.next, *(peer.sender for peer in self.peers[Side.LISTEN].values())]

    @property
    def flow_count(self) -> int:
        raise NotImplementedError

    # For the roles

    def _on_run(self, peer: Peer, run: Run, now: float) -> None:
        self.traffic[peer.side].drops[Drop.NO_ROUTE] += run[6]

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        """Take a note, once, with this node's link added to its path. May raise MalformedError."""
        raise NotImplementedError

    def _forget(self, idle_since: float) -> None:
        """Drop the flows that have been silent since then."""

    def say(self, sender: LinkSender, route: int, target: int, kind: int, content: bytes, now: float) -> None:
        identity = self.context.rng.getrandbits(32)
        sender.send_note(Note(route, identity, PathState(), target, kind, content), now)

    def _make_room(self, now: float) -> None:
        """A table or the memory is filling: let go of whatever has been silent for a moment."""
        if now - self._swept_crowded >= _CROWDED_SWEEP_INTERVAL:
            self._swept_crowded = now
            self._sweep(now - CROWDED_TIMEOUT, now)

    def _keep_sweeping(self, now: float) -> None:
        self.context.wake_by(now + _SWEEP_INTERVAL, self)

    def on_timer(self, now: float) -> None:
        self._sweep(now - IDLE_TIMEOUT, now)
        if self.peers[Side.LISTEN] or self.flow_count:
            self._keep_sweeping(now)

    def _sweep(self, idle_since: float, now: float) -> None:
        peers = self.peers[Side.LISTEN]
        # Forgetting a peer forgets its replay window, so that is done early only for want of room.
        since = idle_since if len(peers) >= MAX_PEERS else now - IDLE_TIMEOUT
        for prefix in [prefix for prefix, peer in peers.items() if peer.inbound.heard < since]:
            del peers[prefix]
        self._forget(idle_since)

    def _sender(self, side: Side) -> LinkSender:
        returning = side == Side.LISTEN
        traffic = self.traffic[returning]
        sender = LinkSender(self.context, self._settings[side], returning, traffic, self._ready.setdefault)
        self._senders.add(sender)
        return sender

    def _greet(self, side: Side, prefix: bytes, count: int, now: float) -> ReceiveSession | None:
        """Make ready to check an unknown session. Nothing is kept or answered unless a packet passes."""
        keys = self._settings[side].keys
        if len(self.peers[side]) >= MAX_PEERS:
            self._make_room(now)
        if not prefix:
            reason = Drop.SHORT
        elif prefix[0] not in (CHECKSUMMED, KEYED):
            reason = Drop.UNKNOWN_VERSION
        elif (prefix[0] == KEYED) != bool(keys):
            reason = Drop.WRONG_KEY
            has = "no key, and this node has one" if keys else "a key, and this node has none"
            log.warning("wrong key: %s uses %s; give both ends the same key file", _who(side), has)
        elif prefix[1] >> 7 != side:
            reason = Drop.REPLAYED
        elif len(self.peers[side]) >= MAX_PEERS:
            reason = Drop.TOO_MANY_PEERS
            log.warning("refusing new peers: there are already %d", MAX_PEERS)
        else:
            return ReceiveSession(prefix, keys)
        self.traffic[side].drops[reason] += count
        return None

    def _admit(self, side: Side, inbound: ReceiveSession, now: float) -> Peer:
        peers = self.peers[side]
        if side == Side.NEXT and len(peers) >= _NEXT_SESSIONS:
            del peers[min(peers, key=lambda prefix: peers[prefix].inbound.heard)]
        sender = self.next if side == Side.NEXT else self._sender(side)
        peer = peers[inbound.prefix] = Peer(self, side, inbound, sender, now)
        self._keep_sweeping(now)
        return peer

    def _on_failed(self, side: Side, path: bytes, count: int, others_passed: bool) -> None:
        """Damage and a wrong key fail the same check. It is the key if nothing from there passes."""
        reason = Drop.DAMAGED
        if self._settings[side].keys and not others_passed:
            if len(self._failures) >= MAX_PEERS:
                self._failures.clear()
            streak = self._failures[side, path] = self._failures.get((side, path), 0) + count
            if streak >= _WRONG_KEY_STREAK:
                reason = Drop.WRONG_KEY
                log.warning("wrong key: all that %s sends fails the check; share one key file", _who(side))
        self.traffic[side].drops[reason] += count

    def _on_message(self, peer: Peer, body: bytes, now: float) -> None:
        traffic = self.traffic[peer.side]
        try:
            if body[0] == REPORT:
                report = Report.decode(body)
                traffic.unknown_options += report.options
                peer.sender.on_report(report, peer.inbound.prefix, now)
            elif body[0] == NOTE:
                peer.inbound.wants_report(now)
                self._take_note(peer, Note.decode(body), now)
            else:
                traffic.drops[Drop.MALFORMED if body[0] in (DATA, MARK) else Drop.UNKNOWN_TYPE] += 1
                return
        except MalformedError:
            traffic.drops[Drop.MALFORMED] += 1
        else:
            traffic.control_received += 1

    def _take_note(self, peer: Peer, note: Note, now: float) -> None:
        seen, name = self._notes_seen, (note.route, note.identity)
        if name in seen:
            return
        if len(seen) >= _NOTES_REMEMBERED:
            self._notes_seen = seen = dict.fromkeys(list(seen)[_NOTES_REMEMBERED // 2 :])
        seen[name] = None
        path = peer.sender.extend(note.path, note.kind == Kind.TUNNEL, now)
        self._on_note(peer, note._replace(path=path), now)


def _who(side: Side) -> str:
    return "the next node" if side == Side.NEXT else "a peer"
