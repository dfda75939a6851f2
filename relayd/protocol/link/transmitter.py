"""The last step out of a node: packets are recoded, sealed in their envelopes, and counted."""

import random
from array import array
from collections.abc import Callable
from typing import NamedTuple

from relayd.native.packets import Gate, Run, Sealer, lengths
from relayd.protocol.fast_path import Way
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.link.renewal import Renewal
from relayd.protocol.link.send_session import PACKET_OVERHEAD, Change, Sent
from relayd.protocol.settings import LinkSettings
from relayd.protocol.stats import Drop, Traffic
from relayd.protocol.wire.envelope import CIPHERS
from relayd.protocol.wire.packets import END
from relayd.protocol.wire.reports import Report


class Departure(NamedTuple):
    """Packets of an ack-eliciting batch have been sent or dropped."""

    out: OutgoingBatch
    packets: int
    sequence: int  # of the last of them, or -1 if they were dropped
    round_ended: bool


class Transmitter:
    def __init__(self, settings: LinkSettings, returning: bool, traffic: Traffic, rng: random.Random) -> None:
        self.on_departure: Callable[[Departure, float], None] = lambda departure, now: None
        self.datagrams = self.sent_bytes = 0  # the latter with IP and UDP headers
        self.unused = 0.0  # seconds in all for which there was room to send and nothing to send; the pacer's
        self.round_time = 0.0  # seconds in which a file's next node is to report REPORTS_PER_ROUND times
        self.ack_eliciting = 0  # datagrams since `take` that will draw a report
        self.renewed = False  # set at each new session, for the owner to clear
        self.returning, self._traffic = returning, traffic
        self._renewal = Renewal(settings, returning, rng)
        self.gate: Gate | None = None  # made for the first lane
        self._datagrams: list[bytes] = []
        self.largest = 0  # bytes, of those that `take` last gave
        self._unrecorded = 0  # the first of them that the session has not been told of

    def configure(self, settings: LinkSettings) -> None:
        if settings.keys != self._renewal.settings.keys:
            self._renewal.session.set_keys(settings.keys, self._renewal.session.chacha)
        self._renewal.settings = settings

    @property
    def cipher(self) -> str | None:
        return CIPHERS[self._renewal.session.chacha] if self._renewal.settings.keys else None

    def use_chacha(self, chacha: bool) -> None:
        if chacha != self._renewal.session.chacha and self._renewal.settings.has_chacha:
            self._renewal.session.set_keys(self._renewal.settings.keys, chacha)

    def send(self, out: OutgoingBatch, count: int, end: bool, now: float) -> int:
        """Make `count` packets of a batch, or a mark if that is 0. Returns their bytes on the wire."""
        flags = out.flags | (END if end else 0)
        sealer, ttl = self._sealer(now), out.timing.time_to_live(out.deadline, self.round_time, now)
        size = sealer.data(out.batch, count, flags, ttl, self._renewal.settings.systematic, self._datagrams)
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

    def need_gate(self) -> Gate:
        self.gate = self.gate or Gate()
        return self.gate

    def open_gate(self, way: Way, bucket: tuple[float, float, float], habit: tuple[int, int]) -> None:
        self.need_gate().open(self._renewal.session.sealer, *way, bucket, habit)

    def on_run(self, out: OutgoingBatch, run: Run, idle: float) -> None:
        """A lane has sent packets. The pacer had room for that share of their time."""
        count, size = len(run.sent) - run.marks, sum(run.sent)
        out.departed += count
        self._traffic.packets_sent += count
        self._traffic.control_sent += run.marks
        self._count(size, len(run.sent))
        self._renewal.session.on_run(run, self.sent_bytes, self.unused, idle)
        self._renewal.on_sent(size, True, run.times[-1])
        if out.ack_eliciting:
            self.on_departure(Departure(out, count, run.sequence + count - 1, False), run.times[0])

    def drop(self, out: OutgoingBatch, count: int, reason: Drop, now: float) -> None:
        self._traffic.drops[reason] += count
        out.departed += count
        if out.ack_eliciting:
            self.on_departure(Departure(out, count, -1, False), now)

    def drop_control(self, reason: Drop) -> None:
        self._traffic.drops[reason] += 1

    def send_control(self, body: bytes, now: float) -> None:
        self._traffic.control_sent += 1
        self._count(self._sealer(now).message(body, self._datagrams), 1)

    def seal_for(self, address: bytes, body: bytes, now: float) -> bytes:
        """Make a datagram that the caller will send to another address than the link's."""
        sealer, out = self._sealer(now), list[bytes]()
        self._record(lengths(self._datagrams)[0], now)
        self._traffic.control_sent += 1
        size = sealer.message(body, out)
        self._count(size, 1)
        self._renewal.session.on_sent([size], address, self.sent_bytes, self.unused, now)
        return out[0]

    def take(self, now: float) -> list[bytes]:
        """The datagrams made since the last call, which leave now."""
        datagrams, self.largest = self._datagrams, 0
        if datagrams:
            sizes, total, self.largest = lengths(datagrams)
            self._record(sizes, now)
            self._datagrams, self._unrecorded = [], 0
            self._renewal.on_sent(total, self.ack_eliciting > 0, now)
        self.ack_eliciting = 0
        return datagrams or []

    @property
    def sequence(self) -> int:
        """The next datagram's number."""
        return self._renewal.session.sealer.sequence

    @property
    def give_up_at(self) -> float:
        """Finite while the next node is holding what it has been sent, until this one answers or gives up."""
        return self._renewal.give_up_at

    def is_about_us(self, report: Report) -> bool:
        """False for a report on another session."""
        return self._renewal.session.has_sent(report.session, report.highest)

    def on_report(self, report: Report, round_trip: float) -> Sent | None:
        """Returns what is known of the highest packet that it names."""
        self._renewal.round_trip = round_trip
        self._renewal.on_answer()
        return self._renewal.session.look_up(report.highest)

    def may_answer(self, receiver: bytes) -> bool:
        """Whether this session may prove itself to that start of the next node. If not, the next one will."""
        change = self._renewal.answer(receiver)
        if change:
            self._renew(change)
        return change is None

    def _sealer(self, now: float) -> Sealer:
        if not self._datagrams and (change := self._renewal.due(now)):
            self._renew(change)
        return self._renewal.session.sealer

    def _renew(self, change: Change) -> None:
        self._unrecorded, self.renewed = len(self._datagrams), True
        if self.gate:
            self.gate.shut()
        self._renewal.session.renew(change, self._renewal.settings.keys)

    def _record(self, sizes: bytes, now: float) -> None:
        """`sizes` are those of all the datagrams that wait to be taken."""
        if new := array("H", sizes)[self._unrecorded :]:
            self._renewal.session.on_sent(new, b"", self.sent_bytes, self.unused, now)
            self._unrecorded += len(new)

    def _count(self, size: int, datagrams: int) -> int:
        self._traffic.bytes_sent += size
        size += datagrams * PACKET_OVERHEAD
        self.datagrams, self.sent_bytes = self.datagrams + datagrams, self.sent_bytes + size
        return size
