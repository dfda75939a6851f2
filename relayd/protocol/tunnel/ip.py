"""What a tunnel reads in an IP packet: its addresses, and the flow that it belongs to."""

import zlib
from typing import NamedTuple

from relayd.native.engine import CLIENTS

# Flows are hashed to the odd clients. The first is for TCP's bare acknowledgements, which wait for nothing.
ACKNOWLEDGEMENTS, _FLOWS = 1, CLIENTS // 2 - 1

_TCP, _WITH_PORTS = 6, (6, 17, 33, 132, 136)  # UDP, DCCP, SCTP and UDP-Lite have them too
_ONLY_ACK, _ECN_FLAGS = 0x10, 0xC0  # of TCP's flags


class Header(NamedTuple):
    source: bytes
    destination: bytes
    client: int  # that stands for its flow

    @property
    def is_link_local(self) -> bool:
        """Such as the router solicitations that a new device sends. They mean nothing beyond it."""
        return len(self.source) == 16 and (
            self.destination[:2] == b"\xff\x02" or b"\xfe\x80" <= self.source[:2] <= b"\xfe\xbf"
        )


def read_header(packet: bytes) -> Header | None:
    """None if it is no IP packet."""
    version = packet[0] >> 4 if packet else 0
    if version == 4 and len(packet) >= 20:
        source, destination, protocol, start = packet[12:16], packet[16:20], packet[9], 4 * (packet[0] & 15)
        is_whole = not int.from_bytes(packet[6:8]) & 0x3FFF  # only a first fragment has the ports
    elif version == 6 and len(packet) >= 40:
        source, destination, protocol, start, is_whole = packet[8:24], packet[24:40], packet[6], 40, True
    else:
        return None
    ports = packet[start : start + 4] if is_whole and protocol in _WITH_PORTS else b""
    if ports and protocol == _TCP and len(packet) >= start + 20:
        has_data = len(packet) > start + 4 * (packet[start + 12] >> 4)
        if not has_data and packet[start + 13] & ~_ECN_FLAGS == _ONLY_ACK:
            return Header(source, destination, ACKNOWLEDGEMENTS)
    flow = zlib.crc32(source + destination + ports, protocol)
    return Header(source, destination, 3 + 2 * (flow % _FLOWS))


def is_ip(client: int) -> bool:
    return bool(client % 2)
