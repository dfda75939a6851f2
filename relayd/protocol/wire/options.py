"""The type-length-value options that may end a message. A node skips those that it does not know."""

from typing import NamedTuple

from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.packets import MAX_MTU, MIN_MTU

NO_LIMIT = MAX_MTU
_MTU, _UNFRAGMENTED, _REPLACES, _CREDITS = 1, 2, 3, 4
_CREDIT_BYTES = 8


class SizeLimits(NamedTuple):
    """Bytes of UDP payload, for one link or for the narrowest link of a path."""

    mtu: int = NO_LIMIT  # a larger datagram vanishes
    unfragmented: int = NO_LIMIT  # a larger one crosses in IP fragments

    def encode(self) -> bytes:
        sizes = zip((_MTU, _UNFRAGMENTED), self, strict=True)
        return b"".join([bytes([kind, 2]) + size.to_bytes(2) for kind, size in sizes if size < NO_LIMIT])


class Options(NamedTuple):
    unknown: int = 0  # how many were skipped
    limits: SizeLimits = SizeLimits()
    replaces: int | None = None  # the route of an earlier try at the same file, which has not failed
    # In a report: flows, each with the first batch number that there is no room for. Any other has no limit.
    credits: tuple[tuple[int, int], ...] | None = None

    def encode(self) -> bytes:
        replaces = b"" if self.replaces is None else bytes([_REPLACES, 4]) + self.replaces.to_bytes(4)
        credits = b""
        if self.credits is not None:
            credits = b"".join(
                [(flow << 24 | number).to_bytes(_CREDIT_BYTES) for flow, number in self.credits]
            )
            credits = bytes([_CREDITS, len(credits)]) + credits
        return self.limits.encode() + replaces + credits

    @classmethod
    def decode(cls, tail: bytes) -> "Options":
        if not tail:
            return NO_OPTIONS
        unknown, sizes, replaces, credits = 0, {_MTU: NO_LIMIT, _UNFRAGMENTED: NO_LIMIT}, None, None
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
            else:
                unknown += 1
        return cls(unknown, SizeLimits(*sizes.values()), replaces, credits)


NO_OPTIONS = Options()
