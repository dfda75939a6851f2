"""A hostile peer: its messages have the right form and any values, and its envelopes pass the check."""

import struct
from random import Random

from relayd.native.packets import Sealer
from relayd.protocol.wire import symbols
from relayd.protocol.wire.jobs import Goodbye, Offer, OfferFlag, State, Status
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note, PathFlag, PathState
from relayd.protocol.wire.packets import (
    CLOSED,
    DATA,
    FIELD_MASK,
    LIVE,
    MARK,
    MAX_MTU,
    MIN_MTU,
    NOTE,
    OPTIONS,
    REPORT,
)
from relayd.protocol.wire.records import BlockWriter, Entry, EntryKind, Record
from relayd.protocol.wire.replies import Reply, Verdict
from relayd.protocol.wire.reports import CLOCK_UNIT, Report
from tools.fuzz.mutate import blob, length, mutate, number

PREFIX, ENVELOPE, CHECKSUM, HEADER = 9, 13, 4, 15
CODED = 0x04

_NOTE_HEAD = len(Note(0, 0, PathState(), 0, 0, b"").encode())
_NAMES = (b"", b".", b"..", b"../x", b"/x", b"a\0b", b"\x1b[2J\n", b"\xff" * 255, "é".encode() * 127)


def envelop(prefix: bytes, sequence: int, body: bytes) -> bytes:
    out: list[bytes] = []
    Sealer(prefix, sequence % (1 << 32), 0, None).message(body or b"\0", out)
    return out[0]


