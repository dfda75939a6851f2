"""Carries out a job's records on the disk. `commit` makes them outlast a power cut, and gives the results.

A file that comes whole in one record is one of the `Drafts`. Any other is gathered in a `Partial`.
"""

import errno
import hashlib
import os
from collections.abc import Callable, Iterable
from contextlib import closing, suppress
from pathlib import Path
from typing import TypeAlias

from relayd.daemon.store import disk, saved, slots
from relayd.daemon.store.attributes import Attributes
from relayd.daemon.store.drafts import Drafts, link_target
from relayd.daemon.store.output import Output
from relayd.daemon.store.partial import Partial
from relayd.daemon.store.slots import Slot
from relayd.daemon.store.tree import Place, Tree
from relayd.protocol.transfer.files import Result
from relayd.protocol.transfer.names import name_in_tree, plain_name
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.records import Entry, EntryKind, Record
from relayd.protocol.wire.replies import Verdict

_MOST_PARTIALS = 8  # open at once. Only a one-way job that has lost blocks has more than one or two
_WRONG_HASH = "its SHA-256 hash is not the sender's; nothing was stored"

_Done: TypeAlias = tuple[Result, Place | None]  # it counts once that folder has been synced


class Unpacker:
    def __init__(self, output: Output, sender: int, allows_execute: bool) -> None:
        self.stored_before = Ranges()  # the numbers of the entries that earlier passes stored
        self._output, self._sender, self._tree = output, sender, Tree(output)
        self._attributes = Attributes(output.allowed_mode, allows_execute)
        self._records: dict[Entry, list[Record]] = {}
        self._partials: dict[Entry, Partial] = {}  # the one used longest ago first
        self._settled = Ranges()  # entries' numbers
        self._absent: tuple[bytes, bytes] | None = None  # a folder that was not there, and none made since
        self._done: list[_Done] = []

    def add(self, records: list[Record]) -> None:
        for record in records:
            if record.asks and record.entry.kind == EntryKind.FOLDER:
                self._narrow_folder(record.entry)
            else:
                self._records.setdefault(record.entry, []).append(record)

    def commit(self) -> list[Result]:
        work, self._records = self._records, {}
        with suppress(OSError):  # each entry then fails with the cause
            self._output.restore()
        try:
            with closing(Drafts(self._output.path, self._attributes)) as drafts:
                for *_, last in work.values():
                    self._write_if_whole(last, drafts)
                drafts.sync()
                for entry, records in work.items():
                    if entry.number not in self._settled:
                        self._carry_out(entry, records, drafts.written.get(entry))
        finally:
            self._tree.sync()
        return self._results()

    def close(self) -> list[Result]:
        """What is incomplete is left for the same job to go on from."""
        try:
            for partial in list(self._partials.values()):
                self._let_go(partial)
        finally:
            self._tree.sync()
        return self._results()

    def _write_if_whole(self, record: Record, drafts: Drafts) -> None:
        entry = record.entry
        is_whole = record.digest and not (record.asks or record.offset) and record.end == entry.size
        if is_whole and entry.kind in (EntryKind.FILE, EntryKind.LINK) and entry.number not in self._settled:
            if hashlib.sha256(record.data).digest() != record.digest:
                self._fail(entry, _WRONG_HASH)
            elif not self._is_present(record):
                drafts.write(record)

    def _carry_out(self, entry: Entry, records: list[Record], draft: Path | OSError | None) -> None:
        pieces = [record for record in records if not record.asks]
        try:
            if entry.kind == EntryKind.FOLDER:
                self._finish_folder(entry)
            elif isinstance(draft, OSError):
                raise draft
            elif draft:
                self._publish(pieces[-1], draft)
                self._discard_partial(entry)
            elif entry.kind == EntryKind.LINK:
                self._fail(entry, "a link must come in one record")
            elif pieces:
                self._gather(entry, pieces)
            if records[-1].asks and entry.number not in self._settled:
                self._answer(records[-1])
        except OSError as error:
            self._settle(Result(entry, Verdict.FAILED, f"cannot store it: {disk.cause(error)}"), None)
            if partial := self._partials.get(entry):  # once the cause is mended, it may go on
                self._let_go(partial, discards=error.errno == errno.EFBIG)

    def _narrow_folder(self, entry: Entry) -> None:
        with suppress(OSError):  # it is not there, and so will begin private
            descriptor = self._tree.place(entry.path, create=False).descriptor
            if descriptor is not None and self._attributes.narrow_folder(entry, descriptor):
                disk.sync(descriptor)  # or a power cut could keep a new file in it, and the old mode

    def _finish_folder(self, entry: Entry) -> None:
        self._absent, place = None, self._tree.place(entry.path)
        assert place.descriptor is not None
        self._tree.set_time(place, entry.stamp)
        self._attributes.finish_folder(entry, place.descriptor)
        self._settle(Result(entry, Verdict.STORED, place.namer.stored_as[:-1]), place)

    # What is there already

    def _answer(self, question: Record) -> None:
        entry = question.entry
        if entry.kind == EntryKind.FILE and (self._is_present(question) or self._copy_numbered(question)):
            return
        is_begun = entry in self._partials or slots.in_use(self._output.path, entry)
        description = self._partial(entry).describe() if is_begun else b""
        self._done.append((Result(entry, Verdict.WANTED, saved=description), None))

    def _is_present(self, record: Record) -> bool:
        """Whether the file with that record's hash has its name. If it has, that is its result."""
        if (found := self._existing_place(record.entry)) is None:
            return False
        place, name = found
        if stored := place.namer.find_copy(name, self._copy_test(record)):
            self._settle_as_present(record.entry, place, stored)
            self._discard_partial(record.entry)
        return stored is not None

    def _copy_numbered(self, question: Record) -> bool:
        """A version that is there as NAME.1 or the like need not cross again to take the name."""
        entry, found = question.entry, self._existing_place(question.entry)
        numbered = found and found[0].namer.last_numbered(found[1])
        if numbered and disk.has_contents(numbered, entry.size, question.digest):
            with disk.opened(numbered) as source:
                self._gather(entry, _pieces_of(source, question))
        return entry.number in self._settled

    def _copy_test(self, record: Record) -> Callable[[Path], bool]:
        if record.entry.kind == EntryKind.LINK:
            return lambda path: disk.is_link_to(path, link_target(record))
        if not record.entry.size and self._output.needs_placeholders:  # it may be another upload's
            return lambda path: False
        return lambda path: disk.has_contents(path, record.entry.size, record.digest)

    def _settle_as_present(self, entry: Entry, place: Place, stored: str) -> None:
        place.needs_sync, path = True, place.namer.path_of(stored)
        if entry.kind != EntryKind.LINK:
            place.found.append(path)
            with suppress(OSError), disk.opened(path) as descriptor:
                self._attributes.refresh(entry, descriptor)
        self._settle(Result(entry, Verdict.PRESENT, place.namer.stored_as + stored), place)

    # Larger files

    def _gather(self, entry: Entry, pieces: Iterable[Record]) -> None:
        if b"/" in entry.path:  # so that the receiver knows that it has something of the job
            self._place_of(entry, create=True)
        if (partial := self._partial(entry)).add(pieces):
            self._complete(partial)
            self._partials.pop(entry).close()
        elif partial.is_corrupt:
            self._fail(entry, _WRONG_HASH)
        elif partial.digest and self._is_present(_last_record(partial)):
            self._discard_partial(entry)  # it was stored just before a restart, or by an earlier pass

    def _partial(self, entry: Entry) -> Partial:
        partial = self._partials.pop(entry, None) or Partial(self._output.path, entry, self._sender)
        if len(self._partials) >= _MOST_PARTIALS:
            self._let_go(next(iter(self._partials.values())))
        self._partials[entry] = partial
        return partial

    def _complete(self, partial: Partial) -> None:
        partial.keep_a_slot()
        # A file's own mode may be more open than its folder's, so it is private until it is in there.
        is_nested = b"/" in partial.entry.path
        if not is_nested:
            self._attributes.give(partial.entry, partial.descriptor)
        disk.sync(partial.descriptor)
        if self._publish(_last_record(partial), partial.slot.data) and is_nested:
            self._attributes.give(partial.entry, partial.descriptor)
            disk.sync(partial.descriptor)
        self._tree.sync()  # until its name is safe, its state is of use
        partial.forget()

    def _let_go(self, partial: Partial, discards: bool = False) -> None:
        del self._partials[partial.entry]
        with closing(partial), suppress(OSError):
            if discards or partial.entry.number in self.stored_before:
                partial.forget()
            elif partial.add_up():
                self._complete(partial)

    def _discard_partial(self, entry: Entry) -> None:
        if entry in self._partials:
            self._let_go(self._partials[entry], discards=True)
        elif os.path.lexists((slot := Slot.named(self._output.path, entry.key)).state):
            with suppress(OSError):
                slot.remove_if_free()

    # Names and results

    def _place_of(self, entry: Entry, create: bool) -> tuple[Place, str]:
        folder, slash, name = entry.path.rpartition(b"/")
        self._absent = None if create else self._absent
        place = self._tree.place(folder if slash else None, create)
        return place, name_in_tree(name) if slash else plain_name(name)

    def _existing_place(self, entry: Entry) -> tuple[Place, str] | None:
        if (folder := entry.path.rpartition(b"/")[:2]) != self._absent:
            try:
                return self._place_of(entry, create=False)
            except OSError:
                self._absent = folder
        return None

    def _publish(self, record: Record, verified: Path) -> bool:
        """Returns whether that very file got a name."""
        entry = record.entry
        kept = saved.unnamed_path(self._output.path, record.digest, entry.size)
        try:
            place, name = self._place_of(entry, create=True)
            place.needs_sync = True
            stored, is_new = place.namer.publish(verified, name, self._copy_test(record))
        except Exception as error:
            if entry.kind == EntryKind.LINK:  # from any other folder, it could lead outside
                raise
            with suppress(OSError):
                verified.chmod(disk.PRIVATE)
            try:
                os.replace(verified, kept)
            except OSError:
                raise error from None
            if not isinstance(error, OSError):
                raise
            why = f"verified, but cannot be named: {disk.cause(error)}; kept as {kept.name}"
            self._settle(Result(entry, Verdict.FAILED, why), None)
            return False
        with suppress(OSError):
            kept.unlink()
        if is_new:
            self._settle(Result(entry, Verdict.STORED, place.namer.stored_as + stored), place)
        else:
            self._settle_as_present(entry, place, stored)
        return is_new

    def _fail(self, entry: Entry, why: str) -> None:
        self._settle(Result(entry, Verdict.FAILED, why), None)
        self._discard_partial(entry)

    def _settle(self, result: Result, place: Place | None) -> None:
        self._settled.add(result.entry.number, result.entry.number + 1)
        self._done.append((result, place))

    def _results(self) -> list[Result]:
        done, self._done = sorted(self._done, key=lambda each: each[0].entry.number), []
        return [_unsynced(result, place.error) if place and place.error else result for result, place in done]


def _last_record(partial: Partial) -> Record:
    """With the size and hash that the sender has given."""
    return Record(partial.entry._replace(size=partial.size), partial.size, digest=partial.digest)


def _pieces_of(source: int, question: Record) -> Iterable[Record]:
    entry, offset = question.entry, 0
    for part in disk.read_in_parts(source, 0, entry.size):
        yield Record(entry, offset, part)
        offset += len(part)
    yield Record(entry, entry.size, digest=question.digest)


def _unsynced(result: Result, error: OSError) -> Result:
    why = f"the folder cannot be synced: {disk.cause(error)}; a crash may lose {result.text}"
    return Result(result.entry, Verdict.FAILED, why)
