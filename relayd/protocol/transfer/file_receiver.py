"""The part of a node that receives files: it answers offers, and keeps the jobs that are under way."""

import logging
import math
from collections import deque
from dataclasses import dataclass, field

from relayd.native.packets import Arrival
from relayd.protocol.context import Context, Timer
from relayd.protocol.node import MAX_FLOWS
from relayd.protocol.peer import Peer
from relayd.protocol.stats import Drop, Files
from relayd.protocol.transfer.files import Begin, Delivery, Ended, Outcome, Received
from relayd.protocol.transfer.incoming_file import TICK, IncomingFile, send_status
from relayd.protocol.transfer.incoming_job import IncomingJob
from relayd.protocol.transfer.layouts import BundleLayout, Layout, PlainLayout, is_too_large
from relayd.protocol.transfer.names import plain_name
from relayd.protocol.transfer.reply_log import ReplyLog
from relayd.protocol.transfer.window import Window
from relayd.protocol.wire.codec import Cursor
from relayd.protocol.wire.jobs import NEEDS_LATER_RELEASE, REFUSED_BLOCK, JobOffer
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, State, Status
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import Options
from relayd.protocol.wire.packets import route_of
from relayd.protocol.wire.records import KEY_BYTES

log = logging.getLogger(__name__)

MAX_TRANSFERS = 8  # at once: each then has three blocks of the receiver's window
_CROWDED_SILENCE = 5.0  # seconds after which a silent transfer gives way to a new one
_RESTART_SILENCE = 0.2  # seconds: the least that a sender takes to start again after it was killed
_ROUTES_KEPT = 32  # of a job, for its last answers: a few for each path
_REPLY_LOGS = 64  # kept for jobs that have ended, whose senders may not have had all of them
_SAVED = "what came is saved, and the same command goes on from there"


@dataclass(eq=False)
class _Job:
    incoming: IncomingJob
    delivery: Delivery
    run: int | None
    transfers: list[IncomingFile] = field(default_factory=list)  # those that have ended too
    last: IncomingFile | None = None  # the one that ended it
    why: str | None = None  # that it is incomplete, if it is
    withdrawn: bool = False  # the sender has begun it again, so it has neither ended nor failed
    parted: bool = False  # the sender has said goodbye
    vouched: bool = False  # the sender has had a result for every entry, some perhaps before a restart


