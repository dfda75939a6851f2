"""The role that sends files.

A job goes as one *bundle* if it can. A receiver of release 0.1.0 shows itself by its first answer, and gets
the job's lone files one by one, as *plain* transfers. So does any receiver one way, if there is nothing else.
"""

import logging
import random

from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.port import Transmit
from relayd.protocol.settings import DEFAULT_TARGET, LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.attempt import Attempt, Job
from relayd.protocol.transfer.feeds import BundleFeed, Feed, PlainFeed
from relayd.protocol.transfer.files import File, Listing, Outcome, is_lone_file
from relayd.protocol.transfer.ledger import Fate, Ledger, Sent
from relayd.protocol.transfer.offers import Offers
from relayd.protocol.transfer.packer import Packer
from relayd.protocol.wire.codec import varints
from relayd.protocol.wire.messages import Kind, State, Status
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import NO_LIMIT, NO_OPTIONS, Options
from relayd.protocol.wire.records import Entry

log = logging.getLogger(__name__)

ONE_WAY_RATE = 1_250_000.0  # bytes a second with no --rate, since nothing comes back to find one from
_ATTEMPTS = 5  # with no progress; a receiver that restarts more often is in a crash loop
_OLD_REFUSAL = b"larger than the protocol allows"  # what release 0.1.0 says to an offer that is not for it
OLD_RECEIVER = "the receiver is release 0.1.0, which takes only single files; upgrade it, or send an archive"


