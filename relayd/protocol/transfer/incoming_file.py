"""One attempt as it arrives: its batches go to its window, and statuses go back."""

import math
from collections.abc import Callable

from relayd.native.packets import Arrival, Batch, Lane, Run
from relayd.protocol.context import Context, Timed
from relayd.protocol.peer import Peer
from relayd.protocol.recoding.collector import Collector
from relayd.protocol.recoding.incoming import IncomingBatch
from relayd.protocol.settings import DEFAULT_TARGET
from relayd.protocol.transfer.incoming_job import IncomingJob
from relayd.protocol.transfer.window import Window
from relayd.protocol.wire.codec import MalformedError
from relayd.protocol.wire.jobs import SAFE, Offer, OfferFlag, State, Status
from relayd.protocol.wire.labels import Label
from relayd.protocol.wire.messages import Kind

_ONE_WAY_QUIET = 2.0  # seconds to wait for late packets, after a one-way sender has finished
# A file's first data may take so many timeouts, since the sender chose its timeout before it knew the path.
_FIRST_TIMEOUTS = 3
TICK = 0.005  # seconds between looks at the disk's progress
# A status goes out once so many packets have come, which holds statuses to 1% of a shared channel, and so
# many seconds have passed, which is often enough for a progress bar. A trickle gets a few in the sender's
# timeout.
_STATUS_PACKETS, _STATUS_INTERVAL, _STATUSES_PER_TIMEOUT = 32, 0.2, 8
_DISK_PATIENCE = 0.1  # seconds for which the first status waits for the disk's first reply


def send_status(peer: Peer, route: int, status: Status, now: float) -> None:
    peer.neighbour.start_note(route, DEFAULT_TARGET, Kind.STATUS, status.encode(), now)


