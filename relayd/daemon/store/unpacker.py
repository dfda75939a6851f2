"""Carries out a job's records on the disk. `commit` makes them outlast a power cut, and gives the results.

A file that comes whole in one record is written to a scratch folder, and many such are synced together. Any
other is gathered in a `Partial`.
"""

import errno
import hashlib
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import TypeAlias

from relayd.daemon.store import disk
from relayd.daemon.store.naming import PARTIAL, Namer
from relayd.daemon.store.partial import Partial, is_saved
from relayd.daemon.store.tree import Place, Tree
from relayd.protocol.transfer.files import Result
from relayd.protocol.transfer.names import name_in_tree, plain_name
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.records import Entry, EntryKind, Record
from relayd.protocol.wire.replies import Verdict

SCRATCH = ".scratch"
_MOST_PARTIALS = 8  # open at once. Only a one-way job that has lost blocks has more than one or two
_WRONG_HASH = "its SHA-256 hash is not the sender's; nothing was stored"

_Done: TypeAlias = tuple[Result, Place | None]  # it counts once that folder has been synced


class Unpacker:
    def __init__(self, root: Namer, resumable: bool, allows_execute: bool) -> None:
        self._root, self._resumable, self._allows_execute = root, resumable, allows_execute
        self._tree, self._scratch = Tree(root), root.partial_path(SCRATCH)
        self._scratch_lock: int | None = None
        self._records: dict[Entry, list[Record]] = {}
        self._partials: dict[Entry, Partial] = {}  # the one used longest ago first
        self.stored_before, self._settled = (
            Ranges(),
            Ranges(),
        )  # entries' numbers; the first by earlier passes
        self._absent: tuple[bytes, bytes] | None = (
            None  # a folder that was not there, since none has been made
        )
        self._done: list[_Done] = []

    def add(self, records: list[Record]) -> None:
        for record in records:
            self._records.setdefault(record.entry, []).append(record)

    def commit(self) -> list[Result]:
        work, self._records = self._records, {}
        try:
            drafts = self._write_drafts(work)
            for entry, records in work.items():
                if entry.number not in self._settled:
                    self._carry_out(entry, records, drafts.get(entry))
        finally:
            self._remove_scratch()
            self._tree.sync()
        return self._results()

    def close(self) -> list[Result]:
        """What is incomplete is left for the same job to go on from, if there can be one."""
        try:
            for partial in list(self._partials.values()):
                self._let_go(partial)
        finally:
            self._tree.sync()
        return self._results()

    def _carry_out(self, entry: Entry, records: list[Record], draft: Path | OSError | None) -> None:
        pieces = [record for record in records if not record.asks]
        try:
            if entry.kind == EntryKind.FOLDER:
                self._tree.set_time(place := self._tree.place(entry.path), entry.stamp)
                self._settle(Result(entry, Verdict.STORED, place.stored_as[:-1]), place)
            elif isinstance(draft, OSError):
                raise draft
            elif draft:
                self._publish(entry, draft, pieces[-1].digest)
                self._discard_partial(entry)
            elif pieces:
                self._gather(entry, pieces)
            if records[-1].asks and entry.number not in self._settled:
                self._answer(entry, records[-1].digest)
        except OSError as error:
            self._settle(Result(entry, Verdict.FAILED, f"cannot store it: {disk.cause(error)}"), None)
            if partial := self._partials.get(entry):  # once the cause is mended, it may go on
                self._let_go(partial, discards=error.errno == errno.EFBIG)

    def _answer(self, entry: Entry, digest: bytes) -> None:
        if entry.kind != EntryKind.STREAM and self._is_present(entry, digest):
            return
        description = b""
        if entry in self._partials or is_saved(self._root.path, entry.key):
            with (partial := self._partial(entry)).locked():
                description = partial.describe()
        self._done.append((Result(entry, Verdict.WANTED, saved=description), None))

    def _is_present(self, entry: Entry, digest: bytes) -> bool:
        """If it is, that is its result."""
        if (folder := entry.path.rpartition(b"/")[:2]) == self._absent:
            return False
        try:
            place, name = self._place_of(entry, create=False)
        except OSError:
            self._absent = folder
            return False
        if stored := place.namer.find_copy(name, entry.size, digest):
            self._settle(Result(entry, Verdict.PRESENT, place.stored_as + stored), None)
            self._discard_partial(entry)
        return stored is not None

    # Small files

    def _write_drafts(self, work: dict[Entry, list[Record]]) -> dict[Entry, Path | OSError]:
        drafts: dict[Entry, Path | OSError] = {}
        for entry, (*_, last) in work.items():
            is_whole = last.digest and not (last.asks or last.offset) and last.end == entry.size
            if not is_whole or entry.kind == EntryKind.STREAM or entry.number in self._settled:
                continue
            if hashlib.sha256(last.data).digest() != last.digest:
                self._fail(entry, _WRONG_HASH)
            elif not self._is_present(entry, last.digest):
                try:
                    drafts[entry] = self._write_draft(entry, last.data, len(drafts))
                except OSError as error:
                    drafts[entry] = error
        written = {entry: draft for entry, draft in drafts.items() if isinstance(draft, Path)}
        errors = disk.sync_all(list(written.values()))
        return drafts | {entry: error for entry, error in zip(written, errors, strict=True) if error}

    def _write_draft(self, entry: Entry, data: bytes | memoryview, number: int) -> Path:
        if self._scratch_lock is None:  # it shows another receiver that the folder is in use
            self._scratch.mkdir(0o700, exist_ok=True)
            self._scratch_lock = os.open(self._scratch, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            disk.lock(self._scratch_lock)
        with disk.opened(draft := self._scratch / str(number), os.O_WRONLY | os.O_CREAT | os.O_EXCL) as file:
            disk.write_at(file, data, 0)
            self._set_attributes(entry, file)
        return draft

    def _remove_scratch(self) -> None:
        if self._scratch_lock is not None:
            shutil.rmtree(self._scratch, ignore_errors=True)
            os.close(self._scratch_lock)
            self._scratch_lock = None

    # Larger files

    def _gather(self, entry: Entry, pieces: list[Record]) -> None:
        if b"/" in entry.path:  # so that the receiver knows that it has something of the job
            self._place_of(entry, create=True)
        with (partial := self._partial(entry)).locked():
            if partial.add(pieces):
                self._complete(partial)
        if partial.is_corrupt:
            self._fail(entry, _WRONG_HASH)
        elif entry.number in self._settled:
            self._partials.pop(entry).close()
        elif partial.digest and self._is_present(entry._replace(size=partial.size), partial.digest):
            self._discard_partial(entry)  # it was stored just before a restart, or by an earlier pass

    def _partial(self, entry: Entry) -> Partial:
        partial = self._partials.pop(entry, None)
        if partial is None:  # two of a job's files may have one name, size and time
            is_taken = any(each.key == entry.key for each in self._partials.values())
            key = entry._replace(path=b"%s\0%d" % (entry.path, entry.number)).key if is_taken else entry.key
            partial = Partial(self._root.path, entry, key, self._resumable)
        if len(self._partials) >= _MOST_PARTIALS:
            self._let_go(next(iter(self._partials.values())))
        self._partials[entry] = partial
        return partial

    def _complete(self, partial: Partial) -> None:
        entry = partial.entry._replace(size=partial.size)
        if self._set_attributes(entry, partial.descriptor):
            disk.sync(partial.descriptor)
        self._publish(entry, partial.path, partial.digest)
        self._tree.sync()  # until its name is safe, its state is of use
        partial.remove()

    def _let_go(self, partial: Partial, discards: bool = False) -> None:
        is_stored = discards or partial.entry.number in self.stored_before
        del self._partials[partial.entry]
        try:
            with suppress(OSError), partial.locked():
                if self._resumable and not is_stored and partial.add_up():
                    self._complete(partial)
                elif is_stored or not is_saved(self._root.path, partial.key):
                    partial.remove()
        finally:
            partial.close()

    def _discard_partial(self, entry: Entry) -> None:
        if entry in self._partials or is_saved(self._root.path, entry.key):
            self._let_go(self._partial(entry), True)

    # Both

    def _place_of(self, entry: Entry, create: bool) -> tuple[Place, str]:
        folder, slash, name = entry.path.rpartition(b"/")
        self._absent = None if create else self._absent
        return self._tree.place(folder if slash else None, create), (name_in_tree if slash else plain_name)(
            name
        )

    def _set_attributes(self, entry: Entry, descriptor: int) -> bool:
        """A file that was sent by itself keeps the time at which it came. Returns whether any were set."""
        executes, has_time = entry.kind == EntryKind.EXECUTABLE and self._allows_execute, b"/" in entry.path
        with suppress(OSError):  # FAT has no modes
            if executes:
                mode = os.fstat(descriptor).st_mode & 0o777
                os.fchmod(descriptor, mode | (mode & 0o444) >> 2)
        with suppress(OSError, OverflowError):
            if has_time:
                os.utime(descriptor, ns=(entry.stamp, entry.stamp))
        return executes or has_time

    def _publish(self, entry: Entry, verified: Path, digest: bytes) -> None:
        kept = self._root.path_of(f"{PARTIAL}{digest[:8].hex()}-{entry.size}")  # the same for each try
        try:
            place, name = self._place_of(entry, create=True)
            place.changed = True
            stored, is_new = place.namer.publish(verified, name, entry.size, digest)
        except Exception as error:
            try:
                os.replace(verified, kept)
            except OSError:
                raise error from None
            if not isinstance(error, OSError):
                raise
            why = f"verified, but cannot be named: {disk.cause(error)}; kept as {kept.name}"
            self._settle(Result(entry, Verdict.FAILED, why), None)
        else:
            with suppress(OSError):
                kept.unlink()
            verdict = Verdict.STORED if is_new else Verdict.PRESENT
            self._settle(Result(entry, verdict, place.stored_as + stored), place)

    def _fail(self, entry: Entry, why: str) -> None:
        self._settle(Result(entry, Verdict.FAILED, why), None)
        self._discard_partial(entry)

    def _settle(self, result: Result, place: Place | None) -> None:
        self._settled.add(result.entry.number, result.entry.number + 1)
        self._done.append((result, place))

    def _results(self) -> list[Result]:
        done, self._done = sorted(self._done, key=lambda each: each[0].entry.number), []
        return [_unsynced(result, place.error) if place and place.error else result for result, place in done]


def _unsynced(result: Result, error: OSError) -> Result:
    why = f"the folder cannot be synced: {disk.cause(error)}; a crash may lose {result.text}"
    return Result(result.entry, Verdict.FAILED, why)
