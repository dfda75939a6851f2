"""The blocks of a bundle that are not yet safe at the receiver, and the replies that come back, on any path.

Each path takes the next block when it has room. One that has nothing else to send takes a copy of another
path's block, so a slow or dead path never holds the job up.
"""

from dataclasses import dataclass, field
from typing import Protocol

from relayd.protocol.transfer.packer import Packer
from relayd.protocol.wire.records import BlockWriter, Record
from relayd.protocol.wire.replies import take_replies

_EARLY_PARTS = 64  # of replies, kept while one before them is missing


class Carrier(Protocol):
    is_silent: bool  # its path may be dead


@dataclass(eq=False)
class Parcel:
    records: list[Record]
    carriers: list[Carrier] = field(default_factory=list)


class Parcels:
    def __init__(self, packer: Packer, one_way: bool, paths: int) -> None:
        self.packer, self.paths = packer, paths
        self.received = 0  # bytes of replies
        self._one_way = one_way
        self._unsafe: dict[Parcel, None] = {}  # the oldest first
        self._replies, self._early = bytearray(), dict[int, bytes]()

    @property
    def answered(self) -> bool:
        """Whether the receiver has dealt with every block so far."""
        return not self._unsafe and self.received > 0

    @property
    def has_nothing_to_send(self) -> bool:
        return self.packer.is_starved and not self._unsafe

    def take(self, carrier: Carrier, room: int, most_room: int, now: float) -> tuple[Parcel, bytes] | None:
        others = [parcel for parcel in self._unsafe if carrier not in parcel.carriers]
        parcel = next((each for each in others if all(other.is_silent for other in each.carriers)), None)
        block = None if parcel else self.packer.take(room, now)
        if block:
            parcel = Parcel(block.records)
            if not self._one_way:
                self._unsafe[parcel] = None
        elif parcel is None and others and not (self.packer.busy or self.packer.waits_for_stream):
            parcel = min(
                reversed(others), key=lambda each: len(each.carriers)
            )  # the newest has most left to go
        if parcel is None:
            return None
        if block is None:
            block = BlockWriter(most_room)
            for record in parcel.records:
                block.add(record)
        parcel.carriers.append(carrier)
        return parcel, block.finish(with_checksum=self._one_way)

    def on_safe(self, parcel: Parcel) -> None:
        self._unsafe.pop(parcel, None)

    def on_replies(self, offset: int, part: bytes) -> None:
        """Raises MalformedError."""
        if offset <= self.received or len(self._early) < _EARLY_PARTS:
            self._early[offset] = max(part, self._early.get(offset, b""), key=len)
        while self._early and (first := min(self._early)) <= self.received:
            part = self._early.pop(first)[self.received - first :]
            self._replies += part
            self.received += len(part)
        for reply in take_replies(self._replies):
            self.packer.on_reply(reply)

    def give_back(self) -> None:
        """The receiver has gone, and another is to get what it may not have saved."""
        while self._unsafe:
            self.packer.give_back(self._unsafe.popitem()[0].records)
