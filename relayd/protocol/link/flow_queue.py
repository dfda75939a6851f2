"""One flow's packets while they wait for the pacer.

The queue holds counts, not packets. A packet is recoded when it leaves, from all the rank there is by then.
"""

from collections import deque
from dataclasses import dataclass

from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.timing import Timing
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.packets import NUMBERS


@dataclass(slots=True)
class Entry:
    out: OutgoingBatch
    count: int  # 0 for a mark
    end: bool
    cost: int  # bytes for each packet
    expires: float


class FlowQueue:
    """Urgent entries overtake the rest: a live flow's uncoded packets, and an elastic flow's repair.

    Under overload only uncoded live packets are of use, since no batch will be whole. An elastic flow may
    have seconds of new batches waiting, and needs no credit to repair those that it has begun.
    """

    def __init__(self, timing: Timing) -> None:
        self.timing = timing
        self.urgent: deque[Entry] = deque()
        self.other: deque[Entry] = deque()
        self.packets = self.bytes = 0
        self._in_round = False  # some of a first round has left, and not its end

    def __len__(self) -> int:
        return len(self.urgent) + len(self.other)

    def push(self, entry: Entry, urgent: bool) -> None:
        (self.urgent if urgent else self.other).append(entry)
        self.packets += entry.count
        self.bytes += entry.count * entry.cost

    def extend(self, entry: Entry, count: int, end: bool) -> None:
        entry.count += count
        entry.end |= end
        self.packets += count
        self.bytes += count * entry.cost

    def head(self, limit: int | None, newest: OutgoingBatch | None) -> Entry | None:
        """What leaves next, if the next node takes batches with numbers below `limit`.

        Batches that were lost on an earlier link take no room, so what counts is the `newest` that was begun.
        """
        if self.urgent:
            return self.urgent[0]
        entry = self.other[0]
        # Batches that are interleaved go on together, since the next node would close them in a pause.
        if limit is None or newest is None or self._in_round or entry.out.departed:
            return entry
        return entry if difference(newest.batch.number + 1, limit, NUMBERS) < 0 else None

    def take(self, queue: deque[Entry], count: int) -> None:
        """So many packets of the queue's first entry leave, sent or dropped."""
        entry = queue[0]
        entry.count -= count
        self.packets -= count
        self.bytes -= count * entry.cost
        if not entry.count:
            queue.popleft()
            if entry.out.queued is entry:
                entry.out.queued = None
            entry.out.ended |= entry.end
        if queue is self.other:
            self._in_round = bool(entry.count) or not entry.end
