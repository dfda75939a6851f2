"""What neighbours tell each other, beside data. All but one message are about a route, by its name there."""

import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple, TypeAlias

from relayd.native.engine import FLOW_NAMES, MOST_MESSAGE
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.limits import BASE_MTU, FIELDS, MAX_BATCH_SIZE, MAX_HOPS, MAX_MTU, MIN_MTU

SERIALS = 1 << 16  # where a link's count of messages wraps
NO_BATCH = 0xFFFFFFFF  # as a note's `oldest`
_HEAD = struct.Struct(">HB")  # the serial number and the type
_LONGEST = 3600.0  # seconds, for any time in a message


class RouteKind(IntEnum):
    UDP = 0
    IP = 1
    FILE = 2
    TRACE = 3


class Opening(NamedTuple):
    """Begins a route, or changes its settings. They hold in both directions."""

    name: int  # on this link. The end that called has the even ones
    identity: int  # random
    attempt: int  # how often its source has opened it again. A later one takes an earlier one's place
    tunnel: int  # random; the same for each path of one entry
    kind: RouteKind
    is_one_way: bool  # its source expects no answer
    unordered: bool
    latency: float  # seconds; 0 is automatic
    allowed_loss: float  # of datagrams, over the whole path
    hops: int  # of the whole path, assumed where that cannot be learnt
    field: int
    batch_size: int  # 0 is automatic
    mtu: int  # the most that links are to probe for
    blind_mtu: int  # for where there is no way back for the answer to a probe
    ahead: tuple[int, ...] = ()  # the port that each later relay is to use. With none, it uses its first
    behind: tuple[int, ...] = ()  # the random name of each relay so far, which shows a loop


class PathFlag(IntFlag):
    """Something that holds for at least one link of a path."""

    FIXED = 1  # its budget is a number
    ONE_WAY = 2
    CAPPED = 4  # the delivery target needs more than its cap allows
    RATE_LIMITED = 8  # it needs more than the link has room for
    SILENT = 16  # it has stopped answering, or has yet to
    PROBING = 32  # its MTU may yet prove larger
    UNKNOWN = 64  # nothing has been heard of the links after it


class Path(NamedTuple):
    """The links from the sender of this message to a route's end. Times are in seconds."""

    name: int = 0
    hops: int = 0
    mtu: int = MAX_MTU
    flags: PathFlag = PathFlag(0)
    delay: float = 0.0  # one way
    rounds: float = 0.0  # the sum of each link's time to learn of a loss
    slowest: float = 0.0  # the longest of those
    fade: float = 0.0  # the longest mean run of losses
    batch_size: int = MAX_BATCH_SIZE  # the most live symbols in a batch that its fixed budgets can deliver
    repair: float = 0.0  # the mean delay that repair adds

    def then(self, rest: "Path") -> "Path":
        return Path(
            0, min(self.hops + rest.hops, MAX_HOPS), min(self.mtu, rest.mtu), self.flags | rest.flags,
            self.delay + rest.delay, self.rounds + rest.rounds, max(self.slowest, rest.slowest),
            max(self.fade, rest.fade), min(self.batch_size, rest.batch_size), self.repair + rest.repair,
        )  # fmt: skip


NO_PATH, UNKNOWN_PATH = Path(), Path(mtu=BASE_MTU, flags=PathFlag.UNKNOWN)


class NoteKind(IntEnum):
    OFFER = 1  # these three are in jobs.py
    STATUS = 2
    GOODBYE = 3
    HELLO = 4  # hellos.py
    TRACE = 5  # these two are in traces.py
    TRACE_REPLY = 6


class Note(NamedTuple):
    """From one end of a route to the other."""

    name: int
    kind: int
    oldest: int  # of a file's batches, the first that any node before still holds. Each relay may lower it
    content: bytes


class Close(NamedTuple):
    """Ends a route. Each node drops what it holds of it, and tells the next."""

    name: int


class AckPolicy(NamedTuple):
    """How the peer is to acknowledge, in seconds."""

    delay: float
    gap_delay: float
    guard: float  # for which it will be told to keep a file's batch open, if this link repairs nothing


Message: TypeAlias = Opening | Path | Note | Close | AckPolicy
_LAYOUTS: dict[type[Message], struct.Struct] = {
    Opening: struct.Struct(">HQIQB??ffBHBHH"),
    Path: struct.Struct(">HBHBeeeeBe"),
    Note: struct.Struct(">HBI"),
    Close: struct.Struct(">H"),
    AckPolicy: struct.Struct(">eee"),
}
_TYPES = list(_LAYOUTS)


def encode(message: Message, serial: int) -> bytes:
    head, layout = _HEAD.pack(serial % SERIALS, _TYPES.index(type(message))), _LAYOUTS[type(message)]
    if isinstance(message, Note):
        return head + layout.pack(*message[:-1]) + message.content
    if isinstance(message, Opening):
        nodes = (*message.ahead, *message.behind)
        return head + layout.pack(*message[:-2]) + struct.pack(f">B{len(nodes)}I", len(message.ahead), *nodes)
    return head + layout.pack(*(min(each, _LONGEST) if isinstance(each, float) else each for each in message))


def serial_of(data: bytes) -> int:
    return int.from_bytes(data[:2])


def decode(data: bytes) -> Message | None:
    """None if its type is unknown. Raises MalformedError."""
    try:
        number = _HEAD.unpack_from(data)[1]
        if number >= len(_TYPES):
            return None
        kind = _TYPES[number]
        fields = _LAYOUTS[kind].unpack_from(data, _HEAD.size)
        rest = data[_HEAD.size + _LAYOUTS[kind].size :]
        has_bad_time = any(isinstance(each, float) and not 0 <= each <= _LONGEST for each in fields)
        if has_bad_time or len(data) > MOST_MESSAGE or (kind is not AckPolicy and fields[0] >= FLOW_NAMES):
            raise ValueError
        if kind is Opening:
            return _checked_opening(Opening(*fields), rest)
        message = Note(fields[0], fields[1], fields[2], rest) if kind is Note else kind(*fields)
        if isinstance(message, Path):
            if message.mtu < MIN_MTU or not 0 < message.batch_size <= MAX_BATCH_SIZE:
                raise ValueError
            return message._replace(flags=PathFlag(message.flags))
        return message
    except (struct.error, ValueError):
        raise MalformedError("a message is cut short, or has an impossible field") from None


def _checked_opening(opening: Opening, rest: bytes) -> Opening:
    ahead, *nodes = struct.unpack(f">B{len(rest) // 4}I", rest)
    is_sensible = (
        len(nodes) < MAX_HOPS
        and 0 < opening.allowed_loss < 1
        and opening.field in FIELDS
        and opening.batch_size <= MAX_BATCH_SIZE
        and MIN_MTU <= opening.blind_mtu <= opening.mtu <= MAX_MTU
    )
    if not is_sensible:
        raise ValueError
    return opening._replace(
        kind=RouteKind(opening.kind), ahead=tuple(nodes[:ahead]), behind=tuple(nodes[ahead:])
    )
