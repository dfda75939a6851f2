"""What the next node has of one live batch, and what is still on its way there."""

from collections.abc import Sequence

from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.wire.packets import MAX_BATCH_SIZE

EXACT = range(MAX_BATCH_SIZE + 1)  # recoding numbers that send what is missing and no more


class Flights:
    __slots__ = ("_flights", "_highest", "_out", "_reported", "confirmed")

    def __init__(self, out: OutgoingBatch) -> None:
        self.confirmed = 0  # the rank last reported
        self._out, self._highest = out, -1
        self._reported = 0  # packets that had arrived or been lost by that report
        # Of each burst: its last sequence number, its packets, the rank that they had, and when they left.
        self._flights: list[tuple[int, int, int, float]] = []

    @property
    def unreported(self) -> int:
        return self._out.issued - self._reported

    @property
    def overtaken(self) -> int:
        """Those of them that may be in the rank reported, on a link that reorders."""
        return sum(
            min(max(self._highest - last + packets, 0), packets) for last, packets, _, _ in self._flights
        )

    def on_sent(self, packets: int, sequence: int, now: float) -> None:
        if sequence < 0:  # dropped
            self._reported += packets
        elif packets:
            self._flights.append((sequence, packets, self._out.batch.rank, now))

    def on_report(self, rank: int, settled: int, highest: int) -> None:
        self.confirmed, self._highest, flights = rank, highest, self._flights
        while flights and flights[0][0] - flights[0][1] < settled:
            last, packets, had, at = flights.pop(0)
            left = max(last - settled, 0)
            self._reported += packets - left
            if left:
                flights.insert(0, (last, left, had, at))

    def sent_before(self, when: float) -> bool:
        """Whether any packet that is on its way left by then."""
        return bool(self._flights) and self._flights[0][3] <= when

    def all_settled(self, settled: int) -> bool:
        return self._out.departed == self._out.issued and all(last <= settled for last, *_ in self._flights)

    def forget_numbers(self) -> None:
        """A new session has begun, whose reports settle all that went before."""
        self._highest = -1
        self._flights = [(-1, packets, had, at) for _, packets, had, at in self._flights]

    def needed(self, numbers: Sequence[int], doubted: int = 0) -> int:
        """The packets to add, so that the rank lacking has its `numbers`. So many are taken to be lost.

        A packet cannot carry rank that came after it left, so each later part of the batch is checked too.
        """
        rank, unreported = self._out.batch.rank, self.unreported
        needed = numbers[max(rank - self.confirmed, 0)] - max(unreported - doubted, 0)
        for _, packets, had, _ in self._flights:
            unreported -= packets
            needed = max(needed, numbers[rank - max(had, min(self.confirmed, rank))] - unreported)
        return max(needed, 0)
