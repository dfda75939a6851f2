"""The NOTE message, which goes from one end of a route to the other and describes the path on its way."""

import struct
from enum import IntFlag
from typing import NamedTuple

from relayd.protocol.wire.codec import MalformedError, to_units, unpack
from relayd.protocol.wire.envelope import KEYED_OVERHEAD
from relayd.protocol.wire.packets import MIN_MTU, NOTE

MAX_HOPS = 64  # a note that has gone further is in a loop

_NOTE = struct.Struct(">BIIBBHHBB")
_MOST_CONTENT = MIN_MTU - KEYED_OVERHEAD - _NOTE.size
_DELAY_UNIT = 1e-4  # seconds


class PathFlag(IntFlag):
    """Something that holds for at least one link of a path."""

    FIXED = 1  # its budget is a number
    OPEN_LOOP = 2  # it cannot top up
    CAPPED = 4  # the delivery target needs more than its cap allows
    RATE_LIMITED = 8  # it is shedding packets to keep to a rate
    HOLDING = 64  # it has rank of this route that its far end has not confirmed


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
    target: int  # −10 log10 of the chance that one link may lose a live datagram
    kind: int
    content: bytes

    def with_options(self, options: bytes) -> "Note":
        """Every kind of content ends in options, so a relay can add some without reading it."""
        content = self.content + options
        return self._replace(content=content) if len(content) <= _MOST_CONTENT else self

    def encode(self) -> bytes:
        hops, flags, queue, slowest = self.path
        delays = to_units(queue, _DELAY_UNIT), to_units(slowest, _DELAY_UNIT)
        head = _NOTE.pack(NOTE, self.route, self.identity, hops, flags, *delays, self.target, self.kind)
        return head + self.content

    @classmethod
    def decode(cls, body: bytes) -> "Note":
        _, route, identity, hops, flags, queue, slowest, target, kind = unpack(_NOTE, body)
        if hops >= MAX_HOPS or len(body) > _NOTE.size + _MOST_CONTENT:
            raise MalformedError("a note is too long, or has gone round in a loop")
        path = PathState(hops, PathFlag(flags), queue * _DELAY_UNIT, slowest * _DELAY_UNIT)
        return cls(route, identity, path, target, kind, body[_NOTE.size :])
