"""The blocks of a bundle. Each holds records that name their own file, so it is of use without the others."""

import hashlib
import itertools
import zlib
from collections.abc import Iterator
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, shared_length, varints

DIGEST_BYTES = 32  # SHA-256
KEY_BYTES = 12
# Of a job: its files and folders, and the bytes and names in one path. Linux has the same limit on bytes.
MAX_ENTRIES, MAX_PATH_BYTES, MAX_DEPTH = 1_000_000, 4096, 256
MAX_RECORDS = 2048  # in a block, which bounds the time that either end spends on one

_CHECKSUM, _STAMP = 4, 8  # bytes
_KIND, _ASKS, _DIGEST, _MODE = 0x07, 0x08, 0x10, 0x20  # a record's first byte
_LONGEST_STREAM = 1 << 62  # bytes, so that no offset overflows
_LENGTH_BYTES = 4  # the most that the length of a record's data takes


class EntryKind(IntEnum):
    FILE = 1
    FOLDER = 3
    STREAM = 4  # its size is 0 here, and its last record's end is its true one
    LINK = 5  # a symbolic one. Its data is its target, which is never cut


# The kinds on the wire, each with the mode that an entry has unless its record gives one.
_KINDS = {kind.value: (kind, 0o644) for kind in EntryKind} | {
    2: (EntryKind.FILE, 0o755),
    EntryKind.FOLDER: (EntryKind.FOLDER, 0o755),
}
_CODES = {described: code for code, described in _KINDS.items()}


class Entry(NamedTuple):
    """One of a job's files, folders or links."""

    number: int
    path: bytes  # names joined by slashes
    size: int = 0
    stamp: int = 0  # its modification time in nanoseconds; for a stream, a hash of how it begins
    kind: EntryKind = EntryKind.FILE
    mode: int = 0o644  # its permission bits

    @property
    def is_lone_file(self) -> bool:
        """Whether it is a file that was named by itself."""
        return self.kind == EntryKind.FILE and b"/" not in self.path

    @property
    def key(self) -> bytes:
        """It names what a receiver has saved of this version of the file."""
        described = b"%d %d %d %s" % (self.kind == EntryKind.STREAM, self.size, self.stamp, self.path)
        return hashlib.sha256(described).digest()[:KEY_BYTES]


class Record(NamedTuple):
    """A piece of a file. Or, if it `asks`, the question of what the receiver has of it."""

    entry: Entry
    offset: int = 0
    data: bytes | memoryview = b""
    digest: bytes = b""  # of the whole file, with its last piece or with a question
    asks: bool = False

    @property
    def end(self) -> int:
        return self.offset + len(self.data)


class BlockWriter:
    def __init__(self, room: int) -> None:
        self.records: list[Record] = []
        self._parts: list[bytes | memoryview] = []
        self._room, self._path = room - _CHECKSUM, b""

    def add(self, record: Record) -> Record | None:
        """Returns what does not fit, if anything."""
        entry, offset, data, digest, asks = record
        shared = shared_length(self._path, entry.path)
        code = _CODES.get((entry.kind, entry.mode))
        head = (
            varints(entry.number, shared, len(entry.path) - shared) + entry.path[shared:]
            + varints(entry.size, offset) + entry.stamp.to_bytes(_STAMP, signed=True)
            + (b"" if code else varints(entry.mode))
        )  # fmt: skip
        room, rest = self._room - 1 - len(head) - _LENGTH_BYTES, None
        if len(data) + len(digest) > room:
            if room <= 0 or not data or entry.kind == EntryKind.LINK:
                return record
            view, digest = memoryview(data), b""
            data, rest = view[:room], record._replace(offset=offset + len(view[:room]), data=view[room:])
        if len(self.records) == MAX_RECORDS:
            return record
        flags = (code or entry.kind | _MODE) | _ASKS * asks | _DIGEST * bool(digest)
        head = bytes([flags]) + head + digest + varints(len(data))
        self._parts += head, data
        self._room, self._path = self._room - len(head) - len(data), entry.path
        self.records.append(Record(entry, offset, data, digest, asks))
        return rest

    def finish(self, with_checksum: bool) -> bytes:
        block = b"".join([bytes(_CHECKSUM), *self._parts])
        return _checksum_of(block) + block[_CHECKSUM:] if with_checksum else block


def _checksum_of(block: bytes | bytearray) -> bytes:
    """A block is padded with zeros to a whole number of symbols, so those at its end are left out."""
    return zlib.crc32(block[_CHECKSUM:].rstrip(b"\0")).to_bytes(_CHECKSUM)


def has_checksum(block: bytes | bytearray) -> bool:
    return block[:_CHECKSUM] == _checksum_of(block)


def read_block(block: bytes | bytearray, entries: int) -> list[Record]:
    """The job has so many entries. Raises MalformedError."""
    return list(_records_in(block, entries, False))


def read_start_of_block(start: bytes | bytearray, entries: int) -> list[Record]:
    """What can be used of a block whose rest never came."""
    records = []
    with suppress(MalformedError):
        for record in _records_in(start, entries, True):
            records.append(record)
    return records


def _records_in(block: bytes | bytearray, entries: int, cut_short: bool) -> Iterator[Record]:
    cursor, path = Cursor(block), b""
    cursor.take(_CHECKSUM)
    for count in itertools.count():
        if not (cursor.left and (flags := cursor.take(1)[0])):
            return
        number, shared = cursor.varint(), cursor.varint()
        path = path[:shared] + cursor.counted()
        size, offset = cursor.varint(), cursor.varint()
        stamp = int.from_bytes(cursor.take(_STAMP), signed=True)
        if flags > _KIND | _ASKS | _DIGEST | _MODE or flags & _KIND not in _KINDS:
            raise MalformedError("a record is of an unknown kind")
        kind, mode = _KINDS[flags & _KIND]
        mode = cursor.varint() & 0o777 if flags & _MODE else mode
        digest = bytes(cursor.take(DIGEST_BYTES)) if flags & _DIGEST else b""
        length = cursor.varint()
        if cut_short and length > cursor.left:
            length, digest = cursor.left, b""
        if kind == EntryKind.LINK and (length != size or size > MAX_PATH_BYTES or not digest):
            raise MalformedError("a link is not whole")
        if len(path) > MAX_PATH_BYTES or path.count(b"/") >= MAX_DEPTH:
            raise MalformedError("a path is too long or too deep")
        beyond = offset + length > (_LONGEST_STREAM if kind == EntryKind.STREAM else size)
        if beyond or number >= entries or count == MAX_RECORDS:
            raise MalformedError("a record is outside its file, its job or its block")
        entry = Entry(number, path, size, stamp, kind, mode)
        yield Record(entry, offset, cursor.take(length), digest, bool(flags & _ASKS))
