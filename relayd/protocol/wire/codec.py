"""What the decoders and encoders of all messages share."""

import struct


class MalformedError(ValueError):
    """The peer's mistake: a message that breaks the format."""


def difference(newer: int, older: int, modulus: int) -> int:
    """The signed distance between two readings of a counter that wraps."""
    return (newer - older + (modulus >> 1)) % modulus - (modulus >> 1)


def count_options(tail: bytes) -> int:
    """Count the type-length-value options that end a message. This version knows none of them."""
    count = at = 0
    while at + 2 <= len(tail):
        at += 2 + tail[at + 1]
        count += 1
    if at != len(tail):
        raise MalformedError("an option is cut short")
    return count


def unpack(layout: struct.Struct, body: bytes) -> tuple[int, ...]:
    """Read a message's fixed fields."""
    if len(body) < layout.size:
        raise MalformedError("a message is cut short")
    return layout.unpack_from(body)


def to_units(seconds: float, unit: float) -> int:
    """A time as a 16-bit count of `unit`s, which saturates."""
    return min(max(round(seconds / unit), 0), 0xFFFF)
