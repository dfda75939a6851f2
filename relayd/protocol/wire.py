"""The messages of one link, as docs/protocol.md specifies them. C reads and writes DATA and MARK."""

import struct
from enum import IntFlag
from typing import NamedTuple

VERSION = 1
CHECKSUMMED, KEYED = VERSION << 4, VERSION << 4 | 1  # a datagram's first byte
DATA, MARK, REPORT, NOTE = 1, 2, 3, 4  # a body's first byte

# Flags of DATA and MARK. They are plain integers because they are tested for every batch.
FIELD_MASK = 0x03
LIVE = 0x08  # the batch has a deadline
SEALED = 0x10  # the sender has closed the batch, and this packet is part of a round
END = 0x20  # the last packet of a round
ASKING = 0x40  # report this batch's rank: the sender will top it up
OPTIONS = 0x80

FIELDS = (256, 16, 2)  # by their code on the wire
MAX_BATCH_SIZE = 128
MIN_MTU, MAX_MTU = 512, 9000  # an offer with the longest file name fits the least
NUMBERS = 1 << 24  # batch numbers wrap here
START_STEP = 1 << 14  # a flow's first batch number is a multiple of this
ENOUGH = 255  # in place of a rank: send no more of this batch
MAX_HOPS = 64  # a note that has gone further is in a loop

_AROUND_PAYLOAD = 13 + 15 + 16  # envelope, header and tag; any later link may have a key
_REPORT = struct.Struct(">BIIIHHIIIIHHB")
_NOTE = struct.Struct(">BIIBBHHBB")
_RANK_BYTES = 9
CLOCK_UNIT = 32e-6
_DELAY_UNIT = 1e-4


class MalformedError(ValueError):
    """The peer's mistake: a message that breaks the format."""


def payload_size(mtu: int, batch_size: int, field: int) -> int:
    """The longest symbol whose coded packets fit `mtu` on every link."""
    bits = (field - 1).bit_length()
    return mtu - _AROUND_PAYLOAD - -(-batch_size * bits // 8)


def difference(newer: int, older: int, modulus: int) -> int:
    """The signed distance between two readings of a counter that wraps."""
    return (newer - older + (modulus >> 1)) % modulus - (modulus >> 1)


def count_options(tail: bytes) -> int:
    """Count the type-length-value options that end a message. This version knows none of them."""
    count = at = 0
    while at + 2 <= len(tail):
        at += 2 + tail[at + 1]
        count += 1
    if at != len(tail):
        raise MalformedError("an option is cut short")
    return count


def unpack(layout: struct.Struct, body: bytes) -> tuple[int, ...]:
    """Read a message's fixed fields."""
    if len(body) < layout.size:
        raise MalformedError("a message is cut short")
    return layout.unpack_from(body)


def _units(seconds: float, unit: float) -> int:
    return min(max(round(seconds / unit), 0), 0xFFFF)


class Report(NamedTuple):
    """What has arrived on a link. Every count is cumulative, so a lost report costs little."""

    session: int  # the low 32 bits of the session reported on
    highest: int
    arrived: int  # when it did, in CLOCK_UNITs on any steady clock
    held: float  # seconds since then
    settled: int  # no packet up to this number is still expected
    total: int
    lost: int
    bursts: int
    octets: int  # these two count all that has arrived, settled or not
    packets: int
    overflows: int
    ranks: list[tuple[int, int]]  # a batch's key (flow << 24 | number), and its rank
    options: int = 0

    def encode(self) -> bytes:
        counts = (count & 0xFFFFFFFF for count in (self.total, self.lost, self.bursts, self.octets))
        head = _REPORT.pack(
            REPORT, self.session, self.highest, self.arrived & 0xFFFFFFFF, _units(self.held, CLOCK_UNIT),
            min(self.highest - self.settled, 0xFFFF), *counts, self.packets & 0xFFFF,
            self.overflows & 0xFFFF, len(self.ranks),
        )  # fmt: skip
        return head + b"".join([(key << 8 | rank).to_bytes(_RANK_BYTES) for key, rank in self.ranks])

    @classmethod
    def decode(cls, body: bytes) -> "Report":
        _, session, highest, arrived, held, lag, *counts, count = unpack(_REPORT, body)
        total, lost, bursts, received, packets, overflows = counts
        end = _REPORT.size + count * _RANK_BYTES
        if end > len(body):
            raise MalformedError("a report is cut short")
        ranks = [
            (int.from_bytes(body[at : at + 8]), body[at + 8]) for at in range(_REPORT.size, end, _RANK_BYTES)
        ]
        return cls(
            session, highest, arrived, held * CLOCK_UNIT, highest - lag, total, lost, bursts, received,
            packets, overflows, ranks, count_options(body[end:]),
        )  # fmt: skip


class PathFlag(IntFlag):
    """Something that holds for at least one link of a path."""

    FIXED = 1  # its budget is a number
    OPEN_LOOP = 2  # it cannot top up
    CAPPED = 4  # the delivery target needs more than its cap allows
    HELD_BACK = 8  # it is shedding packets to keep to a rate
    OVERFLOW = 16  # a queue on it has just overflowed


class PathState(NamedTuple):
    """The links that lead back to a note's origin. Each node that the note reaches adds its own."""

    hops: int = 0
    flags: PathFlag = PathFlag(0)
    queue: float = 0.0  # seconds of queueing, summed
    slowest: float = 0.0  # the longest round trip of one link


class Note(NamedTuple):
    """A message from one end of a route to the other. Each hop repeats it enough to get it across."""

    route: int
    identity: int  # random; tells copies from new notes
    path: PathState
    target: int  # −10 log10 of the chance that a live batch may lose rank on one link
    kind: int
    content: bytes

    def encode(self) -> bytes:
        hops, flags, queue, slowest = self.path
        delays = _units(queue, _DELAY_UNIT), _units(slowest, _DELAY_UNIT)
        head = _NOTE.pack(NOTE, self.route, self.identity, hops, flags, *delays, self.target, self.kind)
        return head + self.content

    @classmethod
    def decode(cls, body: bytes) -> "Note":
        _, route, identity, hops, flags, queue, slowest, target, kind = unpack(_NOTE, body)
        if hops >= MAX_HOPS or len(body) > MIN_MTU - 29:
            raise MalformedError("a note is too long, or has gone round in a loop")
        path = PathState(hops, PathFlag(flags), queue * _DELAY_UNIT, slowest * _DELAY_UNIT)
        return cls(route, identity, path, target, kind, body[_NOTE.size :])
