"""A receiver's replies to one job, as a run of bytes that statuses carry until the sender has had it."""

from collections.abc import Iterator

from relayd.protocol.wire.jobs import Status
from relayd.protocol.wire.limits import MAX_NAME_BYTES
from relayd.protocol.wire.replies import Reply

_PARTS = 16  # statuses that answer one offer, at most: 4 kB of replies in each round trip
_MOST_BYTES = 1 << 20  # that the sender has not acknowledged; beyond this its blocks wait


class ReplyLog:
    def __init__(self) -> None:
        self.length = 0
        self._bytes, self._start = bytearray(), 0
        self._run: Reply | None = None

    @property
    def is_full(self) -> bool:
        return len(self._bytes) > _MOST_BYTES

    def add(self, reply: Reply) -> None:
        run = self._run
        if run and reply == run._replace(first=run.first + run.entries, entries=1):
            self._run = run._replace(entries=run.entries + 1)
        else:
            self.flush()
            self._run = reply

    def flush(self) -> None:
        if self._run:
            self._bytes += self._run.encode()
            self._run, self.length = None, self._start + len(self._bytes)

    def forget(self, acknowledged: int) -> None:
        if self._start < acknowledged <= self.length:
            del self._bytes[: acknowledged - self._start]
            self._start = acknowledged

    def carried_by(self, status: Status, was_asked: bool) -> Iterator[Status]:
        """One status, or if an offer asked for it, as many as the replies need."""
        end = min(len(self._bytes), MAX_NAME_BYTES * (_PARTS if was_asked else 1))
        for at in range(0, end or 1, MAX_NAME_BYTES):
            text = bytes(self._bytes[at : at + MAX_NAME_BYTES])
            yield status._replace(text=text, offset=self._start + at, replied=self.length)
