"""Makes a job into records for the blocks of a bundle, and takes the receiver's replies.

Each entry is first *asked* about, with its hash, unless the receiver has said that it has nothing of the job.
It is then *read*, without what the receiver has. The questions run ahead of the reading, so that many files
share each round trip. Both are generators, which yield after each small piece of work.
"""

import math
from collections import deque
from collections.abc import Generator, Iterator
from contextlib import closing
from typing import NamedTuple

from relayd.protocol.transfer import reading
from relayd.protocol.transfer.files import File, Listing
from relayd.protocol.transfer.ledger import Fate, Ledger, Sent
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.transfer.one_way import OneWayLayout, OneWayWriter
from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.transfer.reading import Step, Stream
from relayd.protocol.transfer.reminders import Reminders
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.records import MAX_RECORDS, BlockWriter, Entry, EntryKind, Record
from relayd.protocol.wire.replies import Reply, Verdict, decode_ranges, renamed

# Questions run ahead by at most so many entries or bytes: seconds of either on a fast path.
_AHEAD_ENTRIES, _AHEAD_BYTES = 4 * MAX_RECORDS, 64 << 20
_WORTH_ASKING = 128  # bytes; a smaller file costs no more to send than to ask about
# Work is counted in bytes read, and opening a file as so many. A turn does about 5 ms of it. A block that is
# not full goes after about a tenth of a second's.
_OPENING, _WORK_PER_TURN, _LONGEST_HOLD = 32 << 10, 4 << 20, 64 << 20
# Seconds for which a block that is not full waits for a pipe. One way it waits longer, since a short block
# costs more, and later passes can add to a block only if they cut it at the same place.
_PIPE_HOLD, _ONE_WAY_PIPE_HOLD = 2.0, 20.0
_RETRIES = 2  # of a file whose saved part proves to be wrong or gone
_FATES = {Verdict.STORED: Fate.STORED, Verdict.PRESENT: Fate.UNCHANGED}


class _Open(NamedTuple):
    """An entry that has been begun, and has no result."""

    entry: Entry
    digest: bytes = b""
    saved: bytes | None = b""  # the receiver's reply; None while that is awaited
    checksum: int = 0  # of the reading that gave `digest` for a question


