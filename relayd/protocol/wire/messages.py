"""What the two ends of a route say to each other in notes. Relays read only a tunnel's options."""

import struct
from enum import IntEnum
from typing import NamedTuple

from relayd.protocol.settings import DEFAULT_LATENCY, SourceSettings
from relayd.protocol.wire.codec import MalformedError, unpack
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import NO_OPTIONS, Hop, Options
from relayd.protocol.wire.packets import FIELDS, MAX_BATCH_SIZE, MAX_MTU, MIN_MTU

MAX_NAME_BYTES = 255

_TUNNEL = struct.Struct(">HBBBIIIIII")
_WRAP = 0xFFFFFFFF


class Kind(IntEnum):
    OFFER = 1  # these three are in jobs.py
    STATUS = 2
    GOODBYE = 3
    TUNNEL = 4
    TRACE = 5  # these two are in traces.py
    TRACE_REPLY = 6


class TunnelNote(NamedTuple):
    """A tunnel's settings, and how the traffic towards the note's sender is faring."""

    settings: SourceSettings
    datagrams: int  # sent so far
    symbols: int  # in the batches counted; the rank they lacked; the sum of the squares of that
    lacking: int
    lacking_squares: int
    options: Options = NO_OPTIONS

    def encode(self) -> bytes:
        settings = self.settings
        return _TUNNEL.pack(
            settings.mtu, settings.batch_size or 0, FIELDS.index(settings.field), settings.hops,
            round((settings.latency or DEFAULT_LATENCY) * 1e6), round((1 - settings.delivery) * 1e9),
            *(count & _WRAP for count in self[1:5]),
        ) + self.options.encode()  # fmt: skip

    @classmethod
    def decode(cls, content: bytes) -> "TunnelNote":
        mtu, size, field, hops, latency, loss, *counts = unpack(_TUNNEL, content)
        datagrams, symbols, lacking, squares = counts
        if not MIN_MTU <= mtu <= MAX_MTU or size > MAX_BATCH_SIZE or field >= len(FIELDS):
            raise MalformedError("a tunnel has an impossible setting")
        options = cls.options_of(content)
        settings = SourceSettings(
            size or None, FIELDS[field], mtu, min(max(hops, 1), 64), min(max(latency / 1e6, 0.001), 60),
            1 - min(max(loss / 1e9, 1e-7), 0.5), bool(options.sink and options.sink.unordered),
        )  # fmt: skip
        return cls(settings, datagrams, symbols, lacking, squares, options)

    @staticmethod
    def options_of(content: bytes) -> Options:
        return Options.decode(content[_TUNNEL.size :])


def hops_of(note: Note) -> tuple[Hop, ...]:
    """The links back to a tunnel note's origin, nearest first. Undescribed ones are like the first."""
    try:
        hops = TunnelNote.options_of(note.content).hops[: note.path.hops]
    except MalformedError:  # the far end will count it
        return ()
    return hops + hops[:1] * (note.path.hops - len(hops))
