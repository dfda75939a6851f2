"""The REPORT message: what a node has received from its neighbour."""

import struct
from typing import NamedTuple

from relayd.protocol.wire.codec import MalformedError, to_units, unpack
from relayd.protocol.wire.options import NO_OPTIONS, Options
from relayd.protocol.wire.packets import REPORT

ENOUGH = 255  # in place of a rank: send no more of this batch
CLOCK_UNIT = 32e-6  # seconds
RANK_REPEATS = 3  # reports that carry each rank, so that losing one or two costs nothing
RANKS_PER_REPORT = 32  # at most; more go in further reports
REPORTS_PER_ROUND = 4  # in the time that the packets of an elastic flow state

_REPORT = struct.Struct(">BIIIHHIIIIHHB")
_RANK_BYTES = 9


def batch_key(flow: int, number: int) -> int:
    """The name of a batch in a report."""
    return flow << 24 | number


class Report(NamedTuple):
    """What has arrived on a link. Every count is cumulative, so a lost report costs little."""

    session: int  # the low 32 bits of the session reported on
    highest: int
    arrived: int  # when it did, in CLOCK_UNITs on any steady clock
    held: float  # seconds since then
    settled: int  # no packet up to this number is still expected
    total: int
    lost: int
    bursts: int
    octets: int  # these two count all that has arrived, settled or not
    packets: int
    overflows: int
    ranks: list[tuple[int, int]]  # a `batch_key`, and that batch's rank
    options: Options = NO_OPTIONS

    def encode(self) -> bytes:
        counts = (count & 0xFFFFFFFF for count in (self.total, self.lost, self.bursts, self.octets))
        head = _REPORT.pack(
            REPORT, self.session, self.highest, self.arrived & 0xFFFFFFFF, to_units(self.held, CLOCK_UNIT),
            min(self.highest - self.settled, 0xFFFF), *counts, self.packets & 0xFFFF,
            self.overflows & 0xFFFF, len(self.ranks),
        )  # fmt: skip
        ranks = b"".join([(key << 8 | rank).to_bytes(_RANK_BYTES) for key, rank in self.ranks])
        return head + ranks + self.options.encode()

    @classmethod
    def decode(cls, body: bytes) -> "Report":
        _, session, highest, arrived, held, lag, *counts, count = unpack(_REPORT, body)
        total, lost, bursts, received, packets, overflows = counts
        end = _REPORT.size + count * _RANK_BYTES
        if end > len(body):
            raise MalformedError("a report is cut short")
        ranks = [
            (int.from_bytes(body[at : at + 8]), body[at + 8]) for at in range(_REPORT.size, end, _RANK_BYTES)
        ]
        return cls(
            session, highest, arrived, held * CLOCK_UNIT, highest - lag, total, lost, bursts, received,
            packets, overflows, ranks, Options.decode(body[end:]),
        )  # fmt: skip
