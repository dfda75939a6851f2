"""A tunnel's framing: datagrams as symbols, and the label that places a batch in its block."""

import struct
from typing import NamedTuple

from relayd.protocol.wire.codec import MalformedError, unpack

MAX_DATAGRAM = 65535
SEVERAL_PATHS = 1  # the epoch of an entry's flows, if it has several paths
FIRST_IP_CLIENT = 0xFFFF0000  # clients from here on are flows of IP packets, once both ends have said so
MAX_BLOCK_SYMBOLS = 256
MAX_BLOCK_BATCHES = 128

# Length, client and serial number. Decoding pads a symbol with zeros, so it states its own length.
HEAD = struct.Struct(">HII")
FRAGMENT = 0x8000  # in the length: two more bytes follow, the fragment's index and the number of fragments
# In the length: two bytes before those say how many serial numbers back the client's last datagram was, or 0
# if it is too far back to wait for. Without them it is 1.
FOLLOWS, MOST_FOLLOWS = 0x4000, 0xFFFF
MOST_HEAD = HEAD.size + 2  # bytes before a datagram that is not cut up


class Symbol(NamedTuple):
    client: int
    serial: int
    follows: int
    fragment: tuple[int, int] | None  # its index, and the number of fragments
    data: bytes

    @classmethod
    def decode(cls, symbol: bytes) -> "Symbol":
        length, client, serial = unpack(HEAD, symbol)
        start, follows, fragment = HEAD.size, 1, None
        if length & FOLLOWS:
            start, follows = start + 2, int.from_bytes(symbol[start : start + 2])
        if length & FRAGMENT and len(symbol) >= start + 2:
            fragment = symbol[start], symbol[start + 1]
        start += 2 if length & FRAGMENT else 0
        end = start + (length & ~(FRAGMENT | FOLLOWS))
        if end > len(symbol):
            raise MalformedError("a symbol is cut short")
        return cls(client, serial, follows, fragment, symbol[start:end])


def to_symbols(datagram: bytes, client: int, serial: int, symbol_size: int, follows: int = 1) -> list[bytes]:
    """Cut a datagram into equal parts, since a repair packet is as long as the longest symbol it covers."""
    flag, more = (0, b"") if follows == 1 else (FOLLOWS, follows.to_bytes(2))
    room = symbol_size - HEAD.size - len(more)
    if len(datagram) <= room:
        return [HEAD.pack(len(datagram) | flag, client, serial) + more + datagram]
    count = -(-len(datagram) // (room - 2))
    step = -(-len(datagram) // count)
    parts = [datagram[index * step : (index + 1) * step] for index in range(count)]
    return [
        HEAD.pack(len(part) | flag | FRAGMENT, client, serial) + more + bytes([index, count]) + part
        for index, part in enumerate(parts)
    ]


PROTECTED = 1 << 22  # in a source batch's label: repair batches may follow, so keep it
REPAIR = 1 << 23
_DEALT = 1 << 22  # in a repair batch's label
_PLACE_SHIFT = 15


def place_of(label: int) -> int:
    """How many batches of its block came before this one."""
    return label >> _PLACE_SHIFT & MAX_BLOCK_BATCHES - 1


def source_label(place: int, protected: bool) -> int:
    return place << _PLACE_SHIFT | (PROTECTED if protected else 0)


class Shape(NamedTuple):
    """How a block's symbols were put into its source batches. Repair batches carry it in their label."""

    symbols: int
    dealt: bool  # in turn to `step` batches; otherwise each batch was filled with `step` before the next
    step: int

    def label(self, place: int) -> int:
        return REPAIR | _DEALT * self.dealt | place << _PLACE_SHIFT | self.symbols - 1 << 7 | self.step - 1

    @classmethod
    def from_label(cls, label: int) -> "Shape":
        return cls((label >> 7 & 0xFF) + 1, bool(label & _DEALT), (label & 0x7F) + 1)

    def sizes(self) -> list[int]:
        """Of the source batches. The block lists the first batch's symbols, then the second's, and so on."""
        symbols, step = self.symbols, self.step
        if self.dealt:
            return [len(range(place, symbols, step)) for place in range(min(step, symbols))]
        return [min(step, symbols - first) for first in range(0, symbols, step)]
