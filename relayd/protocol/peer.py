"""A session that has passed the checks: whether it is live, where it is, and the reports that it is owed.

A key shows who made a packet, but not when. A session is *proven* once it has reported on the session that
goes back to it, which is younger than any recording.
"""

import math
from bisect import bisect_right
from contextlib import suppress
from operator import attrgetter

from relayd.protocol.context import Context, Timed
from relayd.protocol.link.amplification import FACTOR, PROOF_TIME
from relayd.protocol.link.receive_session import MOST_CREDITS, Checked, ReceiveSession
from relayd.protocol.recoding.credit import Credit
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.envelope import envelope_bytes
from relayd.protocol.wire.packets import REPORT
from relayd.protocol.wire.probes import PING, Probe, ProbeAck
from relayd.protocol.wire.reports import Report

TAKEOVER_SILENCE = 1.0  # seconds
FIRST_RETRY, LAST_RETRY = 0.05, 1.0  # seconds between requests for a proof, doubling from one to the other
_HELD_OVERHEAD = 512  # bytes of bookkeeping for each burst that is held


class HeldBytes:
    """What all the unproven sessions of a node hold."""

    LIMIT = 8 << 20  # a round trip of a satellite link at 100 Mbit/s

    def __init__(self) -> None:
        self.used = 0


class Peer(Timed):
    def __init__(
        self,
        context: Context,
        session: ReceiveSession,
        neighbour: Neighbour,
        traffic: Traffic,
        held_bytes: HeldBytes,
        now: float,
    ) -> None:
        super().__init__()
        self.session, self.neighbour, self.traffic, self.born = session, neighbour, traffic, now
        self.upstream = not session.returning
        self.proven = not session.keyed  # with no key, anyone could forge a proof
        self.succeeded = False  # a later session continues it
        self._context, self._held_bytes = context, held_bytes
        self._origin = session.prefix  # of the first of the sessions that this one continues
        self.waits_for_proof = session.two_way
        self._held: list[Checked] = []
        self._challenged_at = self._challenge_at = -math.inf
        self._retry = FIRST_RETRY
        self._probed = ProbeAck(-1, 0)
        session.on_report_due = self.set_timer
        self.credits: dict[int, Credit] = {}  # by flow; a relay keeps this up to date

    @property
    def name(self) -> str:
        return self.neighbour.health.name()

    def continues(self, earlier: "Peer") -> list[Checked]:
        """Take over from the session before this one. Returns what that held, if it may now be used."""
        self._origin, self.proven, earlier.succeeded = earlier._origin, earlier.proven, True  # noqa: SLF001
        self.waits_for_proof &= not self.proven
        return [] if self.session.two_way else earlier.stop_waiting()

    def replaces(self, other: "Peer", now: float) -> bool:
        """Whether a route seen here should leave `other`. Late packets of a dead session must not take it."""
        silent = now - other.session.heard > TAKEOVER_SILENCE
        if self.proven:
            return silent or not other.proven or self.born >= other.born
        return silent and not other.proven

    def admit(self, burst: Checked, now: float) -> list[Checked]:
        """Return the bursts that may be used now: none while a two-way session is unproven."""
        if self.proven:
            return [burst]
        if self.upstream:
            self.neighbour.link.earn_credit(FACTOR * burst.passed_bytes)
        if any(self._is_proof(report, now) for report in _reports_in(burst)):
            self.proven = True
            if not self.upstream:
                self.answer_challenge(now)
            return [*self.stop_waiting(), burst]
        if self.waits_for_proof:  # its traffic is held up, so it is asked again as often as it sends
            self._challenge_at, self._retry = (
                min(self._challenge_at, self._challenged_at + FIRST_RETRY),
                FIRST_RETRY,
            )
        self._context.wake_by(max(self._challenge_at, now), self)
        if not self.waits_for_proof:
            return [burst]
        if self._held_bytes.used > HeldBytes.LIMIT:
            self.traffic.drop(Drop.UNPROVEN, burst.datagrams)
        else:
            self._held.append(burst)
            self._held_bytes.used += burst.passed_bytes + _HELD_OVERHEAD
        return []

    def stop_waiting(self) -> list[Checked]:
        self.waits_for_proof = False
        return self._take_held()

    def discard(self, until: float = math.inf) -> None:
        self.traffic.drop(Drop.UNPROVEN, sum(burst.datagrams for burst in self._take_held(until)))

    def challenge(self, now: float) -> list[bytes]:
        """The messages that ask for a proof. A node answers a session only once that has reported to it."""
        return [*([] if self.proven else self._reports(now)), PING]

    def answer_challenge(self, now: float) -> None:
        for report in self._reports(now):
            self.neighbour.link.send_surely(report, now)

    def report_soon(self, now: float) -> None:
        self.session.report_soon(now)
        self.set_timer()

    def on_probe(self, probe: Probe, now: float) -> None:
        before = self._probed.largest if probe.identity == self._probed.identity else 0
        size = probe.length + envelope_bytes(self.session.keyed)
        self._probed = ProbeAck(probe.identity, min(max(size, before), 0xFFFF))
        self.neighbour.link.send_control(self._probed.encode(), now)

    def on_timer(self, now: float) -> None:
        if not self.proven:
            self._seek_proof(now)
        if self.session.report_due <= now:
            for report in self._reports(now):
                self.neighbour.link.send_control(report, now)
        self.set_timer()

    def set_timer(self) -> None:
        self._context.wake_by(self.session.report_due, self)

    def _reports(self, now: float) -> list[bytes]:
        credits = sorted(self.credits.values(), key=lambda credit: credit.room(now))[:MOST_CREDITS]
        limits = tuple((credit.flow, credit.grant(now)) for credit in credits)
        return self.session.reports(self.traffic.drops[Drop.SOCKET_OVERFLOW], limits, now)

    def _seek_proof(self, now: float) -> None:
        self.discard(now - PROOF_TIME)
        if self.upstream and not self.succeeded and now - self.session.heard < PROOF_TIME:
            if now >= self._challenge_at:
                for body in self.challenge(now):
                    self.neighbour.link.send_control(body, now)
                self._challenged_at, self._challenge_at = now, now + self._retry
                self._retry = min(2 * self._retry, LAST_RETRY)
            self._context.wake_by(self._challenge_at, self)
        elif self._held:
            self._challenged_at = self._challenge_at = now + LAST_RETRY
            self._context.wake_by(self._challenge_at, self)

    def _is_proof(self, report: Report, now: float) -> bool:
        transmitter = self.neighbour.transmitter
        if not transmitter.is_about_us(report):
            return False
        return self.upstream or transmitter.may_answer(self._origin)

    def _take_held(self, until: float = math.inf) -> list[Checked]:
        count = bisect_right(self._held, until, key=attrgetter("at"))
        held, self._held = self._held[:count], self._held[count:]
        self._held_bytes.used -= sum(burst.passed_bytes + _HELD_OVERHEAD for burst in held)
        return held


def _reports_in(burst: Checked) -> list[Report]:
    reports = []
    for body in burst.messages:
        if body[0] == REPORT:
            with suppress(MalformedError):  # the node counts it
                reports.append(Report.decode(body))
    return reports
