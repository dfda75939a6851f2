"""The role that receives files, and nothing else."""

import logging
import random

from relayd.native.packets import Arrival
from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.settings import LinkSettings
from relayd.protocol.transfer.file_receiver import FileReceiver
from relayd.protocol.transfer.files import Begin
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.packets import LIVE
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

    def flush(self, now: float) -> None:
        self.file_receiver.stop(now)

    def _on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        if arrival.flags & LIVE:
            super()._on_arrival(peer, arrival, now)
            log.warning(
                "live traffic is arriving from %s, but this node receives files; `relayd exit` takes both",
                peer.name,
            )
        else:
            self.file_receiver.on_arrival(peer, arrival, now)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        self.file_receiver.on_note(peer, note, now)