class Packer:
    def __init__(
        self, listing: Listing, ledger: Ledger, one_way: bool, aligned: int | None, symbol_size: int
    ) -> None:
        """With `aligned`, each block is one record of so many bytes of data."""
        self.bytes_done = 0  # given out in blocks, or found at the receiver
        self.busy = False  # `take` gave nothing only because its turn was over
        self.reminders = Reminders(listing.namesakes)
        self._listing, self._ledger, self._one_way = listing, ledger, one_way
        self._aligned, self._now, self._starved_since = aligned, 0.0, math.inf
        self._asks: bool | None = False if one_way else None  # until the receiver has said
        self._layout = OneWayLayout(listing.entries, symbol_size) if one_way and not aligned else None
        self._unasked = deque(self._layout.order if self._layout else listing.entries)
        self._unread = deque[Entry]()
        self._open: dict[int, _Open] = {}
        self._streams: dict[int, Stream] = {}
        self._queue: deque[Record] = deque()
        self._queued_bytes = self._ahead_bytes = self._held_for = self._retries = 0
        self._asking, self._reading = self._ask_each(), self._read_each()

    @property
    def drained(self) -> bool:
        """Whether every entry has been given out."""
        return not (self._unasked or self._unread or self._queue)

    @property
    def waits_for_stream(self) -> bool:
        waiting = self._unread or self._unasked
        return bool(waiting) and waiting[0].kind == EntryKind.STREAM and not self.busy

    @property
    def is_starved(self) -> bool:
        """Whether a pipe has been opened, and all that it has given so far has been given out."""
        return self.waits_for_stream and bool(self._streams) and not self._queue

    def take(self, room: int, now: float) -> BlockWriter | None:
        """The next block, if there is one now. One way it is the same in every pass, unless a pipe pauses."""
        work, self.busy, self._now = 0, False, now
        room -= self._layout.trailer_bytes if self._layout else 0
        while self._queued_bytes < room and len(self._queue) < MAX_RECORDS:
            done = self._step(self._asking) + self._step(self._reading)
            work, self._held_for = work + done, self._held_for + done
            if not done or work > _WORK_PER_TURN:
                self.busy = bool(done)
                waits_for_reply = not self._one_way and any(each.asks or each.digest for each in self._queue)
                overdue = self._held_for > _LONGEST_HOLD and not self._one_way
                if not (overdue if self.busy else waits_for_reply or not self._holds_for_stream(now)):
                    return None
                break
        return self._cut(room) if self._queue else None

    def poll_stream(self, now: float) -> None:
        """While no block is being taken, so that `is_starved` shows when a pipe goes on."""
        self._now = now
        while self.is_starved and self._step(self._reading):
            pass

    def give_back(self, records: list[Record]) -> None:
        """These were given out, and may not have arrived."""
        size = sum(len(record.data) for record in records)
        self._queue.extendleft(reversed(records))
        self._queued_bytes, self.bytes_done = self._queued_bytes + size, self.bytes_done - size

    def on_reply(self, reply: Reply) -> None:
        """Raises MalformedError."""
        if reply.verdict in (Verdict.FRESH, Verdict.KNOWN):
            self._asks, self._retries = reply.verdict == Verdict.KNOWN, 0
            return
        if reply.entries > len(self._ledger.entries):
            raise MalformedError("a reply is about more entries than the job has")
        for number in range(reply.first, reply.first + reply.entries):
            self.reminders.on_reply(number, reply.verdict)
            if (each := self._open.get(number)) is None:
                continue
            if reply.verdict == Verdict.WANTED:
                self._open[number] = each._replace(saved=reply.detail) if each.saved is None else each
            elif reply.verdict == Verdict.FAILED:
                self._settle(each, Fate.FAILED, f"the receiver failed: {plain_text(reply.detail)}")
            else:
                self._settle(each, _FATES[reply.verdict], plain_text(renamed(each.entry.path, reply.detail)))
                self.reminders.on_stored(each.entry, each.digest)

    def on_all_answered(self) -> None:
        """The receiver has dealt with every block. So an entry with no result is not whole there."""
        self._retries += 1
        for each in list(self._open.values()):
            if each.entry.kind == EntryKind.STREAM or self._retries > _RETRIES:
                self._settle(each, Fate.FAILED, "what the receiver has is not what was sent; send it again")
            else:
                self.bytes_done -= each.entry.size
                self._unasked.append(each.entry)
        self._asks = True

    def close(self) -> None:
        self._asking.close()
        self._reading.close()
        while self._streams:
            self._streams.popitem()[1].file.close()

    def _holds_for_stream(self, now: float) -> bool:
        if self._queue:
            self._starved_since = min(self._starved_since, now)
        hold = _ONE_WAY_PIPE_HOLD if self._one_way else _PIPE_HOLD
        return self.waits_for_stream and now - self._starved_since < hold

    def _step(self, steps: Iterator[Step]) -> int:
        """Returns the work done."""
        step = next(steps)
        if not isinstance(step, Record):
            return step or 0
        self._queue.append(step)
        self._queued_bytes += len(step.data)
        return len(step.data) + 1

    def _cut(self, room: int) -> BlockWriter | None:
        self._held_for, self._starved_since = 0, math.inf
        if self._layout:
            block = self._cut_with_trailer(room, self._layout)
        else:
            self._fill(block := BlockWriter(room), 1 if self._aligned else MAX_RECORDS)
        for record in block.records if self._one_way else ():
            is_last = record.digest or record.entry.kind == EntryKind.FOLDER
            if is_last and (each := self._open.get(record.entry.number)):
                self._settle(each, Fate.SENT, plain_text(each.entry.path))
        self.busy |= not block.records
        return block if block.records else None

    def _cut_with_trailer(self, room: int, layout: OneWayLayout) -> BlockWriter:
        self._fill(block := OneWayWriter(room, layout), MAX_RECORDS)
        while not block.add_trailer():
            self.give_back(records := block.records)
            self._fill(block := OneWayWriter(room, layout), len(records) // 2)
        return block

    def _fill(self, block: BlockWriter, most_records: int) -> None:
        queue = self._queue
        while queue and len(block.records) < most_records:
            record = queue.popleft()
            number = record.entry.number
            wanted = not self._ledger.is_settled(number) or (record.asks and number in self.reminders.awaited)
            rest = block.add(record) if wanted else None
            size = len(record.data) - (len(rest.data) if rest else 0)
            self._queued_bytes, self.bytes_done = self._queued_bytes - size, self.bytes_done + size
            if rest:
                queue.appendleft(rest)
                break

    def _settle(self, each: _Open, fate: Fate, text: str) -> None:
        del self._open[each.entry.number]
        self._ledger.settle(Sent(each.entry, fate, text, each.digest))

    def _ask_each(self) -> Generator[Step, None, None]:
        while self._asks is None:
            yield None
        for entry in self._listing.entries if self._asks else ():
            if entry.is_private_folder:
                yield Record(entry, asks=True)  # if it is there, it becomes private before anything is added
        while True:
            far_ahead = len(self._unread) >= _AHEAD_ENTRIES or self._ahead_bytes > _AHEAD_BYTES
            if far_ahead or not self._unasked:
                yield None
                continue
            entry = self._unasked[0]
            try:
                question = yield from self._question(entry)
            except OSError as error:
                self._cannot_read(entry, error)
                question = None
            self._unread.append(self._unasked.popleft())
            self._ahead_bytes += entry.size
            yield question or 1

    def _question(self, entry: Entry) -> Generator[Step, None, Record | None]:
        digest, checksum = b"", 0
        if entry.kind == EntryKind.STREAM:
            stream = self._streams[entry.number] = Stream(entry, self._listing.open(entry), lambda: self._now)
            yield from stream.identify()
            entry, asks = stream.entry, not self._one_way
        elif asks := bool(self._asks) and entry.size >= _WORTH_ASKING and entry.kind == EntryKind.FILE:
            with closing(self._listing.open(entry)) as file:
                yield _OPENING
                entry = _as_opened(entry, file)
                checksum = yield from reading.checksum_of(file, hashed := self._listing.new_hash())
                digest = hashed.digest()
        self._open[entry.number] = _Open(entry, digest, None if asks else b"", checksum)
        return Record(entry, digest=digest, asks=True) if asks else None

    def _read_each(self) -> Generator[Step, None, None]:
        while True:
            each = self._open.get(self._unread[0].number) if self._unread else None
            if not self._unread or (each and each.saved is None):
                yield None
                continue
            listed, counted = self._unread[0], 0
            try:
                for step in self._records(each) if each else ():
                    if listed.number not in self._open:  # the receiver has refused it
                        break
                    if isinstance(step, Record):
                        counted += len(step.data)
                        if step.digest:
                            self._open[listed.number] = _Open(step.entry._replace(size=step.end), step.digest)
                    elif step and listed.kind == EntryKind.STREAM:
                        self.bytes_done += step
                    yield step
            except OSError as error:
                self._cannot_read(listed, error)
            except MalformedError:
                self._cannot_read(listed, OSError("the receiver's account of it makes no sense"))
            self._unread.popleft()
            self._ahead_bytes -= listed.size
            self.bytes_done += 0 if listed.kind == EntryKind.STREAM else listed.size - counted
            yield 1

    def _records(self, each: _Open) -> Iterator[Step]:
        entry, saved = each.entry, each.saved or b""
        if entry.kind == EntryKind.FOLDER:
            yield Record(entry)
        elif entry.kind == EntryKind.STREAM:
            yield from self._streams[entry.number].records(saved, self._listing.new_hash())
        else:
            with closing(self._listing.open(entry)) as file:
                yield _OPENING
                opened, new_hash = _as_opened(entry, file), self._listing.new_hash
                if saved and opened == entry:
                    records = reading.rest_of_file(entry, file, Ranges(decode_ranges(saved)), each.digest)
                    yield from reading.confirmed(records, file, each.checksum)
                else:
                    records = reading.whole_file(opened, file, new_hash(), self._aligned or reading.PIECE)
                    yield from reading.confirmed(records, file, None)

    def _cannot_read(self, entry: Entry, error: OSError) -> None:
        self._open.pop(entry.number, None)
        self._ledger.cannot_read(entry, error)


def _as_opened(entry: Entry, file: File) -> Entry:
    return entry._replace(size=file.size, stamp=file.stamp, mode=file.mode)
