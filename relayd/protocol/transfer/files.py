"""What a transfer needs of the disk at each end, and what it says of each file."""

import hashlib
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeAlias

from relayd.protocol.transfer.ranges import Ranges
from relayd.protocol.wire.records import KEY_BYTES, Entry, EntryKind, Record
from relayd.protocol.wire.replies import Verdict

CHANGED = "it changed while it was being sent"


class Outcome(NamedTuple):
    ok: bool
    text: str  # the name it was stored under, or why it failed


class Result(NamedTuple):
    """The receiver's word on one entry."""

    entry: Entry
    verdict: Verdict
    text: str = ""  # the path that it was stored under, or why it failed
    saved: bytes = b""  # with WANTED, the reply's detail


class Hash(Protocol):
    def update(self, data: bytes, /) -> None: ...
    def digest(self) -> bytes: ...


@dataclass(frozen=True)
class File:
    """A file that is open for sending."""

    name: bytes
    size: int
    # Takes an offset and a length, and raises OSError. A stream is read in order, and may give less. It gives
    # nothing at its end, and raises BlockingIOError while it has nothing yet.
    read: Callable[[int, int], bytes]
    stamp: int = 0
    close: Callable[[], None] = lambda: None
    mode: int = 0o644


@dataclass(frozen=True)
class Listing:
    """What a job sends. A folder comes after all that is in it."""

    entries: Sequence[Entry]
    open: Callable[[Entry], File]  # raises OSError. The file may have changed since it was listed
    new_hash: Callable[[], Hash] = hashlib.sha256
    left_out: int = 0  # files and folders that were asked for, and have no entry
    namesakes: frozenset[int] = frozenset()  # the numbers of entries that come to one name

    @classmethod
    def of(cls, *files: File) -> "Listing":
        entries = [Entry(number, file.name, file.size, file.stamp) for number, file in enumerate(files)]
        return cls(entries, lambda entry: files[entry.number])

    def identity(self) -> bytes:
        """Links have no part in it, as in format 1 of the saved state. Their folders' times follow them."""
        entries = [entry for entry in self.entries if entry.kind != EntryKind.LINK]
        if len(entries) == 1:
            return entries[0].key
        keys = hashlib.sha256()
        for entry in entries:
            keys.update(entry.key)
        return keys.digest()[:KEY_BYTES]


class Delivery(NamedTuple):
    """A job as a receiver's disk sees it."""

    identity: bytes
    name: bytes | None  # of its only file or outermost folder, if it has just one
    one_way: bool
    sender: int = 0  # the same in all the runs of one `send`
    is_aligned: bool = False  # see OfferFlag.ALIGNED


class Undecoded(NamedTuple):
    """What came one way of a block, which was too little to decode it."""

    number: int  # the same for that block in every pass
    symbols: int
    symbol_size: int
    batches: list[tuple[int, int, list[bytes]]]  # each one's seed, size and rows
    read: Callable[[bytes], list[Record] | None]  # None if the passes did not send the same block


class Upload(Protocol):
    """A job being written. No call blocks: the attributes show how far the disk has got."""

    fresh: bool | None  # whether the disk has nothing of the job, once that is known
    stored_before: Ranges  # the numbers of the entries that earlier one-way passes stored
    safe: int  # calls of `put` and `shelve` that would outlast a power cut. Their results come first
    results: deque[Result]
    closed: bool

    def put(self, records: list[Record]) -> None: ...
    def shelve(self, block: Undecoded) -> None: ...

    def close(self, entries: int) -> None:
        """Nothing more is coming of the job, which has so many entries."""


Begin: TypeAlias = Callable[[Delivery], Upload | None]  # None is busy


class Received(NamedTuple):
    """A file or an outermost folder that has ended at the receiver, well or badly."""

    name: str
    size: int
    seconds: float
    outcome: Outcome
    files: int | None = None  # in a folder
    was_there: bool = False  # every file of it, unchanged


class Ended(NamedTuple):
    """A job that has ended at the receiver."""

    name: str
    ok: bool
    routes: tuple[int, ...]