class FileSender(Node):
    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        source: SourceSettings,
        one_way: bool = False,
        timeout: float | None = None,
    ) -> None:
        super().__init__(rng, LinkSettings(), [link])
        self.one_way = one_way
        self.outcome: Outcome | None = None
        self.can_resume = False  # the receiver has saved some of the job
        self.gave_up = False  # the outcome is a failure of the whole job, and not of one file
        self.ledger = Ledger((), self.files)
        self._next = self.paths[0].neighbour
        self._job = Job(source, one_way, timeout)
        self._attempt: Attempt | None = None
        self._packer: Packer | None = None  # None for plain transfers
        self._singles: list[Entry] = []  # that those have yet to begin, the last first
        self._single: tuple[Entry, File] | None = None
        self._bytes_before = 0  # of the plain transfers that have ended
        self._restarts = 0  # of the receiver, since it last stored anything
        self._path_mtu = NO_LIMIT

    def start(self, job: File | Listing, now: float) -> None:
        """Begin a job. `outcome` is set when it has ended."""
        listing, control = Listing.of(job) if isinstance(job, File) else job, self._next.control
        if self.one_way:
            control.limit_rate(control.settings.rate or ONE_WAY_RATE)
        self._listing, self._offers = listing, Offers(listing, self._job, control, self.context.rng)
        self.ledger, self.outcome, self.gave_up = Ledger(listing.entries, self.files), None, False
        self._bytes_before = self._restarts = 0
        if self.one_way and all(map(is_lone_file, listing.entries)):
            self._send_singly(None, now)
        else:
            self._packer = Packer(listing, self.ledger, self.one_way)
            self._try(now)

    @property
    def bytes_arrived(self) -> int:
        return self._bytes_before + (self._attempt.bytes_arrived if self._attempt else 0)

    @property
    def sends_singly(self) -> bool:
        return self._single is not None

    @property
    def flow_count(self) -> int:
        return int(self._attempt is not None)

    def flush(self, now: float) -> None:
        if self._attempt:
            self._give_up(self._attempt, "interrupted", now)

    def poll_transmit(self, now: float) -> list[Transmit]:
        self.context.run_timers(now)
        attempt, link, more = self._attempt, self._next.link, False
        if attempt:
            more = attempt.send_batches(now)
            self._review(attempt, now)
        transmits = super().poll_transmit(now)
        if more and link.idle:
            self.context.wake_by(now, link)
        return transmits

    def _try(self, now: float, options: Options = NO_OPTIONS, route: int | None = None) -> None:
        feed: Feed
        if self._packer:
            offer, job = self._offers.of_bundle(self._path_mtu)
            feed = BundleFeed(offer._replace(options=options), job, self._packer, self.one_way)
        elif self._single:
            entry, file = self._single
            offer, lone = self._offers.of_file(entry, bool(self._singles), self._path_mtu)
            feed = PlainFeed(offer._replace(options=options), lone, file, self._listing.new_hash())
        self._attempt = Attempt(self.context, self._next, self._job, feed, route, now)

    def _try_again(self, attempt: Attempt, options: Options, now: float) -> None:
        self._say_goodbye(attempt, options, now)
        if isinstance(attempt.feed, BundleFeed):
            attempt.feed.give_back()
        self._try(now, options)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        attempt = self._attempt
        if note.kind != Kind.STATUS:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1
        elif attempt and note.route == attempt.route and not self.one_way:
            status = Status.decode(note.content)
            peer.traffic.unknown_options += status.options.unknown
            self._path_mtu = min(status.options.limits)
            if self._packer and not attempt.answered and _is_old_receivers(status):
                self._fall_back(attempt, status, now)
                return
            attempt.on_status(status, note.path, now)
            size = self._offers.symbol_size(self._single and self._single[0], status.options.limits.mtu)
            if attempt.forgotten:
                self._on_restart(attempt, now)
            elif not attempt.outcome and size < attempt.feed.symbol_size:
                # An attempt's symbols have one size. The receiver learns that nothing has failed.
                log.warning("the path's MTU is %d; going on with packets that fit", self._path_mtu)
                self._try_again(attempt, Options(replaces=attempt.route), now)

    def _on_restart(self, attempt: Attempt, now: float) -> None:
        self._restarts = 1 if self._packer and attempt.blocks_written else self._restarts + 1
        if self._restarts == _ATTEMPTS:
            self._give_up(attempt, f"the receiver restarted {_ATTEMPTS} times", now)
        else:
            way = "going on from what it has saved" if self._packer else "sending the file again"
            log.warning("the receiver restarted; %s", way)
            self._try_again(attempt, NO_OPTIONS, now)

    def _fall_back(self, attempt: Attempt, status: Status, now: float) -> None:
        """If the receiver has taken the offer, then it has begun the job's first file."""
        for entry in self.ledger.unsettled():
            if not is_lone_file(entry):
                self.ledger.settle(Sent(entry, Fate.FAILED, OLD_RECEIVER))
        self._job.answered, taken = True, status.state == State.RECEIVING
        if taken:
            log.info("the receiver is release 0.1.0: it takes one file at a time, and cannot resume")
            attempt.stop()
        else:
            self._say_goodbye(attempt, NO_OPTIONS, now)
        self._send_singly(attempt.route if taken else None, now)

    def _send_singly(self, route: int | None, now: float) -> None:
        self._stop_reading()
        self._singles = self.ledger.unsettled()[::-1]
        self._next_single(route, now)

    def _next_single(self, route: int | None, now: float) -> None:
        self._attempt, self._restarts = None, 0
        while self._singles:
            entry = self._singles.pop()
            try:
                self._single = entry, self._listing.open(entry)
            except OSError as error:
                self.ledger.cannot_read(entry, error)
                route = None
            else:
                self._try(now, route=route)
                return
        self.outcome = self.ledger.outcome

    def _review(self, attempt: Attempt, now: float) -> None:
        """Go on from an attempt that has ended, or that has nothing left to send."""
        feed, outcome = attempt.feed, attempt.outcome
        if isinstance(feed, PlainFeed) and outcome and self._single and not attempt.timed_out:
            entry = self._single[0]
            fate = Fate.FAILED if not outcome.ok else Fate.SENT if self.one_way else Fate.STORED
            self.ledger.settle(Sent(entry, fate, outcome.text, feed.digest))
            self._bytes_before += entry.size
            self._stop_reading()
            if not (self.one_way and outcome.ok):
                self._say_goodbye(attempt, NO_OPTIONS, now)
            self._next_single(None, now)
        elif outcome and not outcome.ok:
            self._give_up(attempt, outcome.text, now)
        elif outcome if self.one_way else self._packer and not self.ledger.left:
            self._finish(attempt, now)
        elif isinstance(feed, BundleFeed) and self._packer and feed.drained and feed.answered:
            self._packer.on_all_answered()
            self.context.wake_by(now, self._next.link)

    def _finish(self, attempt: Attempt, now: float) -> None:
        self._stop_reading()
        self._attempt, self.outcome = None, self.ledger.outcome
        if not self.one_way:
            self._say_goodbye(attempt, Options(job=varints(self.ledger.unread)), now)

    def _give_up(self, attempt: Attempt, why: str, now: float) -> None:
        self.can_resume = attempt.feed.is_bundle and attempt.blocks_written > 0
        self._stop_reading()
        self._attempt, self.outcome, self.gave_up = None, Outcome(False, why), True
        self.files.count(False, 0)
        self._say_goodbye(attempt, NO_OPTIONS, now)

    def _stop_reading(self) -> None:
        if self._packer:
            self._packer.close()
        if self._single:
            self._single[1].close()
        self._packer = self._single = None

    def _say_goodbye(self, attempt: Attempt, options: Options, now: float) -> None:
        """Every node on the path then drops what it still holds of that try."""
        attempt.stop()
        if not self.one_way:
            self._next.cancel(attempt.route << 8, now)
        self._next.start_note(attempt.route, DEFAULT_TARGET, Kind.GOODBYE, options.encode(), now)


def _is_old_receivers(status: Status) -> bool:
    refused = status.state == State.FAILED and _OLD_REFUSAL in status.text
    return status.options.job is None and (refused or status.state == State.RECEIVING)
