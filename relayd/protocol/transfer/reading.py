"""Turns one file or stream into records, a little at each step, leaving out what the receiver has."""

import errno
import hashlib
import math
import zlib
from collections.abc import Callable, Generator, Iterator
from typing import TypeAlias

from relayd.protocol.transfer.files import CHANGED, File, Hash
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.codec import Cursor
from relayd.protocol.wire.records import Entry, Record
from relayd.protocol.wire.replies import CHUNK, CHUNK_HASH, chunk_hash

# A record to send, or bytes that were read to no such end; None while a stream has nothing to give.
Step: TypeAlias = Record | int | None

PIECE = 1 << 18  # bytes read at once: enough to make a system call cheap, and a third of a ms to hash
_STREAM_PIECE = 1 << 16  # a pipe's buffer. So many of a stream's first bytes tell it from others of its name
# Seconds for which a pipe's bytes wait for the rest of their piece. Where the receiver may have them already
# they wait longer, since only a whole chunk can be compared.
_PIECE_WAIT, _CHUNK_WAIT = 2.0, 20.0


def checksum_of(file: File, digest: Hash | None = None) -> Generator[Step, None, int]:
    """Its CRC-32. The same reading feeds `digest`."""
    checksum = 0
    for offset in range(0, file.size, PIECE):
        checksum = zlib.crc32(data := file.read(offset, min(PIECE, file.size - offset)), checksum)
        if digest:
            digest.update(data)
        yield len(data)
    return checksum


def whole_file(entry: Entry, file: File, digest: Hash, piece: int) -> Iterator[Record]:
    for offset in range(0, file.size or 1, piece):
        digest.update(data := file.read(offset, min(piece, file.size - offset)))
        yield Record(entry, offset, data, digest.digest() if offset + piece >= file.size else b"")


def rest_of_file(entry: Entry, file: File, saved: Ranges, digest: bytes) -> Iterator[Record]:
    end = -1
    for start, end in saved.gaps(file.size):
        for offset in range(start, end, PIECE):
            data = file.read(offset, min(PIECE, end - offset))
            yield Record(entry, offset, data, digest if offset + len(data) == file.size else b"")
    if end != file.size:
        yield Record(entry, file.size, b"", digest)


def confirmed(records: Iterator[Record], file: File, checksum: int | None) -> Iterator[Step]:
    """Hold back the record with the file's hash until a second reading gives the same. Raises OSError.

    A write through mmap need not change a file's times, so only its bytes can show that it held still. If
    two readings agree, the file had just those contents at the moment between them. The link is idle during
    the second, so they are compared by CRC-32, which is several times as quick as the hash. `checksum` is
    that of the first reading, unless the records are that reading.
    """
    passed = 0
    for record in records:
        passed = zlib.crc32(record.data, passed) if checksum is None else checksum
        if record.digest and (yield from checksum_of(file)) != passed:
            raise OSError(errno.EIO, CHANGED)
        yield record


class Stream:
    """It can be read only once. Unless it pauses, its records have the same bounds however its bytes come."""

    def __init__(self, entry: Entry, file: File, clock: Callable[[], float]) -> None:
        self.entry, self.file = entry, file
        self._clock, self._waiting_since = clock, math.inf
        self._buffer, self._read_to, self._has_ended = bytearray(), 0, False

    def identify(self) -> Iterator[None]:
        yield from self._fill(_STREAM_PIECE, _PIECE_WAIT)
        mixed = hashlib.sha256(b"%d " % self.entry.stamp + self._buffer).digest()
        self.entry = self.entry._replace(stamp=int.from_bytes(mixed[:8], signed=True))

    def records(self, saved: bytes, digest: Hash) -> Iterator[Step]:
        """`saved` is the receiver's reply."""
        cursor, offset = Cursor(saved), 0
        saved_to = cursor.varint() if saved else 0
        while True:
            compares = offset < saved_to and not offset % CHUNK
            length = min(CHUNK, saved_to - offset) if compares else _STREAM_PIECE
            length = min(length, -offset % CHUNK or CHUNK) if offset < saved_to else length
            yield from self._fill(length, _CHUNK_WAIT if compares else _PIECE_WAIT)
            data, self._waiting_since = bytes(self._buffer[:length]), math.inf
            del self._buffer[:length]
            digest.update(data)
            if self._has_ended and len(data) < length:
                yield Record(self.entry, offset, data, digest.digest())
                return
            has_it = compares and cursor.take(CHUNK_HASH) == chunk_hash(data)
            yield len(data) if has_it else Record(self.entry, offset, data)
            offset += len(data)

    def _fill(self, length: int, patience: float) -> Iterator[None]:
        """Until the buffer has so many bytes, the stream ends, or some have waited for so many seconds."""
        while len(self._buffer) < length and not self._has_ended:
            try:
                data = self.file.read(self._read_to, length - len(self._buffer))
            except BlockingIOError:
                if self._buffer:
                    self._waiting_since = min(self._waiting_since, self._clock())
                if self._clock() - self._waiting_since >= patience:
                    return
                yield None
                continue
            self._buffer += data
            self._read_to, self._has_ended = self._read_to + len(data), not data
