"""The last step out of a node: packets are recoded, sealed in their envelopes, and counted."""

import random
from collections.abc import Callable
from typing import NamedTuple

from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.send_session import SendSession
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.timing import FILE_TIMING, LIVE_TIMING
from relayd.protocol.wire.packets import ACK_ELICITING, CLOSED, END
from relayd.protocol.wire.reports import Report

PACKET_OVERHEAD = 48  # bytes of IPv6 and UDP headers: a rate counts them, as tc does


class Departure(NamedTuple):
    """Packets of an ack-eliciting batch have been sent or dropped."""

    out: OutgoingBatch
    packets: int
    sequence: int  # of the last of them, or -1 if they were dropped
    round_ended: bool


class Transmitter:
    def __init__(self, settings: LinkSettings, returning: bool, traffic: Traffic, rng: random.Random) -> None:
        self.on_departure: Callable[[Departure, float], None] = lambda departure, now: None
        self.sent_bytes = 0  # with IP and UDP headers
        self.data_bytes = {FILE_TIMING: 0, LIVE_TIMING: 0}  # without them
        self.ack_eliciting = 0  # datagrams since `take` that will draw a report
        self._settings, self._returning, self._traffic, self._rng = settings, returning, traffic, rng
        self._session = SendSession(returning, settings.keys, rng)
        self._datagrams: list[bytes] = []

    def configure(self, settings: LinkSettings) -> None:
        if settings.keys != self._settings.keys:
            self._session.set_keys(settings.keys)
        self._settings = settings

    def send(self, out: OutgoingBatch, count: int, end: bool, now: float) -> int:
        """Make `count` packets of a batch, or a mark if that is 0. Returns their bytes on the wire."""
        flags = out.timing.flag | (END if end else 0)
        if out.closed:
            flags |= CLOSED | ACK_ELICITING if out.ack_eliciting else CLOSED
        sealer, ttl = self._session.sealer, out.timing.time_to_live(out.deadline, now)
        size = sealer.data(out.batch, count, flags, ttl, self._settings.systematic, self._datagrams)
        self.data_bytes[out.timing] += size
        out.departed += count
        if out.uncoded_queued:
            out.uncoded_queued = max(out.uncoded_queued - count, 0)
        if count:
            self._traffic.packets_sent += count
        else:
            self._traffic.control_sent += 1
        self.ack_eliciting += count or 1
        if out.ack_eliciting:
            self.on_departure(Departure(out, count, sealer.sequence - 1, end), now)
        return self._count(size, count or 1)

    def drop(self, out: OutgoingBatch, count: int, reason: Drop, now: float) -> None:
        self._traffic.drops[reason] += count
        out.departed += count
        if out.ack_eliciting:
            self.on_departure(Departure(out, count, -1, False), now)

    def send_control(self, body: bytes) -> None:
        self._traffic.control_sent += 1
        self._count(self._session.sealer.message(body, self._datagrams), 1)

    def take(self, now: float) -> list[bytes]:
        """The datagrams made since the last call, which leave now."""
        datagrams, self._datagrams, self.ack_eliciting = self._datagrams, [], 0
        if datagrams:
            self._session.on_sent(now)
        return datagrams

    def renew_session(self) -> bool:
        """Start a new session if this one has been used up. Returns whether it had."""
        if not self._session.used_up:
            return False
        self._session = SendSession(self._returning, self._settings.keys, self._rng)
        return True

    def is_about_us(self, report: Report) -> bool:
        """False for a report on an earlier session."""
        return self._session.has_sent(report.session, report.highest)

    def time_sent(self, sequence: int) -> float | None:
        return self._session.time_sent(sequence)

    def _count(self, size: int, datagrams: int) -> int:
        self._traffic.bytes_sent += size
        size += datagrams * PACKET_OVERHEAD
        self.sent_bytes += size
        return size
