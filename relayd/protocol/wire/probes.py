"""Messages that carry nothing: the ping, the filler, and the probe of a link's MTU."""

import struct
from typing import NamedTuple

from relayd.protocol.wire.codec import unpack
from relayd.protocol.wire.packets import MARK, PROBE, PROBE_ACK
from relayd.protocol.wire.reports import Report

# A MARK for the first batch of flow 0, of size 1, which asks for a report.
PING_FLOW = 0
PING = bytes([MARK]) + bytes(9) + b"\1" + bytes(4)

# A report on no session. A node reads it and does nothing.
FILLER = Report(0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, []).encode()

_PROBE = struct.Struct(">BH")
_PROBE_ACK = struct.Struct(">BHH")


class Probe(NamedTuple):
    identity: int
    length: int  # of the whole message, which is padded with zeros

    def encode(self) -> bytes:
        return _PROBE.pack(PROBE, self.identity).ljust(self.length, b"\0")

    @classmethod
    def decode(cls, body: bytes) -> "Probe":
        return cls(unpack(_PROBE, body)[1], len(body))


class ProbeAck(NamedTuple):
    identity: int
    largest: int  # the size of the largest datagram with a probe of that identity to have arrived

    def encode(self) -> bytes:
        return _PROBE_ACK.pack(PROBE_ACK, *self)

    @classmethod
    def decode(cls, body: bytes) -> "ProbeAck":
        return cls(*unpack(_PROBE_ACK, body)[1:])
