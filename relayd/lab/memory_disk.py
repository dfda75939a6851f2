"""A receiver's disk for the simulator. It is always ready, and saves nothing of a file that is incomplete."""

import hashlib
from collections import deque

from relayd.protocol.transfer.files import Result, Undecoded
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.records import Entry, EntryKind, Record
from relayd.protocol.wire.replies import Verdict


class MemoryUpload:
    def __init__(self, folder: dict[str, bytes]) -> None:
        self.fresh: bool | None = True
        self.stored_before, self.safe, self.closed = Ranges(), 0, False
        self.results: deque[Result] = deque()
        self._folder = folder
        self._ranges: dict[int, Ranges] = {}  # these three are by the entry's number
        self._data: dict[int, bytearray] = {}
        self._last: dict[int, Record] = {}

    def put(self, records: list[Record]) -> None:
        for record in records:
            if record.asks:
                self.results.append(Result(record.entry, Verdict.WANTED))
            elif record.entry.kind == EntryKind.FOLDER:
                self.results.append(Result(record.entry, Verdict.STORED, plain_text(record.entry.path)))
            else:
                self._add(record)
        self.safe += 1

    def shelve(self, block: Undecoded) -> None:
        self.safe += 1

    def close(self, entries: int) -> None:
        self.closed = True

    def keep(self, piece: Record) -> bool:
        """Returns False for one that is known to be wrong."""
        data = self._data.setdefault(piece.entry.number, bytearray())
        data += bytes(max(piece.offset - len(data), 0) if piece.data else 0)
        data[piece.offset : piece.end] = piece.data
        return True

    def store(self, entry: Entry, digest: bytes) -> bool:
        """All of it has come. Returns whether it has that hash."""
        data = bytes(self._data.pop(entry.number))
        if is_right := hashlib.sha256(data).digest() == digest:
            self._folder[plain_text(entry.path)] = data
        return is_right

    def _add(self, piece: Record) -> None:
        number = piece.entry.number
        ranges, is_right = self._ranges.setdefault(number, Ranges()), self.keep(piece)
        ranges.add(piece.offset, piece.end)
        last = self._last[number] = piece if piece.digest else self._last.get(number, piece)
        if not is_right or (last.digest and ranges.prefix >= last.end):
            del self._ranges[number], self._last[number]
            entry = piece.entry._replace(size=last.end)
            if is_right and self.store(entry, last.digest):
                self.results.append(Result(entry, Verdict.STORED, plain_text(entry.path)))
            else:
                self.results.append(Result(entry, Verdict.FAILED, "the hash is wrong"))
