"""A job's way to the disk. It has a thread of its own, so a slow disk holds back only its sender."""

import logging
import queue
import threading
from collections import deque
from contextlib import suppress

from relayd.daemon.store import disk, saved, slots
from relayd.daemon.store.naming import Namer
from relayd.daemon.store.output import Output
from relayd.daemon.store.saved import State
from relayd.daemon.store.shelf import Shelf
from relayd.daemon.store.unpacker import Unpacker
from relayd.protocol.transfer.files import Delivery, Result, Undecoded
from relayd.protocol.transfer.names import name_in_tree, plain_name
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.records import EntryKind, Record
from relayd.protocol.wire.replies import Verdict

log = logging.getLogger(__name__)

# Blocks that have waited share one commit, up to so many bytes or records: half of the receiver's window.
_COMMIT_BYTES, _COMMIT_RECORDS = 16 << 20, 4096


class Writer:
    """What the thread does. Its attributes are those of an `Upload`."""

    def __init__(self, output: Output, delivery: Delivery, allows_execute: bool) -> None:
        self.fresh: bool | None = None
        self.stored_before, self._stored = Ranges(), Ranges()
        self._streams = 0  # stored. They are not remembered, since the next pass may bring another
        self.safe = 0
        self.results: deque[Result] = deque()
        self.closed = False
        self._output, self.delivery = output, delivery
        self._unpacker = Unpacker(output, delivery.sender, allows_execute)
        self._shelf = Shelf(output.path, delivery)
        self._passes = saved.path_of(output.path, delivery.identity, saved.PASSES)
        self._remembers = delivery.one_way

    def look(self) -> None:
        name, top = self.delivery.name, Namer(self._output, self._output.path, "", set())
        has_name = name is None or any(map(top.has, (plain_name(name), name_in_tree(name))))
        if self._remembers and has_name and (state := State.load(self._passes)):
            self._unpacker.stored_before = self.stored_before = state.ranges
            self._stored = Ranges(state.ranges)
        self.fresh = not (has_name or slots.is_saved(self._output.path, self.delivery.identity))

    def write(self, blocks: list[list[Record] | Undecoded]) -> None:
        records: list[Record] = []
        for block in blocks:
            records += self._unshelve(block) if isinstance(block, Undecoded) else block
        self._unpacker.add(records)
        try:
            self._tell(self._unpacker.commit())
        except Exception as error:
            log.exception("storing a file failed unexpectedly")
            why = f"cannot store it: {type(error).__name__}; see the receiver's log"
            self._tell([Result(entry, Verdict.FAILED, why) for entry in {each.entry: 0 for each in records}])
        self.safe += len(blocks)

    def finish(self, entries: int) -> None:
        for records in self._shelf.add_bare_rows():
            self._unpacker.add(records)
            self._tell(self._unpacker.commit())
        self._tell(self._unpacker.close())
        if self._remembers and self._stored.total + self._streams >= entries:
            self._shelf.clear()
            saved.remove(self._passes)
        elif self._remembers and self._stored.total:
            with suppress(OSError):  # the next pass then has to bring those entries again
                State(self._stored).save(self._passes)

    def _unshelve(self, block: Undecoded) -> list[Record]:
        try:
            self._output.restore()
            return self._shelf.add(block) if self._remembers else []
        except OSError as error:
            log.warning("cannot save a part of a block for the next pass: %s", disk.cause(error))
            return []

    def _tell(self, results: list[Result]) -> None:
        for entry, verdict, *_ in results if self._remembers else ():
            if verdict != Verdict.FAILED and entry.kind == EntryKind.STREAM:
                self._streams += 1
            elif verdict != Verdict.FAILED:
                self._stored.add(entry.number, entry.number + 1)
        self.results.extend(results)


class DiskUpload(Writer):
    """The receiver's window bounds its queue."""

    def __init__(
        self, output: Output, delivery: Delivery, allows_execute: bool, others: list["DiskUpload"]
    ) -> None:
        super().__init__(output, delivery, allows_execute)
        self.is_closing = False
        # What an earlier run of the job is still saving must be there before this one looks.
        self._earlier = [
            each.thread for each in others if each.is_closing and each.delivery.identity == delivery.identity
        ]
        self._work: queue.SimpleQueue[list[Record] | Undecoded | int] = queue.SimpleQueue()
        self.thread: threading.Thread = threading.Thread(target=self._run, daemon=True)
        self.thread.start()

    def put(self, records: list[Record]) -> None:
        self._work.put(records)

    def shelve(self, block: Undecoded) -> None:
        self._work.put(block)

    def close(self, entries: int) -> None:
        self.is_closing = True
        self._work.put(entries)

    def _run(self) -> None:
        try:
            while self._earlier:
                self._earlier.pop().join()
            self.look()
            while (entries := self._write_waiting()) is None:
                pass
            self.finish(entries)
        except Exception:
            log.exception("storing a file failed unexpectedly")
        finally:
            self.closed = True

    def _write_waiting(self) -> int | None:
        """Returns what `close` was given, once that has come."""
        blocks, size, records = list[list[Record] | Undecoded](), 0, 0
        while not isinstance(work := self._work.get(), int):
            blocks.append(work)
            if isinstance(work, Undecoded):
                break
            size, records = size + sum(len(record.data) for record in work), records + len(work)
            if self._work.empty() or size >= _COMMIT_BYTES or records >= _COMMIT_RECORDS:
                break
        if blocks:
            self.write(blocks)
        return work if isinstance(work, int) else None
