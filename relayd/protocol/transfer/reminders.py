"""The stored files that a sender asks about again, when the receiver has lost its memory of the job.

One is a sample, which shows whether the receiver still has the same files. The others share a name with
a later entry, and the question keeps that entry from displacing them.
"""

from relayd.protocol.wire.records import Entry, EntryKind, Record
from relayd.protocol.wire.replies import Verdict


class Reminders:
    def __init__(self, namesakes: frozenset[int]) -> None:
        self.awaited: dict[int, Entry] = {}  # by number
        self.missing: Entry | None = None
        self._namesakes, self._claims = namesakes, list[Record]()
        self._sample: Record | None = None

    def on_stored(self, entry: Entry, digest: bytes) -> None:
        """A receiver never knows a stream again, so that is the sample only if there is no file."""
        question, is_file = Record(entry, digest=digest, asks=True), entry.kind == EntryKind.FILE
        if is_file and entry.number in self._namesakes:
            self._claims.append(question)
        elif (is_file and entry.size) or (entry.kind == EntryKind.STREAM and not self._sample):
            self._sample = question

    def questions(self) -> list[Record]:
        questions = [*self._claims, *filter(None, [self._sample])]
        self.awaited, self.missing = {each.entry.number: each.entry for each in questions}, None
        return questions

    def on_reply(self, number: int, verdict: Verdict) -> None:
        if (entry := self.awaited.pop(number, None)) and verdict not in (Verdict.PRESENT, Verdict.STORED):
            self.missing = entry
