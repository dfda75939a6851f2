"""The types of message, and the fields of DATA and MARK, which `relayd.native.packets` reads and writes."""

import math

from relayd.protocol.wire.envelope import KEYED_OVERHEAD

DATA, MARK, REPORT, NOTE, PROBE, PROBE_ACK = range(1, 7)  # a message's first byte

# Flags of DATA and MARK. They are plain integers because they are tested for every batch.
FIELD_MASK = 0x03
LIVE = 0x08  # the batch has a deadline
CLOSED = 0x10  # the sender has closed the batch, and this packet is part of a round
END = 0x20  # the last packet of a round
ACK_ELICITING = 0x40  # report this batch's rank: the sender will top it up
OPTIONS = 0x80

FIELDS = (256, 16, 2)  # by their code on the wire
MAX_BATCH_SIZE = 128
MIN_MTU, MAX_MTU = 512, 9000  # an offer with the longest file name fits the least
NUMBERS = 1 << 24  # batch numbers wrap here
START_STEP = 1 << 14  # a flow's first batch number is a multiple of this

_HEADER_BYTES = 15
TTL_STEP = 1 / 16  # of a time to live, at most: the step to the next that a packet can state
_TTL_UNITS = 8000  # in a second


def payload_size(mtu: int, batch_size: int, field: int) -> int:
    """The longest symbol whose coded packets fit `mtu` on every link, since any later one may have a key."""
    bits = (field - 1).bit_length()
    return mtu - KEYED_OVERHEAD - _HEADER_BYTES - -(-batch_size * bits // 8)


def route_of(flow: int) -> int:
    """A flow is its route followed by an 8-bit epoch."""
    return flow >> 8


def whole_ttl(seconds: float) -> float:
    """Round down to a time to live that a packet can state, so that no node gains time by rounding."""
    units = max(seconds, 0) * _TTL_UNITS + 1e-3
    step = math.ldexp(1, max(math.frexp(units)[1] - 5, 0))
    return units // step * step / _TTL_UNITS
