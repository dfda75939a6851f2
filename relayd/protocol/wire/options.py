"""The type-length-value options that may end a message. A node skips those that it does not know."""

import math
import struct
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError
from relayd.protocol.wire.packets import MAX_MTU, MIN_MTU

NO_LIMIT = MAX_MTU
_MTU, _UNFRAGMENTED, _REPLACES, _CREDITS, _SINK, _HOP, _CHACHA = range(1, 8)
_END, _PROGRESS, _ADDRESSES = range(9, 12)
MAX_PATHS = 8  # a tunnel's routes differ only in their last three bits
MAX_ADDRESSES = 8
_HIGHEST = struct.Struct(">BI")
_CREDIT_BYTES = 8
_SINK_VALUE = struct.Struct(">BI")
_UNORDERED = 1
# A hop's figures are logarithms, in so many steps to each doubling. Coarse ones seldom change, which saves
# planning again. Its round time counts from so many seconds.
_LOSS_STEPS, _BURST_STEPS, _TIME_STEPS, _LEAST_TIME = 4, 2, 8, 0.001
_NO_ROUNDS = 255
_LONGEST_BURST = 128  # symbols; a longer run of losses is an outage


class SizeLimits(NamedTuple):
    """Bytes of UDP payload, for one link or for the narrowest link of a path."""

    mtu: int = NO_LIMIT  # a larger datagram vanishes
    unfragmented: int = NO_LIMIT  # a larger one crosses in IP fragments

    def encode(self) -> bytes:
        sizes = zip((_MTU, _UNFRAGMENTED), self, strict=True)
        return b"".join([bytes([kind, 2]) + size.to_bytes(2) for kind, size in sizes if size < NO_LIMIT])


class Hop(NamedTuple):
    """One link, as its sender plans for it."""

    loss: float
    burst: float  # the mean run of losses; 1 if they are independent
    round_time: float  # seconds from a packet to the report on it; infinite if the link repairs nothing

    def value(self) -> bytes:
        steps = math.ceil(_TIME_STEPS * math.log2(min(self.round_time, 1e9) / _LEAST_TIME) - 1e-9)
        codes = -_LOSS_STEPS * math.log2(max(self.loss, 1e-9)), _BURST_STEPS * math.log2(self.burst), steps
        return bytes(min(max(round(code), 0), _NO_ROUNDS) for code in codes)

    def encode(self) -> bytes:
        return bytes([_HOP, 3]) + self.value()

    @classmethod
    def from_value(cls, value: bytes) -> "Hop":
        loss, burst, steps = value
        return cls(
            2 ** (-max(loss, 1) / _LOSS_STEPS),
            min(2 ** (burst / _BURST_STEPS), _LONGEST_BURST),
            math.inf if steps == _NO_ROUNDS else _LEAST_TIME * 2 ** (steps / _TIME_STEPS),
        )


class Sink(NamedTuple):
    """What each end of a tunnel says of the datagrams that it delivers."""

    unordered: bool  # the entry's choice
    lost: int  # datagrams towards that end, in all

    def encode(self) -> bytes:
        return bytes([_SINK, _SINK_VALUE.size]) + _SINK_VALUE.pack(self.unordered, self.lost & 0xFFFFFFFF)


class Progress(NamedTuple):
    """What has come of a tunnel's datagrams."""

    first_missing: int
    highest: tuple[tuple[int, int], ...]  # each path's number, and the highest serial number that came on it

    def value(self) -> bytes:
        return self.first_missing.to_bytes(4) + b"".join([_HIGHEST.pack(*each) for each in self.highest])

    @classmethod
    def from_value(cls, value: bytes) -> "Progress":
        return cls(int.from_bytes(value[:4]), tuple(_HIGHEST.iter_unpack(value[4:])))


class IpEnd(NamedTuple):
    """From an end that carries IP packets."""

    refused: bool  # from an exit: some address of the entry's is another's
    addresses: tuple[bytes, ...] = ()  # from an entry: its own

    def value(self) -> bytes:
        return bytes([self.refused]) + b"".join([bytes([len(each)]) + each for each in self.addresses])

    @classmethod
    def from_value(cls, value: bytes) -> "IpEnd":
        cursor, addresses = Cursor(value[1:]), list[bytes]()
        while cursor.left:
            addresses.append(bytes(cursor.counted()))
        if len(addresses) > MAX_ADDRESSES or any(len(each) not in (4, 16) for each in addresses):
            raise MalformedError("a tunnel has an impossible address")
        return cls(bool(value[0] & 1), tuple(addresses))


