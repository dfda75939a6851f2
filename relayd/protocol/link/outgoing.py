"""A batch on its way out of a node."""

from relayd.native.packets import Batch


class OutgoingBatch:
    __slots__ = (
        "asking", "batch", "closed", "deadline", "fresh_until", "gone", "issued", "live", "rank_sent",
        "size", "target", "uncoded_queued",
    )  # fmt: skip

    def __init__(self, batch: Batch, live: bool, deadline: float, size: int, target: int) -> None:
        self.batch = batch
        self.live = live
        self.deadline = deadline  # of a live batch; a crowded link puts it off
        self.fresh_until = deadline  # for its uncoded packets, which get no such grace
        self.size = size  # of the flow's batches; this one may be sealed smaller
        self.target = target
        self.closed = False  # its first round has been decided
        self.asking = False  # the next node is to report its rank, so that it can be topped up
        self.issued = 0  # packets sent or waiting to be
        self.gone = 0  # those of them that have left, or were dropped
        self.uncoded_queued = 0
        self.rank_sent = 0  # its rank when packets were last issued

    @property
    def key(self) -> int:
        """Its name in a report."""
        return self.batch.flow << 24 | self.batch.number
