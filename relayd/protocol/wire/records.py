"""The blocks of a bundle. Each holds records that name their own file, so it is of use without the others.

A block may end with a *trailer*, which has the modes of its records and of the folders that they are in.
"""

import hashlib
import itertools
import struct
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from enum import IntEnum
from typing import NamedTuple

from relayd.protocol.wire.codec import Cursor, MalformedError, shared_length, varints

DIGEST_BYTES = 32  # SHA-256
KEY_BYTES = 12
# Of a job: its files and folders, and the bytes and names in one path. Linux has the same limit on bytes.
MAX_ENTRIES, MAX_PATH_BYTES, MAX_DEPTH = 1_000_000, 4096, 256
MAX_RECORDS = 2048  # in a block, which bounds the time that either end spends on one
_MOST_MODES = 2 * MAX_RECORDS + MAX_DEPTH  # in a trailer: enough for any run of a tree's files and folders
TRAILER_SYMBOLS = 2  # at most. They hold the modes of the deepest path, even with the smallest symbols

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
    def usual_mode(self) -> int:
        """The nearest that a record's kind can stand for."""
        is_executable = self.kind == EntryKind.FILE and self.mode & 0o100
        return 0o755 if is_executable or self.kind == EntryKind.FOLDER else 0o644

    @property
    def is_private_folder(self) -> bool:
        """Whether it shuts out anyone whom the usual mode lets in."""
        return self.kind == EntryKind.FOLDER and bool(self.usual_mode & ~self.mode & 0o077)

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
        _, offset, data, digest, asks = record
        entry = self._as_written(record.entry)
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
        self.records.append(Record(record.entry, offset, data, digest, asks))
        return rest

    def finish(self, with_checksum: bool) -> bytes:
        block = b"".join([bytes(_CHECKSUM), *self._parts])
        return _checksum_of(block) + block[_CHECKSUM:] if with_checksum else block

    def _as_written(self, entry: Entry) -> Entry:
        return entry


def trailer_of(records: list[Record], folder_modes: Mapping[bytes, int]) -> bytes | None:
    """Empty if every mode is the usual one, and None if there are too many for a trailer."""
    folders = [folder_modes.get(each.path, each.mode) for each in _folders_of(records)]
    if set(folders) <= {0o755} and all(entry.mode == entry.usual_mode for entry, *_ in records):
        return b""
    modes = [entry.mode for entry, *_ in records] + folders
    # The zero ends the records, even if they fill their last symbol.
    return (
        b"\0" + zlib.compress(struct.pack(f">{len(modes)}H", *modes)) if len(modes) <= _MOST_MODES else None
    )


def _folders_of(records: Iterable[Record]) -> Iterator[Entry]:
    """Those that the records are in, each once, and with the number of the first entry in it."""
    seen = set[bytes]()
    for entry, *_ in records:
        path = entry.path
        while b"/" in path and (path := path.rpartition(b"/")[0]) not in seen:
            seen.add(path)
            yield Entry(entry.number, path, kind=EntryKind.FOLDER, mode=0o755)


def _checksum_of(block: bytes | bytearray) -> bytes:
    """A block is padded with zeros to a whole number of symbols, so those at its end are left out."""
    return zlib.crc32(block[_CHECKSUM:].rstrip(b"\0")).to_bytes(_CHECKSUM)


def has_checksum(block: bytes | bytearray) -> bool:
    """Whether its records have theirs, and a trailer its own."""
    cursor = Cursor(block)
    try:
        count = sum(1 for _ in _records_in(cursor, MAX_ENTRIES, False))
        _modes_in(block[cursor.at :], count)
    except MalformedError:
        return False
    return block[:_CHECKSUM] == _checksum_of(block[: cursor.at])


def read_block(block: bytes | bytearray, entries: int) -> list[Record]:
    """The job has so many entries. Raises MalformedError.

    With a trailer, a question about each private folder comes first, so that none is added to while open.
    """
    records = list(_records_in(cursor := Cursor(block), entries, False))
    if not (modes := _modes_in(block[cursor.at :], len(records))):
        return records
    entries_and_folders = itertools.chain((record.entry for record in records), _folders_of(records))
    given = [entry._replace(mode=mode) for mode, entry in zip(modes, entries_and_folders, strict=False)]
    questions = [Record(folder, asks=True) for folder in given[len(records) :] if folder.is_private_folder]
    return questions + [record._replace(entry=entry) for record, entry in zip(records, given, strict=False)]


def read_start_of_block(start: bytes | bytearray, entries: int) -> list[Record]:
    """What can be used of a block whose rest never came."""
    if any(start[:_CHECKSUM]):  # it went one way, so its modes may have been in a trailer
        return []
    records = []
    with suppress(MalformedError):
        for record in _records_in(Cursor(start), entries, True):
            records.append(record)
    return records


def _modes_in(rest: bytes | bytearray, records: int) -> list[int]:
    """From what follows so many records. Raises MalformedError."""
    if not (trailer := rest.lstrip(b"\0")):
        return []
    inflater = zlib.decompressobj()
    with suppress(zlib.error, struct.error):
        packed = inflater.decompress(trailer, 2 * _MOST_MODES + 1)
        if inflater.eof and len(packed) >= 2 * records:
            return [mode & 0o777 for (mode,) in struct.iter_unpack(">H", packed)]
    raise MalformedError("a block's modes are damaged")


def _records_in(cursor: Cursor, entries: int, cut_short: bool) -> Iterator[Record]:
    path = b""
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
