"""What reports say of a link, as running totals, and the rates and losses between any two of them."""

import math
from typing import NamedTuple


class Reading(NamedTuple):
    """A link up to the newest packet that a report names. Bytes include IP and UDP headers."""

    sent_at: float
    sent_packets: int
    sent_bytes: int
    unused: float  # seconds in all, by then, for which the pacer had room and nothing to send
    arrived_at: float  # on the next node's clock
    arrived_packets: int
    arrived_bytes: int
    runs: int  # of losses. The next node counts them once reordering is ruled out, so they lag
    lossy_reports: int  # that counted fewer new arrivals than new numbers. Each is at least one run
    overflows: int  # packets dropped at the next node's socket
    queue: float  # seconds for which that packet waited on the link


class Losses(NamedTuple):
    packets: float
    lost: float
    runs: float

    @property
    def share(self) -> float:
        return self.lost / self.packets if self.packets else 0.0

    @property
    def spread(self) -> float:
        """The variance for each packet, of a Markov chain with these counts. A long fade is one event."""
        lost, arrived = self.lost + 0.5, self.packets - self.lost + 0.5  # so that no count means certainty
        runs = max(self.runs, 0.5)
        return max(2 / (runs / lost + runs / arrived) - 1, 1) * lost * arrived / (lost + arrived) ** 2

    def deviation_from(self, other: "Losses") -> float:
        """The standard deviation of the difference between the two shares, if one process made both."""
        spread = max(self.spread, self.plus(other).spread)
        return math.sqrt(spread * (1 / self.packets + 1 / other.packets))

    def deviations_above(self, other: "Losses") -> float:
        return (self.share - other.share) / self.deviation_from(other)

    def scaled_to(self, packets: float) -> "Losses":
        """The same loss process, with the weight of at most so many packets."""
        factor = min(packets / self.packets, 1)
        return Losses(self.packets * factor, self.lost * factor, self.runs * factor)

    def plus(self, other: "Losses") -> "Losses":
        return Losses(self.packets + other.packets, self.lost + other.lost, self.runs + other.runs)


class Span(NamedTuple):
    """The packets sent after one reading's, up to and including another's."""

    first: Reading
    last: Reading

    @property
    def packets(self) -> int:
        return self.last.sent_packets - self.first.sent_packets

    @property
    def sending_time(self) -> float:
        return self.last.sent_at - self.first.sent_at

    @property
    def seconds(self) -> float:
        """The time to send them or for them to arrive, whichever is longer, as in BBR's rate samples."""
        return max(self.sending_time, self.last.arrived_at - self.first.arrived_at, 1e-6)

    @property
    def sent_bytes(self) -> int:
        return self.last.sent_bytes - self.first.sent_bytes

    @property
    def service_rate(self) -> float:
        """Bytes a second that the link has taken. A packet that is lost at random has had its airtime."""
        return self.sent_bytes / self.seconds

    @property
    def busy_rate(self) -> float:
        """The same for a link that was never idle, which may be working off a queue faster than we send."""
        return self.sent_bytes / max(
            self.last.arrived_at - self.first.arrived_at, self.sending_time / 2, 1e-6
        )

    @property
    def delivery_rate(self) -> float:
        return (self.last.arrived_bytes - self.first.arrived_bytes) / self.seconds

    @property
    def duty(self) -> float:
        """The share of the time for which the pacer was sending."""
        unused = self.last.unused - self.first.unused
        return max(1 - unused / self.sending_time, 0.01) if self.sending_time > 0 else 1.0

    @property
    def app_limited(self) -> bool:
        """Whether the pacer had nothing to send for over a tenth of the time."""
        return self.duty < 0.9

    @property
    def losses(self) -> Losses:
        lost = self.packets - (self.last.arrived_packets - self.first.arrived_packets)
        runs = max(self.last.runs - self.first.runs, self.last.lossy_reports - self.first.lossy_reports)
        return Losses(self.packets, min(max(lost, 0), self.packets), runs)