class Options(NamedTuple):
    unknown: int = 0  # how many were skipped
    limits: SizeLimits = SizeLimits()
    replaces: int | None = None  # the route of an earlier try at the same file, which has not failed
    # In a report: flows, each with the first batch number that there is no room for. Any other has no limit.
    credits: tuple[tuple[int, int], ...] = ()
    sink: Sink | None = None
    hops: tuple[Hop, ...] = ()  # that a note has come along, the nearest first
    chacha: bool = False  # in a report: its sender asks to be sent ChaCha20-Poly1305
    end: int | None = None  # from an entry with several paths, 0; in the answers, the exit's random name
    progress: Progress | None = None
    ip: IpEnd | None = None

    def encode(self) -> bytes:
        replaces = b"" if self.replaces is None else bytes([_REPLACES, 4]) + self.replaces.to_bytes(4)
        credits = b""
        if self.credits:
            credits = b"".join(
                [(flow << 24 | number).to_bytes(_CREDIT_BYTES) for flow, number in self.credits]
            )
            credits = bytes([_CREDITS, len(credits)]) + credits
        hops = b"".join([hop.encode() for hop in reversed(self.hops)])
        sink, chacha = self.sink.encode() if self.sink else b"", bytes([_CHACHA, 0]) * self.chacha
        values = (
            (_END, None if self.end is None else self.end.to_bytes(4)),
            (_PROGRESS, self.progress and self.progress.value()),
            (_ADDRESSES, self.ip and self.ip.value()),
        )
        rest = b"".join(
            [bytes([kind, len(value)]) + value for kind, value in values if isinstance(value, bytes)]
        )
        return self.limits.encode() + replaces + credits + sink + hops + chacha + rest

    @classmethod
    def decode(cls, tail: bytes) -> "Options":
        if not tail:
            return NO_OPTIONS
        unknown, sizes, replaces = 0, {_MTU: NO_LIMIT, _UNFRAGMENTED: NO_LIMIT}, None
        credits: tuple[tuple[int, int], ...] = ()
        sink, hops, chacha = None, [], False
        end = progress = ip = None
        while tail:
            if len(tail) < 2 or len(tail) < 2 + tail[1]:
                raise MalformedError("an option is cut short")
            kind, value, tail = tail[0], tail[2 : 2 + tail[1]], tail[2 + tail[1] :]
            if kind in sizes and len(value) == 2:
                sizes[kind] = min(sizes[kind], max(int.from_bytes(value), MIN_MTU))
            elif kind == _REPLACES and len(value) == 4:
                replaces = int.from_bytes(value)
            elif kind == _CREDITS and len(value) % _CREDIT_BYTES == 0:
                credits = tuple(
                    divmod(int.from_bytes(value[at : at + _CREDIT_BYTES]), 1 << 24)
                    for at in range(0, len(value), _CREDIT_BYTES)
                )
            elif kind == _SINK and len(value) == _SINK_VALUE.size:
                flags, lost = _SINK_VALUE.unpack(value)
                sink = Sink(bool(flags & _UNORDERED), lost)
            elif kind == _HOP and len(value) == 3:
                hops.append(Hop.from_value(value))
            elif kind == _CHACHA and not value:
                chacha = True
            elif kind == _END and len(value) == 4:
                end = int.from_bytes(value)
            elif kind == _PROGRESS and len(value) % _HIGHEST.size == 4:
                progress = Progress.from_value(value)
            elif kind == _ADDRESSES and value:
                ip = IpEnd.from_value(value)
            else:
                unknown += 1
        return cls(
            unknown,
            SizeLimits(*sizes.values()),
            replaces,
            credits,
            sink,
            tuple(reversed(hops)),
            chacha,
            end,
            progress,
            ip,
        )


NO_OPTIONS = Options()
