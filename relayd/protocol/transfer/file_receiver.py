"""The part of a node that receives files: it answers offers, and keeps the jobs that are under way."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from relayd.protocol.context import Context, Timer
from relayd.protocol.node import MAX_FLOWS
from relayd.protocol.segment import Owner, Rows, Segment
from relayd.protocol.stats import Drop, Files
from relayd.protocol.transfer.files import Begin, Delivery, Ended, Outcome, Received
from relayd.protocol.transfer.incoming_file import TICK, IncomingFile, send_status
from relayd.protocol.transfer.incoming_job import IncomingJob
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.transfer.reply_log import ReplyLog
from relayd.protocol.transfer.window import Window
from relayd.protocol.wire.jobs import Goodbye, Offer, OfferFlag, State, Status
from relayd.protocol.wire.limits import MAX_MTU
from relayd.protocol.wire.messages import Note, NoteKind

log = logging.getLogger(__name__)

MAX_TRANSFERS = 8  # at once: each then has three blocks of the receiver's window
_CROWDED_SILENCE = 5.0  # seconds after which a transfer that is silent or idle gives way to a new one
_RESTART_SILENCE = 0.2  # seconds: the least that a sender takes to start again after it was killed
_ROUTES_KEPT = 32  # of a job, for its last answers: a few for each path
_REPLY_LOGS = 64  # kept for jobs that have ended, whose senders may not have had all of them
_MAX_BLOCK_SYMBOLS, _MAX_BLOCK_BYTES = 2048, 9 << 20  # the wire format's limits
_SAVED = "what came is saved, and the same command goes on from there"


@dataclass(eq=False)
class _Job:
    incoming: IncomingJob
    offer: Offer  # its first
    transfers: list[IncomingFile] = field(default_factory=list)  # those that have ended too
    last: IncomingFile | None = None  # the one that ended it
    why: str | None = None  # that it is incomplete, if it is
    withdrawn: bool = False  # the sender has begun it again, so it has neither ended nor failed
    parted: bool = False  # the sender has said goodbye
    vouched: bool = False  # the sender has had a result for every entry, some perhaps before a restart


class FileReceiver(Owner):
    def __init__(self, context: Context, files: Files, begin: Begin | None) -> None:
        """With no `begin`, files are refused."""
        self.transfers: dict[int, IncomingFile] = {}
        self.received: deque[Received] = deque()  # these two are for the daemon to take
        self.ended: deque[Ended] = deque()
        # Routes whose sender may not know the outcome yet, and when it was last heard.
        self.unconfirmed: dict[int, float] = {}
        self.store = 0  # tells its output folder from any other, on any host
        self._context, self._files, self._begin = context, files, begin
        self._stopping = False
        self._jobs: dict[IncomingJob, _Job] = {}
        self._closing = Timer(self._conclude_closed)
        self._answers: dict[int, Status | None] = {}  # kept so that a late offer does not start a job again
        self._reply_logs: dict[int, ReplyLog] = {}

    @property
    def job_count(self) -> int:
        return len(self._jobs)

    def stop(self, now: float) -> None:
        """Give up the jobs under way. The node may be about to restart, so their senders are not told."""
        self._stopping = True
        for transfer in list(self.transfers.values()):
            self._end(transfer, "the receiver was stopped", now)

    def steer(self, segment: Segment, now: float) -> None:
        """Batches wait in the engine until their job's offer has come."""
        if segment.opening.identity in self.transfers or segment.opening.identity in self._answers:
            segment.route()

    def on_rows(self, segment: Segment, batch: Rows, now: float) -> None:
        if transfer := self._heard_of(segment, now):
            transfer.on_rows(batch, now)
        else:
            segment.received.drop(Drop.LATE, batch.rank)

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        route, transfer = segment.opening.identity, self._heard_of(segment, now)
        if note.kind == NoteKind.GOODBYE:
            self._on_goodbye(route, Goodbye.decode(note.content), now)
        elif note.kind == NoteKind.OFFER:
            offer = Offer.decode(note.content)
            self._withdraw(self.transfers.get(offer.replaces), now)
            if transfer and route in self.transfers:
                transfer.on_offer(offer, note.oldest, now)
            elif route in self._answers:
                self._answer_again(segment, route, offer.acknowledged, now)
            elif not self._stopping:
                self._on_new_offer(segment, route, offer, note.oldest, now)
            self.steer(segment, now)
        else:
            super().on_note(segment, note, now)

    def _heard_of(self, segment: Segment, now: float) -> IncomingFile | None:
        transfer = self.transfers.get(segment.opening.identity)
        if transfer:
            transfer.heard, transfer.segment = now, segment
        return transfer

    # Beginning

    def _on_new_offer(self, segment: Segment, route: int, offer: Offer, oldest: int, now: float) -> None:
        one_way, refusal = OfferFlag.ONE_WAY in offer.flags, None
        if self._begin is None:
            refusal = "it is an exit with no --output, so it takes no files"
        elif offer.receiver:
            send_status(segment, Status(State.FORGOTTEN), now)
        elif _is_too_large(offer):
            refusal = "its blocks are larger than the protocol allows"
        elif self._make_place(offer, now) and (job := self._job_for(offer, self._begin, now)):
            window = Window(offer, job.incoming, self.transfers)
            transfer = IncomingFile(
                self._context, route, offer, window, job.incoming, segment, self._end, now
            )
            job.transfers = [*job.transfers[-_ROUTES_KEPT:], transfer]
            self.transfers[route] = transfer
            transfer.on_offer(offer, oldest, now)
        elif one_way:
            refusal = "too many files are arriving, and a one-way sender cannot wait; nothing was stored"
        else:
            segment.received.drops[Drop.TOO_MANY_FLOWS] += 1
            log.warning("making %s wait: too many files are arriving, or the disk has hung", segment.peer())
            send_status(segment, Status(State.BUSY), now)
        if refusal:
            self._files.count(False, 0)
            self.received.append(Received(plain_name(offer.name), offer.size, 0.0, Outcome(False, refusal)))
            self.ended.append(Ended(plain_name(offer.name), False, (route,)))
            self._answer(
                segment, route, None if one_way else Status(State.FAILED, text=refusal.encode()), now
            )

    def _job_for(self, offer: Offer, begin: Begin, now: float) -> _Job | None:
        """The routes of one run are its paths. None if the disk is busy."""
        for job in self._runs_of(offer):
            first = job.offer
            if (first.sender, first.run, first.entries) == (offer.sender, offer.run, offer.entries):
                return job
        one_way, is_aligned = OfferFlag.ONE_WAY in offer.flags, OfferFlag.ALIGNED in offer.flags
        name = offer.name if OfferFlag.ALONE in offer.flags else None
        upload = begin(Delivery(offer.identity, name, one_way, offer.sender, is_aligned))
        if upload is None:
            return None
        status = Status(State.RECEIVING, self._context.rng.getrandbits(32) or 1, store=self.store)
        incoming = IncomingJob(
            status, plain_name(offer.name), offer.entries, upload, self._files, self.received, now
        )
        return self._jobs.setdefault(incoming, _Job(incoming, offer))

    def _make_place(self, offer: Offer, now: float) -> bool:
        """An earlier run of the same job saves what it has, in time for this one's questions.

        Another sender's run is taken for one that was killed, if it is silent. It may instead be a live one
        with different files of the same names, sizes and times. That comes back as a later run, and those
        neither give way nor displace, so two senders cannot take turns to end each other.
        """
        for job in self._runs_of(offer):
            is_replaced = job.offer.sender == offer.sender and job.offer.run < offer.run
            are_rivals = job.offer.sender != offer.sender and job.offer.run == offer.run == 0
            if is_replaced or (are_rivals and _is_silent(job, now - _RESTART_SILENCE)):
                self._displace(job, now)
        if len(self.transfers) >= MAX_TRANSFERS and not offer.flags & OfferFlag.IDLE:
            self._evict(now)
        return len(self.transfers) < MAX_TRANSFERS

    def _evict(self, now: float) -> None:
        """A sender that is still there begins again, and waits for a place."""
        quietest = min(self.transfers.values(), key=lambda transfer: transfer.heard)
        jobs = (each.job for each in self.transfers.values() if each.is_idle and not each.one_way)
        idle = next((job for job in jobs if now - job.started > _CROWDED_SILENCE), None)
        if now - quietest.heard > _CROWDED_SILENCE and not quietest.is_idle:
            quietest.farewell = State.DISPLACED
            self._end(quietest, "the sender fell silent, and another needed its place", now)
        elif idle:
            self._displace(self._jobs[idle], now)

    def _runs_of(self, offer: Offer) -> list[_Job]:
        """The jobs under way that have the same names, sizes and times."""
        same = (job for job in self._jobs.values() if job.offer.identity == offer.identity)
        return [job for job in same if not job.incoming.closing]

    def _open_routes(self, job: _Job) -> list[IncomingFile]:
        return [each for each in self.transfers.values() if each.job is job.incoming]

    # Ending

    def _on_goodbye(self, route: int, goodbye: Goodbye, now: float) -> None:
        if goodbye.is_withdrawn:
            self._withdraw(self.transfers.get(route), now)
        if transfer := self.transfers.get(route):
            job, unread = self._jobs[transfer.job], goodbye.unread
            job.parted, job.vouched = True, unread == 0
            why = f"the sender could not read {unread} of its files" if unread else "the sender gave up"
            for each in self._open_routes(job):
                self._remember(each.route, None)
                self._end(each, why, now)
        replies = self._reply_logs.get(route)  # the job's other paths may be dead
        for known in {route, *(other for other, its in self._reply_logs.items() if its is replies)}:
            self.unconfirmed.pop(known, None)
            self._reply_logs.pop(known, None)

    def _withdraw(self, transfer: IncomingFile | None, now: float) -> None:
        if transfer and self.transfers.pop(transfer.route, None):
            job = self._jobs[transfer.job]
            self._remember(transfer.route, None if transfer.one_way else Status(State.DISPLACED))
            transfer.close(now)
            if not self._open_routes(job):
                job.withdrawn = True
                transfer.job.close()
                self._conclude_closed(now)

    def _displace(self, job: _Job, now: float) -> None:
        for transfer in self._open_routes(job):
            self._withdraw(transfer, now)

    def _end(self, transfer: IncomingFile, why: str | None, now: float) -> None:
        """With no reason, the job's routes go on answering until the disk has finished."""
        if transfer.job.closing:
            return
        job = self._jobs[transfer.job]
        if why and len(self._open_routes(job)) > 1:
            self._withdraw(transfer, now)
            return
        job.why, job.last = why, transfer
        if why:
            del self.transfers[transfer.route]
            transfer.close(now)
            if not (transfer.one_way and transfer.farewell):  # after an outage, it may take the rest
                self._remember(transfer.route, None)
        transfer.job.close()
        self._conclude_closed(now)

    def _conclude_closed(self, now: float) -> None:
        for job in [job for job in self._jobs.values() if job.incoming.closing]:
            if job.incoming not in self._jobs:
                continue
            if job.incoming.poll(now):
                self._conclude(self._jobs.pop(job.incoming), now)
            else:
                self._context.wake_by(now + TICK, self._closing)

    def _conclude(self, job: _Job, now: float) -> None:
        incoming, last, routes = job.incoming, job.last or job.transfers[-1], self._open_routes(job)
        failure = None if job.vouched or not incoming.lacking else _incomplete(job)
        for transfer in routes:
            self.transfers.pop(transfer.route).close(now)
        if job.withdrawn:
            return
        left_out = job.offer.left_out
        lack = failure or (f"the sender left out {left_out} of its files and folders" if left_out else None)
        incoming.sum_up(lack, now)
        ok, routes = not (lack or incoming.failure), routes or [last]
        self.ended.append(Ended(incoming.name, ok, tuple(each.route for each in routes)))
        for transfer in () if job.parted or (last.one_way and job.why) else routes:
            self._tell_sender(transfer, failure, now)
        silence = min(max((now - incoming.started) / 2, _RESTART_SILENCE), _CROWDED_SILENCE)
        for earlier in self._runs_of(job.offer) if ok else ():
            if _is_silent(earlier, now - silence):
                earlier.incoming.close()  # so that it saves nothing of files that are now whole
                self._displace(earlier, now)

    def _tell_sender(self, transfer: IncomingFile, failure: str | None, now: float) -> None:
        job, route, status = transfer.job, transfer.route, None
        if transfer.one_way or (self._stopping and failure):
            pass
        elif transfer.farewell:  # a sender that is still there goes on
            self._remember(route, Status(transfer.farewell))
            return
        elif failure:
            status = Status(State.FAILED, text=failure.encode())
        else:
            if len(self._reply_logs) >= _REPLY_LOGS:
                self._remember(oldest := next(iter(self._reply_logs)), Status(State.DISPLACED))
                del self._reply_logs[oldest]
            status, self._reply_logs[route] = job.status._replace(state=State.STORED), job.replies
        self._answer(transfer.segment, route, status, now)

    def _answer(self, segment: Segment, route: int, status: Status | None, now: float) -> None:
        self._remember(route, status)
        self.unconfirmed[route] = now
        self._answer_again(segment, route, 0, now)

    def _answer_again(self, segment: Segment, route: int, acknowledged: int, now: float) -> None:
        status, replies = self._answers[route], self._reply_logs.get(route)
        if route in self.unconfirmed:
            self.unconfirmed[route] = now
        if replies:
            replies.forget(acknowledged)
        if status:
            for each in replies.carried_by(status, True) if replies else [status]:
                send_status(segment, each, now)

    def _remember(self, route: int, status: Status | None) -> None:
        if len(self._answers) >= MAX_FLOWS and route not in self._answers:
            oldest = next(iter(self._answers))
            del self._answers[oldest]
            self.unconfirmed.pop(oldest, None)
        self._answers[route] = status


def _is_too_large(offer: Offer) -> bool:
    symbols, size = offer.block_symbols, offer.symbol_size
    return symbols > _MAX_BLOCK_SYMBOLS or size > MAX_MTU or symbols * size > _MAX_BLOCK_BYTES


def _is_silent(job: _Job, since: float) -> bool:
    return all(each.heard < since and not each.is_idle for each in job.transfers)


def _incomplete(job: _Job) -> str:
    incoming, last = job.incoming, job.transfers[-1]
    arrived, size = sum(transfer.bytes_arrived for transfer in job.transfers), job.offer.size
    share = f"{min(math.floor(100 * arrived / size), 99)}%" if size else f"{arrived} bytes"
    if incoming.entries > 1:
        share = f"{incoming.entries - incoming.lacking} of {incoming.entries} files and folders"
    why = "the disk is too slow for the sender's --rate" if last.overrun else job.why
    return f"incomplete, {share} arrived: {why}; {_SAVED if arrived else 'nothing was stored'}"
