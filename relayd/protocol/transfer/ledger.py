"""A sender's account of its job: which entries have a result, and what became of them."""

from collections import deque
from collections.abc import Sequence
from enum import StrEnum
from typing import NamedTuple

from relayd.protocol.stats import Files
from relayd.protocol.transfer.files import Outcome
from relayd.protocol.wire.records import Entry, EntryKind


class Fate(StrEnum):
    """The words are those of `send --json`."""

    STORED = "stored"
    UNCHANGED = "unchanged"  # the receiver had it already
    SENT = "sent"  # one way, so not confirmed
    FAILED = "failed"


class Sent(NamedTuple):
    entry: Entry
    fate: Fate
    text: str  # the path that it was stored under, or why it failed
    digest: bytes = b""


class Ledger:
    def __init__(self, entries: Sequence[Entry], files: Files) -> None:
        self.entries, self._files = entries, files
        self.is_held = False  # the results may yet prove to be only one receiver's of several
        self.results: deque[Sent] = deque()  # for the daemon to take
        self.left, self._settled = len(entries), bytearray(len(entries))
        self.unread = 0  # entries that failed at this end
        self._outcome = Outcome(True, "")

    @property
    def outcome(self) -> Outcome | None:
        """The first failure's, or else the last entry's."""
        return None if self.left else self._outcome

    def is_settled(self, number: int) -> bool:
        return bool(self._settled[number])

    def unsettled(self) -> list[Entry]:
        return [entry for entry, settled in zip(self.entries, self._settled, strict=True) if not settled]

    def settle(self, sent: Sent) -> None:
        entry, ok = sent.entry, sent.fate != Fate.FAILED
        if self._settled[entry.number]:
            return
        self._settled[entry.number], self.left = 1, self.left - 1
        self.results.append(sent)
        if entry.kind != EntryKind.FOLDER:
            self._files.count(ok, entry.size)
        if self._outcome.ok:
            self._outcome = Outcome(ok, sent.text)

    def forget_results(self) -> None:
        """Those that the daemon has yet to take."""
        while self.results:
            self._settled[self.results.pop().entry.number], self.left = 0, self.left + 1

    def cannot_read(self, entry: Entry, error: OSError) -> None:
        self.unread += not self._settled[entry.number]
        self.settle(Sent(entry, Fate.FAILED, f"cannot read it: {error.strerror or error}"))
