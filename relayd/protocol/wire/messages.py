"""What the two ends of a route say to each other in notes. Relays read only a tunnel's options."""

import struct
from enum import IntEnum, IntFlag
from typing import NamedTuple

from relayd.protocol.settings import DEFAULT_LATENCY, SourceSettings
from relayd.protocol.wire.codec import MalformedError, unpack
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import NO_OPTIONS, Hop, Options
from relayd.protocol.wire.packets import FIELDS, MAX_BATCH_SIZE, MAX_MTU, MIN_MTU
from relayd.protocol.wire.records import DIGEST_BYTES

MAX_NAME_BYTES = 255

_OFFER = struct.Struct(">BIIQHHH")
_STATUS = struct.Struct(">BIIIIHIII")
_TUNNEL = struct.Struct(">HBBBIIIIII")
_WRAP = 0xFFFFFFFF


class Kind(IntEnum):
    OFFER = 1
    STATUS = 2
    GOODBYE = 3
    TUNNEL = 4
    TRACE = 5  # these two are in traces.py
    TRACE_REPLY = 6


def _counted(data: bytes) -> bytes:
    return bytes([len(data)]) + data


def _take_counted(content: bytes, unit: int = 1) -> tuple[bytes, bytes]:
    if not content or len(content) <= content[0] * unit:
        raise MalformedError("a field is cut short")
    end = 1 + content[0] * unit
    return content[1:end], content[end:]


class OfferFlag(IntFlag):
    MORE = 1  # another file follows from the same command
    ONE_WAY = 2  # the sender cannot hear answers
    FINISHED = 4  # a one-way sender has sent all it will
    IDLE = 8  # the sender waits for a pipe, and offers seldom


class Offer(NamedTuple):
    """Describes a file. The sender repeats it whenever it wants an answer."""

    flags: OfferFlag
    receiver: int  # the `receiver` of the statuses so far, or 0
    batches: int  # sent so far
    size: int
    symbol_size: int
    block_symbols: int
    timeout: int  # seconds for which the sender will keep trying
    name: bytes
    digest: bytes  # empty until the sender has read the whole file
    options: Options = NO_OPTIONS

    def encode(self) -> bytes:
        return _OFFER.pack(*self[:7]) + _counted(self.name) + _counted(self.digest) + self.options.encode()

    @classmethod
    def decode(cls, content: bytes) -> "Offer":
        flags, receiver, batches, size, symbol_size, block_symbols, timeout = unpack(_OFFER, content)
        name, rest = _take_counted(content[_OFFER.size :])
        digest, rest = _take_counted(rest)
        if not symbol_size or not block_symbols or len(digest) not in (0, DIGEST_BYTES):
            raise MalformedError("an offer has an impossible field")
        return cls(
            OfferFlag(flags), receiver, batches, size, symbol_size, block_symbols, timeout, name, digest,
            Options.decode(rest),
        )  # fmt: skip

    @property
    def block_bytes(self) -> int:
        return self.symbol_size * self.block_symbols

    @property
    def blocks(self) -> int:
        return -(-self.size // self.block_bytes)

    def bytes_in(self, block: int) -> int:
        return min(self.block_bytes, self.size - block * self.block_bytes)

    def symbols_in(self, block: int) -> int:
        return -(-self.bytes_in(block) // self.symbol_size)


class State(IntEnum):
    RECEIVING = 0
    STORED = 1
    FAILED = 2
    BUSY = 3  # ask again later
    FORGOTTEN = 4  # the receiver has restarted: start another attempt


class Status(NamedTuple):
    """How a file stands at the receiver."""

    state: State
    receiver: int = 0  # random for each attempt at the file
    serial: int = 0
    offered: int = 0  # `batches` of the latest offer
    closed: int = 0  # batches closed so far
    held: float = 0.0  # seconds since the last of them
    symbols: int = 0  # in the batches counted, and how many of those did not arrive
    lacking: int = 0
    written: int = 0  # blocks on disk
    missing: tuple[int, ...] = ()  # rank still needed by each block after those that may be sent
    text: bytes = b""  # the name it was stored under, or why it failed
    options: Options = NO_OPTIONS

    def encode(self) -> bytes:
        head = _STATUS.pack(
            self.state, self.receiver, self.serial, self.offered, self.closed & _WRAP,
            min(round(self.held * 1e4), 0xFFFF), self.symbols & _WRAP, self.lacking & _WRAP, self.written,
        )  # fmt: skip
        missing = struct.pack(f">B{len(self.missing)}H", len(self.missing), *self.missing)
        return head + missing + _counted(self.text[:MAX_NAME_BYTES]) + self.options.encode()

    @classmethod
    def decode(cls, content: bytes) -> "Status":
        state, receiver, serial, offered, closed, held, symbols, lacking, written = unpack(_STATUS, content)
        if state > max(State):
            raise MalformedError("a status has an unknown state")
        missing, rest = _take_counted(content[_STATUS.size :], 2)
        text, rest = _take_counted(rest)
        return cls(
            State(state), receiver, serial, offered, closed, held / 1e4, symbols, lacking, written,
            struct.unpack(f">{len(missing) // 2}H", missing), text, Options.decode(rest),
        )  # fmt: skip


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