class FileReceiver:
    def __init__(self, context: Context, files: Files, begin: Begin | None) -> None:
        """With no `begin`, files are refused."""
        self.transfers: dict[int, IncomingFile] = {}
        self.received: deque[Received] = deque()  # these two are for the daemon to take
        self.ended: deque[Ended] = deque()
        # Routes whose sender may not know the outcome yet, and when it was last heard.
        self.unconfirmed: dict[int, float] = {}
        self._context, self._files, self._begin = context, files, begin
        self._stopping = False
        self._jobs: dict[IncomingJob, _Job] = {}
        self._closing = Timer(self._conclude_closed)
        self._answers: dict[int, Status | None] = {}  # kept so that a late offer does not start a job again
        self._superseded: deque[int | None] = deque(maxlen=MAX_TRANSFERS)  # runs
        self._reply_logs: dict[int, ReplyLog] = {}

    @property
    def job_count(self) -> int:
        return len(self._jobs)

    def stop(self, now: float) -> None:
        """Give up the jobs under way. The node may be about to restart, so their senders are not told."""
        self._stopping = True
        for transfer in list(self.transfers.values()):
            self._end(transfer, "the receiver was stopped", now)

    def on_arrival(self, peer: Peer, arrival: Arrival, now: float) -> None:
        route = route_of(arrival.flow)
        if transfer := self._heard_of(route, peer, now):
            transfer.on_arrival(arrival, now)
        else:
            peer.traffic.drops[Drop.LATE if route in self._answers else Drop.NO_ROUTE] += arrival.data_packets

    def on_note(self, peer: Peer, note: Note, now: float) -> None:
        transfer = self._heard_of(note.route, peer, now)
        if note.kind == Kind.GOODBYE:
            self._on_goodbye(note.route, Options.decode(note.content), now)
        elif note.kind == Kind.OFFER:
            offer = Offer.decode(note.content)
            job = None if offer.options.job is None else JobOffer.decode(offer.options.job)
            peer.traffic.unknown_options += offer.options.unknown
            self._withdraw(self.transfers.get(offer.options.replaces or -1), now)
            if transfer and note.route in self.transfers:
                transfer.on_offer(offer, job, now)
            elif note.route in self._answers:
                self._answer_again(peer, note.route, job, now)
            elif not self._stopping:
                self._on_new_offer(peer, note.route, offer, job, now)
        else:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1

    def _heard_of(self, route: int, peer: Peer, now: float) -> IncomingFile | None:
        transfer = self.transfers.get(route)
        if transfer:
            transfer.heard = now
            if peer.replaces(transfer.peer, now):
                transfer.peer = peer
        return transfer

    # Beginning

    def _on_new_offer(self, peer: Peer, route: int, offer: Offer, job: JobOffer | None, now: float) -> None:
        one_way, name = bool(offer.flags & OfferFlag.ONE_WAY), offer.name
        if job and offer.block_symbols == REFUSED_BLOCK:
            name = name.removesuffix(NEEDS_LATER_RELEASE)
        identity = job.identity if job else self._context.rng.randbytes(KEY_BYTES)
        stamp, run = int.from_bytes(identity[:8], signed=True), job.run if job else None
        layout: Layout = BundleLayout(job) if job and job.symbol_size else PlainLayout(offer, stamp)
        delivery, refusal = Delivery(identity, name if job and job.alone else None, one_way, bool(job)), None
        if self._begin is None:
            refusal = "it is an exit with no --output, so it takes no files"
        elif offer.receiver:
            send_status(peer, route, Status(State.FORGOTTEN), now)
        elif is_too_large(layout):
            refusal = "the file or its blocks are larger than the protocol allows"
        elif self._make_place(delivery, run, now) and (found := self._job_for(delivery, name, job, now)):
            window = Window(layout, found.incoming, self.transfers, one_way)
            transfer = IncomingFile(
                self._context, route, offer, layout, window, found.incoming, peer, self._end, now
            )
            found.transfers = [*found.transfers[-_ROUTES_KEPT:], transfer]
            self.transfers[route] = transfer
            transfer.on_offer(offer, job, now)
        elif one_way:
            refusal = "too many files are arriving, and a one-way sender cannot wait; nothing was stored"
        else:
            peer.traffic.drops[Drop.TOO_MANY_FLOWS] += 1
            log.warning("making %s wait: too many files are arriving, or the disk has hung", peer.name)
            send_status(peer, route, Status(State.BUSY), now)
        if refusal:
            self._files.count(False, 0)
            self.received.append(Received(plain_name(name), offer.size, 0.0, Outcome(False, refusal)))
            more = bool(offer.flags & OfferFlag.MORE) and not layout.is_bundle
            self.ended.append(Ended(plain_name(name), False, more, one_way, (route,)))
            self._answer(peer, route, None if one_way else Status(State.FAILED, text=refusal.encode()), now)

    def _job_for(self, delivery: Delivery, name: bytes, offer: JobOffer | None, now: float) -> _Job | None:
        """The routes of one run are its paths. None if the disk is busy."""
        run, entries = offer and offer.run, offer.entries if offer and offer.symbol_size else 1
        for job in self._jobs.values() if offer and offer.symbol_size else ():
            if (job.run, job.delivery, job.incoming.entries) == (
                run,
                delivery,
                entries,
            ) and not job.incoming.closing:
                return job
        if not (upload := self._begin and self._begin(delivery)):
            return None
        identity = self._context.rng.getrandbits(32) or 1
        incoming = IncomingJob(identity, plain_name(name), entries, upload, self._files, self.received, now)
        return self._jobs.setdefault(incoming, _Job(incoming, delivery, offer.run if offer else None))

    def _make_place(self, delivery: Delivery, run: int | None, now: float) -> bool:
        """An earlier run of the same job saves what it has, in time for this one's questions."""
        if run not in self._superseded:  # or two that run at once would take turns to end each other
            for earlier in self._silent_runs(delivery, now - _RESTART_SILENCE):
                if earlier.run != run:
                    self._superseded.append(earlier.run)
                    self._withdraw_all(earlier, now)
        if len(self.transfers) >= MAX_TRANSFERS:
            quietest = min(self.transfers.values(), key=lambda transfer: transfer.heard)
            if now - quietest.heard > _CROWDED_SILENCE:
                quietest.timed_out = True
                self._end(quietest, "the sender fell silent, and another needed its place", now)
        return len(self.transfers) < MAX_TRANSFERS

    def _silent_runs(self, delivery: Delivery, since: float) -> list[_Job]:
        same = [job for job in self._jobs.values() if job.delivery == delivery and not job.incoming.closing]
        return [job for job in same if all(each.heard < since and not each.is_idle for each in job.transfers)]

    def _open_routes(self, job: _Job) -> list[IncomingFile]:
        return [each for each in self.transfers.values() if each.job is job.incoming]

    # Ending

    def _on_goodbye(self, route: int, options: Options, now: float) -> None:
        self._withdraw(self.transfers.get(options.replaces or -1), now)
        if transfer := self.transfers.get(route):
            unread = None if options.job is None else Cursor(options.job).varint()
            job = self._jobs[transfer.job]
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
            self._remember(transfer.route, None if transfer.one_way else Status(State.FORGOTTEN))
            transfer.close(now)
            if not self._open_routes(job):
                job.withdrawn = True
                transfer.job.close()
                self._conclude_closed(now)

    def _withdraw_all(self, job: _Job, now: float) -> None:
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
            if not (transfer.one_way and transfer.timed_out):  # after an outage, it may take the rest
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
        incoming.sum_up(failure, now)
        ok, more = not (failure or incoming.failure), bool(last.offer.flags & OfferFlag.MORE)
        routes, more = routes or [last], more and not last.layout.is_bundle
        self.ended.append(Ended(incoming.name, ok, more, last.one_way, tuple(each.route for each in routes)))
        for transfer in () if job.parted or (last.one_way and job.why) else routes:
            self._tell_sender(transfer, failure, now)
        silence = min((now - incoming.started) / 2, _CROWDED_SILENCE)
        for earlier in self._silent_runs(job.delivery, now - silence) if ok else ():
            earlier.incoming.close()  # so that it saves nothing of files that are now whole
            self._withdraw_all(earlier, now)

    def _tell_sender(self, transfer: IncomingFile, failure: str | None, now: float) -> None:
        job, route = transfer.job, transfer.route
        status: Status | None = Status(State.STORED, text=job.stored_as.encode())
        if transfer.one_way or (self._stopping and failure):
            status = None
        elif transfer.layout.is_bundle and transfer.timed_out:  # a sender that is still there goes on
            self._remember(route, Status(State.FORGOTTEN))
            return
        elif transfer.layout.is_bundle and not failure:
            if len(self._reply_logs) >= _REPLY_LOGS:
                self._remember(oldest := next(iter(self._reply_logs)), Status(State.FORGOTTEN))
                del self._reply_logs[oldest]
            status, self._reply_logs[route] = Status(State.STORED, job.identity), job.replies
        elif why := failure or job.failure:
            status = Status(State.FAILED, text=why.encode())
        self._answer(transfer.peer, route, status, now)

    def _answer(self, peer: Peer, route: int, status: Status | None, now: float) -> None:
        self._remember(route, status)
        self.unconfirmed[route] = now
        self._answer_again(peer, route, None, now)

    def _answer_again(self, peer: Peer, route: int, job: JobOffer | None, now: float) -> None:
        status, replies = self._answers[route], self._reply_logs.get(route)
        if route in self.unconfirmed:
            self.unconfirmed[route] = now
        if replies and job:
            replies.forget(job.acknowledged)
        if status:
            for each in replies.carried_by(status, 0, True) if replies else [status]:
                send_status(peer, route, each, now)

    def _remember(self, route: int, status: Status | None) -> None:
        if len(self._answers) >= MAX_FLOWS and route not in self._answers:
            oldest = next(iter(self._answers))
            del self._answers[oldest]
            self.unconfirmed.pop(oldest, None)
        self._answers[route] = status


def _incomplete(job: _Job) -> str:
    incoming, last = job.incoming, job.transfers[-1]
    arrived, size = sum(transfer.bytes_arrived for transfer in job.transfers), last.layout.size
    share = f"{min(math.floor(100 * arrived / size), 99)}%" if size else f"{arrived} bytes"
    if incoming.entries > 1:
        share = f"{incoming.entries - incoming.lacking} of {incoming.entries} files and folders"
    why = "the disk is too slow for the sender's --rate" if last.overrun else job.why
    has_saved = job.delivery.resumable and arrived
    return f"incomplete, {share} arrived: {why}; {_SAVED if has_saved else 'nothing was stored'}"
