"""The note that the two ends of a tunnel exchange. An entry repeats it, and the exit answers each.

The exit can ask for one in between, to learn whether the entry is still there.
"""

import struct
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, unpack
from relayd.protocol.wire.limits import MAX_ADDRESSES

COUNTS = 1 << 32  # where `lost` wraps
_HELLO = struct.Struct(">II???BH")


class Hello(NamedTuple):
    origin: int  # from an exit: random for each start of its numbering of this tunnel's datagrams
    lost: int  # datagrams towards this end, in all
    carries_ip: bool = False
    is_refused: bool = False  # from an exit: some address of the entry's is another's
    asks: bool = False  # from an exit: it wants a hello now
    gap: int = 0  # from an entry: the most whole seconds until its next
    rtt: int = 0  # from an entry: its slowest path's round trip in milliseconds, or 0 if that is not known
    addresses: tuple[bytes, ...] = ()  # from an entry: those of its device

    def encode(self) -> bytes:
        head = _HELLO.pack(self.origin, self.lost % COUNTS, *self[2:-2], min(self.rtt, 0xFFFF))
        return head + b"".join([bytes([len(each)]) + each for each in self.addresses])

    @classmethod
    def decode(cls, content: bytes) -> "Hello":
        origin, lost, carries_ip, is_refused, asks, gap, rtt = unpack(_HELLO, content)
        cursor, addresses = Cursor(content[_HELLO.size :]), list[bytes]()
        while cursor.left:
            addresses.append(bytes(cursor.counted()))
        if len(addresses) > MAX_ADDRESSES or any(len(each) not in (4, 16) for each in addresses):
            raise MalformedError("a tunnel has an impossible address")
        return cls(origin, lost, bool(carries_ip), bool(is_refused), bool(asks), gap, rtt, tuple(addresses))
