"""The two notes of a trace: a question that crosses the whole chain, and each node's reply."""

import math
import re
import struct
from enum import IntEnum
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, to_units, unpack

ROUNDS, COUNTS, LOSS_COUNTS = 1 << 16, 1 << 32, 1 << 16  # where each kind of counter wraps
MOST_PROBES = 250  # a second on one link. In 6 s they give a loss of 40% to within 1.3 points, or one sigma

_TRACE = struct.Struct(">HBB")
_REPLY = struct.Struct(">HBBBIII")
_LINK_END = struct.Struct(">IIHIIHIHIBB")
_TENTHS, _ROUND_TRIP_UNIT, _QUEUE_UNIT = 0.1, 1e-5, 1e-4  # seconds
_MOST_TEXT = 120  # bytes, so that a reply fits a note
_ONE_WAY, _DEAD = 1, 2


class Trace(NamedTuple):
    round: int
    probes: int  # a second at most, that each node should keep its links carrying
    seconds: float  # for which it should

    def encode(self) -> bytes:
        return _TRACE.pack(self.round % ROUNDS, self.probes, min(math.ceil(self.seconds / _TENTHS), 0xFF))

    @classmethod
    def decode(cls, content: bytes) -> "Trace":
        round_, probes, tenths = unpack(_TRACE, content)
        return cls(round_, min(probes, MOST_PROBES), tenths * _TENTHS)


class Role(IntEnum):
    RELAY = 0
    RECEIVE = 1
    EXIT = 2


class Count(NamedTuple):
    """How one direction of a link stands. Two counts of the same link give the loss between them."""

    link: int = 0  # its name at this node, or 0 if there is none
    highest: int = 0  # packet number
    missing: int = 0  # that number, less the datagrams that have arrived

    @classmethod
    def of(cls, link: int, highest: int, arrived: int) -> "Count":
        return cls(link, highest % COUNTS, (highest - arrived) % LOSS_COUNTS)


class LinkEnd(NamedTuple):
    """What a node knows of the link to one neighbour."""

    received: Count = Count()
    sent: Count = Count()  # as the neighbour has acknowledged
    round_trip: float | None = None
    queue: float = 0.0  # seconds, towards the neighbour
    capacity: float | None = None  # bytes a second, if the link has been found full or was given a rate
    overloads: int = 0  # times that the node's probes have built a queue, and so may have caused loss
    one_way: bool = False  # it was told that the link has no way back
    is_dead: bool = False

    def encode(self) -> bytes:
        round_trip = 0 if self.round_trip is None else max(round(self.round_trip / _ROUND_TRIP_UNIT), 1)
        return _LINK_END.pack(
            *self.received, *self.sent, min(round_trip, COUNTS - 1), to_units(self.queue, _QUEUE_UNIT),
            min(round(self.capacity or 0), COUNTS - 1), self.overloads & 0xFF,
            _ONE_WAY * self.one_way | _DEAD * self.is_dead,
        )  # fmt: skip

    @classmethod
    def read(cls, cursor: Cursor) -> "LinkEnd":
        *counts, round_trip, queue, capacity, overloads, flags = _LINK_END.unpack(cursor.take(_LINK_END.size))
        return cls(
            Count(*counts[:3]), Count(*counts[3:]), round_trip * _ROUND_TRIP_UNIT or None,
            queue * _QUEUE_UNIT, capacity or None, overloads, bool(flags & _ONE_WAY), bool(flags & _DEAD),
        )  # fmt: skip


class TraceReply(NamedTuple):
    round: int
    hop: int  # the links that the question had crossed
    role: Role = Role.RELAY
    seen_at: int = 0  # in a loop, the hop at which this node first had the question
    octets: int = 0  # these three are totals of the node's forward traffic, from all its peers
    batches: int = 0
    rank: int = 0
    previous: LinkEnd = LinkEnd()
    next: LinkEnd = LinkEnd()
    next_address: str = ""
    next_error: str = ""  # the latest of the socket that leads there

    def encode(self) -> bytes:
        totals = (total % COUNTS for total in (self.octets, self.batches, self.rank))
        head = _REPLY.pack(self.round % ROUNDS, self.hop, self.role, self.seen_at, *totals)
        texts = (
            text.encode("ascii", "replace")[:_MOST_TEXT] for text in (self.next_address, self.next_error)
        )
        tail = b"".join([bytes([len(text)]) + text for text in texts])
        return head + self.previous.encode() + self.next.encode() + tail

    @classmethod
    def decode(cls, content: bytes) -> "TraceReply":
        round_, hop, role, seen_at, octets, batches, rank = unpack(_REPLY, content)
        if role > max(Role) or not seen_at < hop:
            raise MalformedError("a trace's reply has an impossible field")
        cursor = Cursor(content[_REPLY.size :])
        previous, next_ = LinkEnd.read(cursor), LinkEnd.read(cursor)
        address, error = _printable(cursor), _printable(cursor)
        return cls(round_, hop, Role(role), seen_at, octets, batches, rank, previous, next_, address, error)


def _printable(cursor: Cursor) -> str:
    """The text will be shown on a terminal."""
    return re.sub(rb"[^ -~]", b"?", cursor.counted()[:_MOST_TEXT]).decode()