class IncomingFile(Timed):
    def __init__(
        self,
        context: Context,
        route: int,
        offer: Offer,
        window: Window,
        job: IncomingJob,
        peer: Peer,
        on_end: Callable[["IncomingFile", str | None, float], None],
        now: float,
    ) -> None:
        """`on_end` is told why no more will come, or None if no more is needed."""
        super().__init__()
        self.route, self.offer, self.job, self.peer = route, offer, job, peer
        self.heard = self._started = now
        self.one_way = OfferFlag.ONE_WAY in offer.flags
        self.farewell: State | None = None  # if it was ended for its silence, what a later offer is told
        self.is_idle = False  # its sender waits for a pipe, so silence is no sign that it has died
        self._context, self._window, self._on_end = context, window, on_end
        self._collector: Collector | None = None
        self._open: dict[int, Batch] = {}  # on a slow path a batch is open for minutes, and counts meanwhile
        self._ended = False
        self._serial = self._packets = 0
        self._told = 0, 0  # how far the disk and the replies had got at the last status
        self._closed_at = self._status_at = self._data_at = now

    @property
    def bytes_arrived(self) -> int:
        return self._window.bytes_arrived

    @property
    def overrun(self) -> bool:
        return self._window.overrun

    def on_offer(self, offer: Offer, now: float) -> None:
        self.offer = self.offer._replace(
            flags=self.offer.flags | offer.flags,
            batches=max(self.offer.batches, offer.batches),
            timeout=max(self.offer.timeout, offer.timeout),
        )
        self.is_idle = bool(offer.flags & OfferFlag.IDLE)
        self.job.replies.forget(offer.acknowledged)
        self._window.move_to(offer.block)
        self.job.poll(now)
        if self.job.replies.length or now - self._started > _DISK_PATIENCE:
            self._send_status(True, now)
        self._context.wake_by(now + TICK, self)

    def on_arrival(self, arrival: Arrival, now: float) -> None:
        if self._collector is None:
            self._collector = Collector(self._context, self.peer.traffic, self, arrival, now)
        self._packets += arrival.data_packets
        self._data_at, self.is_idle = now, False
        self._collector.absorb(arrival, self.peer.session, now)
        self._context.wake_by(now + TICK, self)

    def waits_for_top_up(self, incoming: IncomingBatch, expected: bool, now: float) -> bool:
        return False

    def on_rank(self, incoming: IncomingBatch, batch: Batch, largest: int, now: float) -> None:
        if incoming.closed:
            self._take(incoming, batch, now)
        else:
            self._open[incoming.number] = batch

    def direct(self, lane: Lane, incoming: IncomingBatch, seconds: float, now: float) -> bool:
        return True

    def roll(self, lane: Lane, now: float) -> bool:
        return False

    def on_run(self, incoming: IncomingBatch, run: Run, largest: int, now: float) -> None:
        self._packets += len(run.times)
        self._data_at = run.times[-1]
        self.on_rank(incoming, run.batch, largest, now)

    def on_close(self, incoming: IncomingBatch, largest: int, now: float) -> None:
        self._closed_at = now
        self._open.pop(incoming.number, None)
        if incoming.batch:
            self._take(incoming, incoming.batch, now)

    def on_timer(self, now: float) -> None:
        if self._ended:
            return
        job, finished = self.job, self.offer.flags & OfferFlag.FINISHED
        job.poll(now)
        stragglers = _ONE_WAY_QUIET + (self._collector.pause_length if self._collector else 0)
        if not job.closing and not job.left:
            self._on_end(self, None, now)
        elif not job.closing and now - self.heard > self._timeout:
            self.farewell = State.FORGOTTEN
            self._on_end(self, f"nothing came from the sender for {self._timeout} s", now)
        elif not job.closing and finished and now - self._data_at > stragglers:
            self._on_end(self, "the sender has finished", now)
        elif now >= self._status_due() or self._told != self._progress:
            self._send_status(False, now)
        if not self._ended:
            self._context.wake_by(
                min(now + (TICK if job.busy else _STATUS_INTERVAL), self._status_due()), self
            )

    def close(self, now: float) -> None:
        self._window.flush()
        self._ended = True
        self._open.clear()
        if self._collector:
            self._context.wake_by(now, self._collector)

    @property
    def _progress(self) -> tuple[int, int]:
        return self.job.safe, self.job.replies.length

    @property
    def _timeout(self) -> int:
        waits_for_answer = self._collector is None and not self.one_way
        return self.offer.timeout * (_FIRST_TIMEOUTS if waits_for_answer else 1)

    def _status_due(self) -> float:
        if not self._packets:
            return math.inf
        busy, trickle = _STATUS_INTERVAL, self.offer.timeout / _STATUSES_PER_TIMEOUT
        return self._status_at + (busy if self._packets >= _STATUS_PACKETS else max(trickle, busy))

    def _take(self, incoming: IncomingBatch, batch: Batch, now: float) -> None:
        first, incoming.rows_taken = incoming.rows_taken, batch.rank
        if self._ended:
            return
        try:
            if reason := self._window.add(batch, first):
                self.peer.traffic.drops[reason] += batch.rank - first
        except MalformedError as error:
            self._on_end(self, f"the sender broke the format ({error})", now)

    def _missing(self, index: int) -> int:
        missing = self._window.missing(index)
        for batch in self._open.values() if 0 < missing < SAFE else ():
            if Label.decode(batch.label, index).block == index:
                missing = max(missing - batch.rank, 1)
        return missing

    def _send_status(self, was_asked: bool, now: float) -> None:
        allowed, collector, replies = self._window.allowed, self._collector, self.job.replies
        self._packets, self._status_at, self._told = 0, now, self._progress
        if self.one_way:
            return
        self._serial += 1
        closed, symbols, lacking = (
            (collector.oldest_open, collector.symbols, collector.lacking) if collector else (0, 0, 0)
        )
        missing = list(map(self._missing, allowed))
        while missing and missing[-1] == self.offer.block_symbols:
            missing.pop()
        status = self.job.status._replace(
            serial=self._serial, offered=self.offer.batches, closed=closed, held=now - self._closed_at,
            symbols=symbols, lacking=lacking, written=allowed.start, window=len(allowed),
            missing=tuple(missing),
        )  # fmt: skip
        for each in replies.carried_by(status, was_asked):
            send_status(self.peer, self.route, each, now)
