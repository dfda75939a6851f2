"""A simulated file of any size: it is made and checked as it goes, and takes no memory."""

import hashlib
import random

from relayd.lab.chains import FileChain
from relayd.protocol.transfer.files import File, Outcome
from relayd.protocol.transfer.receiver import Receiver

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


class _CheckedUpload:
    """Compares a file with what was sent as it arrives, and keeps none of it."""

    def __init__(self, sent: File) -> None:
        self.written = 0
        self.outcome: Outcome | None = None
        self._sent, self._digest, self._same = sent, hashlib.sha256(), True

    def append(self, data: memoryview) -> None:
        self._same &= bytes(data) == self._sent.read(self.written, len(data))
        self._digest.update(data)
        self.written += len(data)

    def finish(self, digest: bytes) -> None:
        ok = self._same and (self.written, self._digest.digest()) == (self._sent.size, digest)
        self.outcome = Outcome(ok, "file" if ok else "it differs from what was sent")

    def abort(self) -> None:
        """There is nothing to remove."""


class CheckedChain(FileChain):
    file: File

    def new_receiver(self) -> Receiver:
        return Receiver(self.network.rng(), self.settings, lambda *_: _CheckedUpload(self.file))

    def carry(self, size: int, seed: int, seconds: float) -> Outcome | None:
        self.file = File(b"file", size, _Pattern(seed).read)
        self.start_file(self.file)
        return self.finish(seconds)
