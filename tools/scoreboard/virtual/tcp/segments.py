"""TCP segments as IPv4 packets of the true size, with the fields that a tunnel reads in their true places.

Sequence numbers and windows count segments, and timestamps are microseconds. There are no checksums.
"""

import struct
from typing import NamedTuple

from relayd.lab.ip_chain import FAR, NEAR, TCP, ip_header

SYN, ACK = 0x02, 0x10
HEADERS = 52  # bytes: IPv4, TCP and the timestamp option
MOST_BLOCKS = 3  # of SACK, which is all that fits beside timestamps
_IP_BYTES = 20
_TCP = struct.Struct(">HHIIBBH8xII")  # ports, numbers, the header's length, flags, window, timestamps
_BLOCK = struct.Struct(">II")
_ADDRESSES, _PORTS = (NEAR.packed, FAR.packed), (40_000, 5201)


class Segment(NamedTuple):
    flags: int
    number: int = 0
    length: int = 0  # bytes of data
    ack: int = 0  # the first segment that has not arrived
    blocks: tuple[tuple[int, int], ...] = ()  # each a first segment and the one after its last
    stamp: float = 0.0
    echo: float = 0.0
    window: int = 0  # segments that may be sent, from `ack` on


def encode(side: int, segment: Segment) -> bytes:
    flags, number, length, ack, blocks, stamp, echo, window = segment
    sack = bytes(4) + b"".join(_BLOCK.pack(*block) for block in blocks) if blocks else b""
    words = (_TCP.size + len(sack)) // 4
    stamps = round(stamp * 1e6), round(echo * 1e6)
    tcp = _TCP.pack(_PORTS[side], _PORTS[1 - side], number, ack, words << 4, flags, window, *stamps) + sack
    return ip_header(_ADDRESSES[side], _ADDRESSES[1 - side], TCP, len(tcp) + length) + tcp + bytes(length)


def decode(packet: bytes) -> Segment:
    _, _, number, ack, words, flags, window, stamp, echo = _TCP.unpack_from(packet, _IP_BYTES)
    data_at = _IP_BYTES + 4 * (words >> 4)
    blocks = tuple(_BLOCK.iter_unpack(packet[HEADERS + 4 : data_at]))
    return Segment(flags, number, len(packet) - data_at, ack, blocks, stamp / 1e6, echo / 1e6, window)
