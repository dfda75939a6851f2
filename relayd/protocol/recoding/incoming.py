"""A batch on its way into a node, and what a collector asks of the part that takes it."""

import math
from typing import Protocol

from relayd.native.packets import Batch, Lane, Run
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.timing import LIVE_TIMING, Timing
from relayd.protocol.wire.packets import TTL_STEP

_MOST_PUT_OFF = 2 * TTL_STEP  # of a batch's lifetime; a longer delay is a queue's, which gives no more time


class IncomingBatch:
    __slots__ = (
        "batch", "closed", "closed_upstream", "coded_taken", "counted", "deadline", "finished", "flags",
        "latest_deadline", "lifetime", "number", "out", "rank", "rows_taken", "silence_before",
        "top_up_expected", "watched",
    )  # fmt: skip

    def __init__(self, number: int, deadline: float, silence_before: float) -> None:
        self.number = number  # unwrapped
        self.deadline = deadline
        self.lifetime = 0.0  # of a live batch: the time to live that it came with
        self.latest_deadline = math.inf
        self.silence_before = silence_before  # the flow's pauses in all, when it was opened
        self.batch: Batch | None = None  # None before its first packet, and again once it is whole
        self.rank = self.flags = 0  # the latter are its latest packets'
        self.closed = self.counted = False
        self.closed_upstream = False  # its sender has closed it, so its size is final
        self.top_up_expected = False
        self.finished = False  # its sender has ended a round, and asked for no report
        self.watched = False  # it is live, and its sender wants its rank in every report
        self.out: OutgoingBatch | None = None  # at a relay: the same batch, on its way out
        self.rows_taken = self.coded_taken = 0  # at a sink: how many its decoder has had, and the coded ones

    def set_deadline(self, timing: Timing, ttl: float, now: float) -> None:
        """A live packet's time to live was rounded down, so a later one may put the deadline off a little."""
        deadline = timing.deadline(ttl, now)
        if timing is not LIVE_TIMING:
            self.deadline = deadline
        elif self.batch is None:
            self.deadline, self.lifetime, self.latest_deadline = deadline, ttl, deadline + _MOST_PUT_OFF * ttl
        elif ttl and deadline > self.deadline:
            self.deadline = min(deadline, self.latest_deadline)
            if self.out:
                self.out.deadline = self.deadline


class Consumer(Protocol):
    """Where a collector's batches go. `largest` is the size of the flow's largest batch so far."""

    def waits_for_top_up(self, incoming: IncomingBatch, expected: bool, now: float) -> bool:
        """Whether the batch should stay open after its first round. Its sender may have announced more."""

    def on_rank(self, incoming: IncomingBatch, batch: Batch, largest: int, now: float) -> None: ...
    def on_close(self, incoming: IncomingBatch, largest: int, now: float) -> None: ...

    def direct(self, lane: Lane, incoming: IncomingBatch, seconds: float, now: float) -> bool:
        """Say where a lane's packets go, or refuse it. The rest of the batch may take so many seconds."""

    def roll(self, lane: Lane, now: float) -> bool:
        """Let a lane close batches and begin later ones, and set until when; or refuse."""

    def on_run(self, incoming: IncomingBatch, run: Run, largest: int, now: float) -> None:
        """In place of `on_rank`, for what that lane has taken."""
