"""A batch on its way out of a node."""

from typing import Any

from relayd.native.packets import Batch
from relayd.protocol.timing import Timing
from relayd.protocol.wire.options import Hop
from relayd.protocol.wire.packets import ACK_ELICITING, CLOSED
from relayd.protocol.wire.reports import batch_key

# Bytes: IPv6 and UDP, the envelope with its tag, and the packet's header and index, rounded up.
PACKET_HEADERS = 96


class OutgoingBatch:
    __slots__ = (
        "ack_eliciting", "ahead", "batch", "bytes_sent", "closed", "deadline", "departed", "ended", "issued",
        "plan_size", "queued", "rank_sent", "target", "thought_lost", "timing", "uncoded_queued",
    )  # fmt: skip

    def __init__(
        self,
        batch: Batch,
        timing: Timing,
        deadline: float,
        plan_size: int,
        target: int,
        ahead: tuple[Hop, ...] = (),
    ) -> None:
        self.batch = batch
        self.timing = timing
        self.deadline = deadline
        self.plan_size = plan_size  # the size of the flow's batches; this one may be smaller
        self.target = target  # the link's share of the delivery target, as a note carries it
        self.ahead = ahead  # the links after this one, as far as they are known
        self.thought_lost = False  # it has already been counted, at rank 0
        self.closed = False  # its first round has been decided
        self.ack_eliciting = False  # the next node is to report its rank, so that it can be topped up
        self.ended = False  # its first round has left the pacer
        self.issued = 0  # packets given to the link
        self.departed = 0  # those of them that have left the pacer, sent or dropped
        self.uncoded_queued = 0  # packets in the pacer that will leave uncoded
        self.queued: Any = None  # its latest entry in the pacer, while that waits
        self.rank_sent = self.bytes_sent = 0  # its rank and its bytes, when packets were last issued

    @property
    def packet_bytes(self) -> int:
        """Of one packet on the wire, to within 2% of a full one."""
        return self.batch.width + PACKET_HEADERS

    @property
    def flags(self) -> int:
        return (
            self.timing.flag | (CLOSED if self.closed else 0) | (ACK_ELICITING if self.ack_eliciting else 0)
        )

    @property
    def key(self) -> int:
        return batch_key(self.batch.flow, self.batch.number)
