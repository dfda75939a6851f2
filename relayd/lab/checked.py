"""A simulated file of any size: it is made and checked as it goes, and takes no memory."""

import hashlib
import random

from relayd.lab.chains import FileChain
from relayd.lab.memory_disk import MemoryUpload
from relayd.protocol.transfer.files import File, Outcome
from relayd.protocol.transfer.receiver import Receiver
from relayd.protocol.wire.records import Entry, Record

_PATTERN_BYTES = 1_000_003  # a prime, so that no two blocks of a file are alike


class _Pattern:
    """A file of any size that takes no memory: seeded bytes, repeated."""

    def __init__(self, seed: int) -> None:
        self._bytes = random.Random(seed).randbytes(_PATTERN_BYTES)

    def read(self, offset: int, length: int) -> bytes:
        start = offset % _PATTERN_BYTES
        head = self._bytes[start : start + length]
        whole, rest = divmod(length - len(head), _PATTERN_BYTES)
        return head + self._bytes * whole + self._bytes[:rest]


class _CheckedUpload(MemoryUpload):
    """Compares a file with what was sent as it arrives, and keeps none of it."""

    def __init__(self, sent: File) -> None:
        super().__init__({})
        self._sent = sent

    def keep(self, piece: Record) -> bool:
        return bytes(piece.data) == self._sent.read(piece.offset, len(piece.data))

    def store(self, entry: Entry, digest: bytes) -> bool:
        whole = hashlib.sha256()
        for offset in range(0, entry.size, _PATTERN_BYTES):
            whole.update(self._sent.read(offset, min(_PATTERN_BYTES, entry.size - offset)))
        return (entry.size, whole.digest()) == (self._sent.size, digest)


class CheckedChain(FileChain):
    file: File

    def new_receiver(self) -> Receiver:
        return Receiver(self.network.rng(), self.settings, lambda *_: _CheckedUpload(self.file))

    def carry(self, size: int, seed: int, seconds: float) -> Outcome | None:
        self.file = File(b"file", size, _Pattern(seed).read)
        self.start_file(self.file)
        return self.finish(seconds)
