"""One job at the receiver: its records go to the disk, and the results into replies and the log."""

import heapq
from collections import deque
from dataclasses import dataclass

from relayd.protocol.stats import Files
from relayd.protocol.transfer.files import Outcome, Received, Result, Undecoded, Upload
from relayd.protocol.transfer.names import plain_name, plain_text
from relayd.protocol.transfer.reply_log import ReplyLog
from relayd.protocol.wire.jobs import Status
from relayd.protocol.wire.records import EntryKind, Record
from relayd.protocol.wire.replies import Reply, Verdict, renaming

_MOST_UNLOGGED = 4096  # results that wait for an earlier one
_MOST_FOLDERS = 4096  # outermost ones that are summed up for the log


@dataclass
class _Folder:
    name: str
    files: int = 0
    size: int = 0
    unchanged: int = 0  # of its files


class IncomingJob:
    def __init__(
        self,
        status: Status,
        name: str,
        entries: int,
        upload: Upload,
        files: Files,
        received: deque[Received],
        now: float,
    ) -> None:
        """`status` names the receiver. What has ended goes to `received`."""
        self.status, self.name, self.entries, self.started = status, name, entries, now
        self.replies = ReplyLog()
        self.safe = 0  # tickets up to this one are on the disk, and have their replies
        self.failure: str | None = None  # the first of an entry's
        self.closing = False
        self._upload, self._files, self._received = upload, files, received
        self._tickets = 0
        self._settled, self.left = bytearray(entries), entries
        self._unlogged: list[tuple[int, Received]] = []  # a heap: the log keeps the sender's order
        self._in_turn = 0  # the first entry with no result
        self._folders: dict[bytes, _Folder] = {}

    @property
    def lacking(self) -> int:
        """Entries with no result, in this pass or an earlier one."""
        before = self._upload.stored_before.within(0, self.entries)
        return self.left - sum(self._settled.count(0, start, end) for start, end in before)

    @property
    def busy(self) -> bool:
        """Whether anything is awaited from the disk."""
        return self.closing or self.safe < self._tickets or not self.replies.length

    def put(self, records: list[Record] | Undecoded) -> int:
        """Returns a ticket."""
        if not self.closing:
            self._tickets += 1
            if isinstance(records, Undecoded):
                self._upload.shelve(records)
            else:
                self._upload.put(records)
        return self._tickets

    def close(self) -> None:
        if not self.closing:
            self.closing = True
            self._upload.close(self.entries)

    def poll(self, now: float) -> bool:
        """Take what the disk has done. Returns whether the job has closed."""
        upload = self._upload
        closed, safe = upload.closed, upload.safe
        if not self.replies.length:
            if upload.fresh is None and not closed:
                return False
            self.replies.add(Reply(Verdict.FRESH if upload.fresh else Verdict.KNOWN))
        while upload.results:
            self._on_result(upload.results.popleft(), now)
        self.replies.flush()
        if self._unlogged:
            self._in_turn = self._settled.find(0, self._in_turn) if self.left else self.entries
        while self._unlogged and (
            closed or self._unlogged[0][0] < self._in_turn or len(self._unlogged) > _MOST_UNLOGGED
        ):
            self._received.append(heapq.heappop(self._unlogged)[1])
        if not self.replies.is_full:
            self.safe = safe
        return closed

    def sum_up(self, failure: str | None, now: float) -> None:
        """Log the folders, and what the job failed with beside its entries' own failures."""
        seconds = now - self.started
        for folder in self._folders.values() if failure is None else ():
            outcome, was_there = Outcome(True, folder.name), 0 < folder.files == folder.unchanged
            self._received.append(
                Received(folder.name, folder.size, seconds, outcome, folder.files, was_there)
            )
        if failure is not None:
            self._files.count(False, 0)
            self._received.append(Received(self.name, 0, seconds, Outcome(False, failure)))

    def _on_result(self, result: Result, now: float) -> None:
        entry, verdict, text, saved = result
        ok = verdict != Verdict.FAILED
        detail = saved if verdict == Verdict.WANTED else text.encode()
        if verdict in (Verdict.STORED, Verdict.PRESENT):
            detail = renaming(entry.path, detail)
        self.replies.add(Reply(verdict, entry.number, 1, detail))
        if verdict == Verdict.WANTED or self._settled[entry.number]:
            return
        self._settled[entry.number], self.left = 1, self.left - 1
        self.failure = self.failure or (None if ok else text)
        is_file, (outermost, inside, _) = entry.kind != EntryKind.FOLDER, entry.path.partition(b"/")
        if is_file or not ok:
            self._files.count(ok, entry.size)
        was_there = is_file and verdict == Verdict.PRESENT
        if not ok or (is_file and not inside):
            name = plain_text(entry.path) if inside else plain_name(entry.path)
            received = Received(name, entry.size, now - self.started, Outcome(ok, text), None, was_there)
            heapq.heappush(self._unlogged, (entry.number, received))
        elif outermost in self._folders or len(self._folders) < _MOST_FOLDERS:
            folder = self._folders.setdefault(outermost, _Folder(text.partition("/")[0]))
            folder.files, folder.size = folder.files + is_file, folder.size + entry.size
            folder.unchanged += was_there
