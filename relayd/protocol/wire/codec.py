"""What the decoders and encoders of all messages share."""

import struct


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