def packet(rng: Random, flow: int, batch: int, label: int, size: int, flags: int, payload: bytes) -> bytes:
    """A DATA message with any vector, or a MARK if there is no payload."""
    flags |= rng.choice((0, CODED)) | rng.choice((0, 0, CLOSED, rng.getrandbits(4) << 4))
    head = bytes([DATA if payload else MARK, flags]) + flow.to_bytes(5) + batch.to_bytes(3)
    head += bytes([size, rng.choice((100, number(rng, 8)))]) + label.to_bytes(3)
    if flags & OPTIONS:
        options = blob(rng, 20)
        head += bytes([len(options)]) + options
    if not flags & CODED:
        return head + bytes([rng.randrange(size or 1)]) + payload
    count = -(-size * (8, 4, 1, 8)[flags & FIELD_MASK] // 8)
    return head + rng.choice((rng.randbytes(count), blob(rng, count).ljust(count, b"\0"))) + payload


class Forger:
    """It reuses the names that it overhears or makes up, so that its messages reach live state."""

    def __init__(self, rng: Random) -> None:
        self._rng = rng
        self._flows = {rng.getrandbits(40): [0, 0, 4, rng.choice((0, LIVE))]}  # batch, label, size, flags
        self._report = Report(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, [])
        self._receiver = self._serial = 0
        self._oddness = rng.choice((0.03, 0.3, 1, 1, 2))  # some faults take a long run of plausible messages
        makers = self._packets, self._notes, self._reports
        self._makers = [*makers, *rng.choices(makers, k=2) * 3]
        self._width = 1 + length(rng, 200)

    def overhear(self, body: bytes) -> None:
        if body[0] in (DATA, MARK):
            flow, batch, label = (int.from_bytes(body[a:b]) for a, b in ((2, 7), (7, 10), (12, 15)))
            self._flows[flow] = [batch, label, body[10], body[1] & (LIVE | FIELD_MASK)]
        elif body[0] == REPORT:
            self._report = Report.decode(body)
        elif body[0] == NOTE:
            self._flows.setdefault(int.from_bytes(body[1:5]) << 8, [0, 0, 16, 0])
            if body[_NOTE_HEAD - 1 : _NOTE_HEAD] == bytes([Kind.STATUS]):
                self._serial = int.from_bytes(body[_NOTE_HEAD + 5 : _NOTE_HEAD + 9])
                self._receiver = int.from_bytes(body[_NOTE_HEAD + 1 : _NOTE_HEAD + 5])

    def receive(self, datagram: bytes) -> None:
        """Take what the victim sent, so that reports can be about it."""
        session, highest = int.from_bytes(datagram[5:PREFIX]), int.from_bytes(datagram[PREFIX:ENVELOPE])
        if datagram[ENVELOPE] != REPORT:
            self.overhear(datagram[ENVELOPE:-CHECKSUM])
        self._report = self._report._replace(session=session, highest=highest)

    def bodies(self) -> list[bytes]:
        rng = self._rng
        flow = rng.choice(list(self._flows))
        if rng.random() < 0.08 * self._oddness:
            flow, like = flow ^ number(rng, rng.choice((8, 40))), self._flows[flow]
            self._flows[flow] = [rng.choice((0, number(rng, 24))), 0, *like[2:]]
        made = rng.choice(self._makers)(flow)
        return [mutate(rng, body, 64) if rng.random() < 0.05 else body for body in made]

    def _odd(self, usual: int, bits: int, chance: float = 0.15) -> int:
        unusual = self._rng.random() < chance * self._oddness
        return (number(self._rng, bits) if unusual else usual) % (1 << bits)

    def _packets(self, flow: int) -> list[bytes]:
        rng = self._rng
        batch, label, size, flags = self._flows[flow]
        batch = self._odd(batch + rng.choice((0, 0, 1, 1, 1, 2, -1, rng.randint(-70, 70))), 24, 0.03)
        size = rng.choice((size, size, size, 1 + length(rng, 127)))
        flags = flags if rng.random() < 0.9 else rng.randrange(3) | rng.choice((0, LIVE))
        label = self._odd(self._label(batch, size) if flags & LIVE else label, 24, 0.05)
        self._flows[flow] = [batch, label, size, flags]
        return [
            packet(rng, flow, batch, label, self._odd(size, 8, 0.03), flags, self._payload(flags))
            for _ in range(1 + length(rng, min(size + 2, 40)))
        ]

    def _label(self, batch: int, size: int) -> int:
        rng = self._rng
        place = self._odd(batch % 4, 7)
        if place < 2 or rng.random() < 0.2:
            return symbols.source_label(place, rng.random() < 0.8)
        step = rng.choice((2, size or 1, 1 + length(rng, 127)))
        return symbols.Shape(1 + length(rng, 255), rng.random() < 0.5, min(step, 128)).label(place)

    def _payload(self, flags: int) -> bytes:
        rng = self._rng
        data = blob(rng, rng.choice((self._width,) * 30 + (9001,)))
        if not flags & LIVE or rng.random() < 0.1:
            return data
        fragment = rng.choice((b"", bytes([self._odd(rng.randrange(3), 8), self._odd(2, 8)])))
        size = self._odd(len(data) | (symbols.FRAGMENT if fragment else 0), 16, 0.05)
        return symbols.HEAD.pack(size, self._odd(0, 32), self._odd(rng.randrange(8), 32)) + fragment + data

    def _reports(self, flow: int) -> list[bytes]:
        rng, last, odd = self._rng, self._report, self._odd
        highest, batch = odd(last.highest - rng.choice((0, 0, 0, 1)), 32, 0.05), self._flows[flow][0]
        ranks = [
            (flow << 24 | odd(batch - rng.randrange(4), 24), odd(rng.randrange(18), 8))
            for _ in range(length(rng, 48))
        ]
        steps = (last.total, last.lost, last.bursts, last.octets, last.packets, last.overflows)
        total, lost, bursts, octets, packets, overflows = (odd(n + length(rng, 300), 32) for n in steps)
        self._report = Report(
            last.session, highest, odd(last.arrived + length(rng, 5000), 32), odd(0, 16) * CLOCK_UNIT,
            highest - odd(0, 16), total, lost, bursts, octets, packets,
            rng.choice((last.overflows, overflows)), ranks,
        )  # fmt: skip
        return [self._report.encode()]

    def _notes(self, flow: int) -> list[bytes]:
        rng, odd = self._rng, self._odd
        rarer = Kind.GOODBYE, Kind.TRACE, Kind.TRACE, Kind.TRACE_REPLY, number(rng, 8)
        kind = rng.choice((Kind.OFFER, Kind.STATUS, Kind.TUNNEL) * 8 + rarer)
        makers = {
            Kind.OFFER.value: self.offer,
            Kind.STATUS.value: self.status,
            Kind.GOODBYE.value: Goodbye(rng.choice((None, 0, 1))).encode,
            Kind.TUNNEL.value: self.tunnel,
            Kind.TRACE.value: lambda: rng.randbytes(4),
            Kind.TRACE_REPLY.value: self.trace_reply,
        }
        content = makers[kind]() if kind in makers else blob(rng, 500)
        path = PathState(odd(1, 6), PathFlag(odd(0, 8, 0.5)), odd(0, 16) / 1e4, odd(9, 16) / 1e4)
        return [Note(flow >> 8, rng.getrandbits(32), path, odd(40, 8, 0.5), kind, content).encode()]

    def offer(self) -> bytes:
        rng, odd = self._rng, self._odd
        return Offer(
            OfferFlag(odd(0, 8, 0.3)), odd(0, 32), odd(0, 32), odd(10, 16), odd(1, 32), bytes(12), odd(0, 8),
            odd(3, 20), odd(0, 20), odd(5000, 62), odd(self._width, 16), odd(1 + length(rng, 300), 16),
            odd(0, 32), odd(0, 32), rng.choice((*_NAMES, blob(rng, 255))),
        ).encode()  # fmt: skip

    def block(self) -> bytes:
        rng, odd, writer = self._rng, self._odd, BlockWriter(2000)
        for index in range(length(rng, 9)):
            data = blob(rng, 99)
            entry = Entry(
                odd(index, 20),
                rng.choice(_NAMES),
                odd(len(data), 62),
                0,
                rng.choice(list(EntryKind)),
                odd(0o644, 16),
            )
            writer.add(Record(entry, odd(0, 62), data, rng.choice((b"", bytes(32))), rng.random() < 0.2))
        return writer.finish(False)

    def status(self) -> bytes:
        rng, odd = self._rng, self._odd
        self._serial += 1
        serial = odd(self._serial, 32, 0.02)
        offered, closed, arrived, lacking = (odd(length(rng, 16 * self._serial), 32) for _ in range(4))
        state = State.RECEIVING if rng.random() > 0.03 * self._oddness else rng.choice(list(State))
        missing = tuple(number(rng, 16) for _ in range(length(rng, 100)))
        replies = Reply(rng.choice(list(Verdict)), odd(0, 32), odd(1, 32), blob(rng, 20)).encode()
        return Status(
            state, odd(self._receiver, 32, 0.02), serial, offered, closed, odd(0, 16) / 1e4, arrived, lacking,
            odd(0, 32), odd(0, 32), odd(24, 16), odd(length(rng, 20), 32), odd(length(rng, 20), 32), missing,
            rng.choice((rng.choice(_NAMES), *[replies] * 3)),
        ).encode()  # fmt: skip

    def tunnel(self) -> bytes:
        rng, odd = self._rng, self._odd
        mtu = odd(rng.choice((MIN_MTU, 1400, MAX_MTU)), 16)
        settings = mtu, length(rng, 129), odd(rng.randrange(3), 8), odd(8, 8), odd(50_000, 32), odd(10**6, 32)
        return struct.pack(">HBBBIIIIII", *settings, *(odd(length(rng, 5000), 32) for _ in range(4)))

    def trace_reply(self) -> bytes:
        rng, odd = self._rng, self._odd
        head = struct.pack(
            ">HBBB", odd(length(rng, 40), 16), odd(1 + length(rng, 4), 8), odd(0, 2), odd(0, 2)
        )
        texts = (blob(rng, 127) for _ in range(2))
        return head + rng.randbytes(76) + b"".join(bytes([len(text)]) + text for text in texts)
