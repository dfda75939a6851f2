"""What the decoders and encoders of all messages share."""

import struct

_VARINT_BYTES = 9  # 63 bits, which is the largest offset in a file


class MalformedError(ValueError):
    """The peer's mistake: a message that breaks the format."""


def difference(newer: int, older: int, modulus: int) -> int:
    """The signed distance between two readings of a counter that wraps."""
    return (newer - older + (modulus >> 1)) % modulus - (modulus >> 1)


def unpack(layout: struct.Struct, body: bytes) -> tuple[int, ...]:
    """Read a message's fixed fields."""
    if len(body) < layout.size:
        raise MalformedError("a message is cut short")
    return layout.unpack_from(body)


def to_units(seconds: float, unit: float) -> int:
    """A time as a 16-bit count of `unit`s, which saturates."""
    return min(max(round(seconds / unit), 0), 0xFFFF)


def varints(*numbers: int) -> bytes:
    """Seven bits to a byte, the lowest first. The top bit says that more follow."""
    out = bytearray()
    for number in numbers:
        while number > 0x7F:
            out.append(number & 0x7F | 0x80)
            number >>= 7
        out.append(number)
    return bytes(out)


def shared_length(first: bytes, second: bytes) -> int:
    """How many bytes they begin with alike."""
    length = min(len(first), len(second))
    return length - ((int.from_bytes(first[:length]) ^ int.from_bytes(second[:length])).bit_length() + 7) // 8


class Cursor:
    """Reads fields one after another. Each method raises MalformedError if its field is cut short."""

    def __init__(self, data: bytes | bytearray | memoryview) -> None:
        self.at, self._data = 0, memoryview(data)

    @property
    def left(self) -> int:
        return len(self._data) - self.at

    def take(self, length: int) -> memoryview:
        if length > self.left:
            raise MalformedError("a field is cut short")
        self.at += length
        return self._data[self.at - length : self.at]

    def varint(self) -> int:
        number = 0
        for index, byte in enumerate(self._data[self.at : self.at + _VARINT_BYTES]):
            number |= (byte & 0x7F) << 7 * index
            if byte < 0x80:
                self.at += index + 1
                return number
        raise MalformedError("a number is cut short, or too long")

    def counted(self) -> memoryview:
        return self.take(self.varint())
