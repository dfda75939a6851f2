"""The role that receives files, and nothing else."""

import logging
import random

from relayd.protocol.node import Node
from relayd.protocol.segment import Segment
from relayd.protocol.settings import LinkSettings
from relayd.protocol.transfer.file_receiver import FileReceiver
from relayd.protocol.transfer.files import Begin
from relayd.protocol.wire.messages import RouteKind
from relayd.protocol.wire.traces import Role

log = logging.getLogger(__name__)


class Receiver(Node):
    _role = Role.RECEIVE

    def __init__(self, rng: random.Random, link: LinkSettings, begin: Begin | None) -> None:
        super().__init__(rng, link, [])
        self.file_receiver = FileReceiver(self.context, self.files, begin)

    @property
    def flow_count(self) -> int:
        return self.file_receiver.job_count

    @property
    def bytes_arrived(self) -> int:
        return sum(each.bytes_arrived for each in self.file_receiver.transfers.values())

    def flush(self, now: float) -> None:
        self.file_receiver.stop(now)
        super().flush(now)

    def _accept(self, segment: Segment, now: float) -> bool:
        if segment.opening.kind is RouteKind.FILE:
            segment.owner = self.file_receiver
        elif segment.opening.kind is not RouteKind.TRACE:
            text = "live traffic is arriving from %s, but this node receives files; `relayd exit` takes both"
            log.warning(text, segment.peer())
        return super()._accept(segment, now)
