"""One attempt as it arrives: its batches go to its window, and statuses go back."""

import math
from collections.abc import Callable

from relayd.protocol.context import Context, Timed
from relayd.protocol.segment import Rows, Segment
from relayd.protocol.transfer.incoming_job import IncomingJob
from relayd.protocol.transfer.window import Window
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.jobs import Offer, OfferFlag, State, Status
from relayd.protocol.wire.messages import NO_BATCH, NoteKind

_ONE_WAY_QUIET = 2.0  # seconds to wait for late packets, after a one-way sender and its relays have finished
# A file's first data may take so many timeouts, since the sender chose its timeout before it knew the path.
_FIRST_TIMEOUTS = 3
TICK = 0.005  # seconds between looks at the disk's progress
# A status goes out once so many packets have come, which holds statuses to 1% of a shared channel, and so
# many seconds have passed, which is often enough for a progress bar. A trickle gets a few in the sender's
# timeout.
_STATUS_PACKETS, _STATUS_INTERVAL, _STATUSES_PER_TIMEOUT = 32, 0.2, 8
_DISK_PATIENCE = 0.1  # seconds for which the first status waits for the disk's first reply


def send_status(segment: Segment, status: Status, now: float) -> None:
    segment.send_note(NoteKind.STATUS, status.encode(), now)


class IncomingFile(Timed):
    def __init__(
        self,
        context: Context,
        route: int,
        offer: Offer,
        window: Window,
        job: IncomingJob,
        segment: Segment,
        on_end: Callable[["IncomingFile", str | None, float], None],
        now: float,
    ) -> None:
        """`on_end` is told why no more will come, or None if no more is needed."""
        super().__init__()
        self.route, self.offer, self.job, self.segment = route, offer, job, segment
        self.heard = self._started = now
        self.one_way = OfferFlag.ONE_WAY in offer.flags
        self.farewell: State | None = None  # if it was ended for its silence, what a later offer is told
        self.is_idle = False  # its sender waits for a pipe, so silence is no sign that it has died
        self._context, self._window, self._on_end = context, window, on_end
        self._oldest = self._settled = 0  # the first batch that an earlier node held, and that any did
        self._arrived = self._symbols = self._lacking = 0  # as in a status
        self._ended = self._is_asked = False
        self._serial = self._packets = 0
        self._told = 0, 0  # how far the disk and the replies had got at the last status
        self._status_at = self._data_at = now

    @property
    def bytes_arrived(self) -> int:
        return self._window.bytes_arrived + (0 if self._ended else self._open_bytes)

    @property
    def overrun(self) -> bool:
        return self._window.overrun

    def on_offer(self, offer: Offer, oldest: int, now: float) -> None:
        self._oldest = oldest
        self.offer = self.offer._replace(
            flags=self.offer.flags | offer.flags,
            timeout=max(self.offer.timeout, offer.timeout),
        )
        self.is_idle = bool(offer.flags & OfferFlag.IDLE)
        self.job.replies.forget(offer.acknowledged)
        self._window.move_to(offer.block)
        self.job.poll(now)
        self._is_asked = True
        self._context.wake_by(now, self)  # by when the batches that came with it have been taken

    def on_rows(self, batch: Rows, now: float) -> None:
        self._symbols += batch.size
        self._lacking += batch.size - batch.rank
        self._context.wake_by(now + TICK, self)
        try:
            if reason := self._window.add(batch):
                self.segment.received.drop(reason, batch.rank)
        except MalformedError as error:
            self._on_end(self, f"the sender broke the format ({error})", now)

    def on_timer(self, now: float) -> None:
        if self._ended:
            return
        job = self.job
        job.poll(now)
        self._count_arrivals(now)
        if self.segment.is_open:
            self._settled = self.segment.oldest_batch(self._oldest)
        finished = self.offer.flags & OfferFlag.FINISHED and self.segment.oldest_batch(NO_BATCH) == NO_BATCH
        stragglers = _ONE_WAY_QUIET if self._oldest == NO_BATCH else self.offer.timeout / 2
        if not job.closing and not job.left:
            self._on_end(self, None, now)
        elif not job.closing and now - self.heard > self._timeout:
            self.farewell = State.FORGOTTEN
            self._on_end(self, f"nothing came from the sender for {self._timeout} s", now)
        elif not job.closing and finished and now - self._data_at > stragglers:
            self._on_end(self, "the sender has finished", now)
        elif self._is_asked and (job.replies.length or now - self._started > _DISK_PATIENCE):
            self._is_asked = False
            self._send_status(True, now)
        elif now >= self._status_due() or self._told != self._progress:
            self._send_status(False, now)
        if not self._ended:
            self._context.wake_by(
                min(now + (TICK if job.busy else _STATUS_INTERVAL), self._status_due()), self
            )

    def close(self, now: float) -> None:
        self._window.flush()
        self._ended = True

    @property
    def _open_bytes(self) -> int:
        """In the batches that the engine is still gathering."""
        flow = self.segment.inflow
        return 0 if flow is None else int(self._context.engine.backlog(flow))

    @property
    def _progress(self) -> tuple[int, int]:
        return self.job.safe, self.job.replies.length

    @property
    def _timeout(self) -> int:
        waits_for_answer = not self._arrived and not self.one_way
        return self.offer.timeout * (_FIRST_TIMEOUTS if waits_for_answer else 1)

    def _status_due(self) -> float:
        if not self._packets:
            return math.inf
        busy, trickle = _STATUS_INTERVAL, self.offer.timeout / _STATUSES_PER_TIMEOUT
        return self._status_at + (busy if self._packets >= _STATUS_PACKETS else max(trickle, busy))

    def _count_arrivals(self, now: float) -> None:
        """On a slow path a batch is open for minutes, and shows meanwhile that the sender is there."""
        arrived = self._symbols - self._lacking + math.ceil(self._open_bytes / self.offer.symbol_size)
        if arrived > self._arrived:  # it falls if the route breaks
            self._packets += arrived - self._arrived
            self.heard, self._data_at, self.is_idle = now, now, False
        self._arrived = arrived

    def _send_status(self, was_asked: bool, now: float) -> None:
        self._packets, self._status_at, self._told = 0, now, self._progress
        if self.one_way:
            return
        allowed, self._serial = self._window.allowed, self._serial + 1
        missing = list(map(self._window.missing, allowed))
        while missing and missing[-1] == self.offer.block_symbols:
            missing.pop()
        status = self.job.status._replace(
            serial=self._serial, settled=self._settled, arrived=self._arrived, symbols=self._symbols,
            lacking=self._lacking, written=allowed.start, window=len(allowed), missing=tuple(missing),
        )  # fmt: skip
        for each in self.job.replies.carried_by(status, was_asked):
            send_status(self.segment, each, now)
