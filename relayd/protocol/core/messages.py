"""What neighbours tell each other, beside data. The engine brings each at least once, in any order."""

import struct
from enum import IntEnum
from typing import NamedTuple, TypeAlias

from relayd.protocol.wire.codec import MalformedError

MOST_HOPS = 32  # a flow that has gone further is in a loop
_HEAD = struct.Struct(">BI")  # the type, and a serial number by which an older message is ignored


class Traffic(IntEnum):
    UDP = 0
    IP = 1
    BULK = 2


class AckPolicy(NamedTuple):
    """How the peer is to acknowledge, in seconds."""

    delay: float
    gap_delay: float


class Opening(NamedTuple):
    """Describes a flow to the next node. It is repeated whenever it changes, and to keep the flow."""

    name: int  # on this link
    tunnel: int  # random; the same on each of its paths, and in both directions
    origin: (
        int  # random; of the end that numbers its datagrams, so the far end can tell that it has restarted
    )
    traffic: Traffic
    is_return: bool
    unordered: bool
    latency: float  # seconds; 0 is automatic
    allowed_loss: float  # of datagrams, over the whole path
    hops: int  # of the whole path, as far as the source knows
    ahead: tuple[int, ...] = ()  # each later node's link. With none, a forward flow takes a relay's own next
    behind: tuple[int, ...] = ()  # each earlier relay's link back, the nearest first


class PathReport(NamedTuple):
    """Describes the links that a flow has yet to cross, to the node before them. Times are in seconds."""

    name: int
    hops: int
    mtu: int
    delay: float  # one way
    rounds: float  # the sum of each link's time to learn of a loss
    slowest: float  # the longest of those
    fade: float  # the longest mean run of losses
    reordering: float


Message: TypeAlias = AckPolicy | Opening | PathReport
_LAYOUTS: dict[type[Message], struct.Struct] = {
    AckPolicy: struct.Struct(">ee"),
    Opening: struct.Struct(">HQIB??efB"),
    PathReport: struct.Struct(">HBHeeeee"),
}
_TYPES = list(_LAYOUTS)


def encode(message: Message, serial: int) -> bytes:
    head, layout = _HEAD.pack(_TYPES.index(type(message)), serial), _LAYOUTS[type(message)]
    if not isinstance(message, Opening):
        return head + layout.pack(*message)
    links = (len(message.ahead), *message.ahead, *message.behind)
    return head + layout.pack(*message[:-2]) + struct.pack(f">{len(links)}H", *links)


def decode(data: bytes) -> tuple[Message, int]:
    """Returns it with its serial number. Raises MalformedError."""
    try:
        number, serial = _HEAD.unpack_from(data)
        kind = _TYPES[number]
        fields = list(_LAYOUTS[kind].unpack_from(data, _HEAD.size))
        if not all(0 <= value <= 1 << 64 for value in fields):
            raise ValueError
        if kind is Opening:
            rest = data[_HEAD.size + _LAYOUTS[kind].size :]
            ahead, *links = struct.unpack(f">{len(rest) // 2}H", rest)
            if len(links) > MOST_HOPS or not 0 < fields[7] < 1:
                raise ValueError
            fields[3] = Traffic(fields[3])
            fields += [tuple(links[:ahead]), tuple(links[ahead:])]
        return kind(*fields), serial
    except (struct.error, IndexError, ValueError):
        raise MalformedError("a message is cut short, or has an impossible field") from None
