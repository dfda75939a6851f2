"""Turns one file or stream into records, a little at each step, leaving out what the receiver has."""

import hashlib
from collections.abc import Generator, Iterator
from typing import TypeAlias

from relayd.protocol.transfer.files import File, Hash
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.codec import Cursor
from relayd.protocol.wire.records import Entry, Record
from relayd.protocol.wire.replies import CHUNK, CHUNK_HASH, chunk_hash

# A record to send, or bytes that were read to no such end; None while a stream has nothing to give.
Step: TypeAlias = Record | int | None

_PIECE = 1 << 18  # bytes read at once: enough to make a system call cheap, and a third of a ms to hash
_STREAM_PIECE = 1 << 16  # a pipe's buffer. So many of a stream's first bytes tell it from others of its name


def hash_of(file: File, digest: Hash) -> Generator[Step, None, bytes]:
    for offset in range(0, file.size, _PIECE):
        digest.update(data := file.read(offset, min(_PIECE, file.size - offset)))
        yield len(data)
    return digest.digest()


def whole_file(entry: Entry, file: File, digest: Hash) -> Iterator[Record]:
    for offset in range(0, file.size or 1, _PIECE):
        digest.update(data := file.read(offset, min(_PIECE, file.size - offset)))
        yield Record(entry, offset, data, digest.digest() if offset + _PIECE >= file.size else b"")


def rest_of_file(entry: Entry, file: File, saved: Ranges, digest: bytes) -> Iterator[Record]:
    end = -1
    for start, end in saved.gaps(file.size):
        for offset in range(start, end, _PIECE):
            data = file.read(offset, min(_PIECE, end - offset))
            yield Record(entry, offset, data, digest if offset + len(data) == file.size else b"")
    if end != file.size:
        yield Record(entry, file.size, b"", digest)


class Stream:
    """It can be read only once. Its records have the same bounds however its bytes come."""

    def __init__(self, entry: Entry, file: File) -> None:
        self.entry, self.file = entry, file
        self._buffer, self._read_to = bytearray(), 0

    def identify(self) -> Iterator[None]:
        yield from self._fill(_STREAM_PIECE)
        mixed = hashlib.sha256(b"%d " % self.entry.stamp + self._buffer).digest()
        self.entry = self.entry._replace(stamp=int.from_bytes(mixed[:8], signed=True))

    def records(self, saved: bytes, digest: Hash) -> Iterator[Step]:
        """`saved` is the receiver's reply."""
        cursor, offset = Cursor(saved), 0
        saved_to = cursor.varint() if saved else 0
        while True:
            length = min(CHUNK, saved_to - offset) if offset < saved_to else _STREAM_PIECE
            yield from self._fill(length)
            data = bytes(self._buffer[:length])
            del self._buffer[:length]
            digest.update(data)
            if len(data) < length:
                yield Record(self.entry, offset, data, digest.digest())
                return
            has_it = offset < saved_to and cursor.take(CHUNK_HASH) == chunk_hash(data)
            yield length if has_it else Record(self.entry, offset, data)
            offset += length

    def _fill(self, length: int) -> Iterator[None]:
        while len(self._buffer) < length:
            try:
                data = self.file.read(self._read_to, length - len(self._buffer))
            except BlockingIOError:
                yield None
                continue
            if not data:
                return
            self._buffer += data
            self._read_to += len(data)
