"""One try at sending a feed's blocks, on a route of its own. If the receiver restarts, another follows."""

import logging
import math
import sys
from dataclasses import dataclass

from relayd.native.packets import Batch
from relayd.protocol.context import MEMORY_FOR_FILES, Context, Timed
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.forecast import ShortfallEstimator, predict
from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import DEFAULT_TARGET, SourceSettings
from relayd.protocol.timing import ELASTIC_TIMING, FILE_TIMING, QUIET_GAPS
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.transfer import sizes
from relayd.protocol.transfer.blocks import Block, Blocks
from relayd.protocol.transfer.feed import Feed
from relayd.protocol.transfer.files import Outcome
from relayd.protocol.transfer.in_flight import InFlight, reached
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.wire.jobs import Goodbye, OfferFlag, State, Status
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import PathFlag, PathState
from relayd.protocol.wire.packets import FIELDS, NUMBERS, START_STEP

log = logging.getLogger(__name__)

CONTACT_TIMEOUT, STALL_TIMEOUT = 10.0, 60.0  # seconds of silence before the first answer, and after it
BYTES_PER_OFFER = 4000  # the link carries at least this much between offers, so that they take under a tenth
_LEAD = 0.004  # seconds of packets kept ready for the link
_BATCHES_PER_TURN = 16  # so that reports are read in between
_TICK = 0.03  # seconds between checks of the timeouts
_NOTICEABLE = 3.0  # seconds: a wait this long is worth a line in the log
_OFFER_INTERVAL = 0.1  # seconds of silence, on top of a round trip, after which an offer asks for a status
_OFFER_BACK_OFF, _LONGEST_BACK_OFF = 1.5, 1.0  # each that goes unanswered waits longer, up to so many seconds
_SILENT_OFFERS = 3  # in a row that go unanswered, after which other paths take copies of its blocks
_SHARING_LINKS = 8  # or until it leaves room on a slow channel that so many links share
_STATUS_PACKETS = 32  # a receiver waits for so many between statuses
_OFFERS_PER_TIMEOUT = 4  # at least, so that a timeout is not one lost note
_TIMEOUT_ROUNDS = 32  # of the slowest link known: four tries over eight like it
# An offer's answer is late, and the path is traced, after so many seconds and rounds of each of its links.
_LATE, _LATE_ROUNDS = 1.0, 4
_KEEPALIVE = 30.0  # seconds; relays may hold the rest of a file for longer than they remember a silent route
# A status that was repeated on its way can be older than the news that no link is repairing any more. So a
# block that it shows short is mended only after so many rounds and seconds.
_TOP_UP_ROUNDS, _TOP_UP_SLACK = 5, 0.02
# One way, so many offers go before the data and again after it. During it, they are so many seconds apart.
_ONE_WAY_OFFERS, _ONE_WAY_INTERVAL = 10, 0.5


@dataclass
class Job:
    """What all the attempts of one sender share."""

    source: SourceSettings
    one_way: bool
    timeout: float | None
    far_ends: dict[Neighbour, FarEnd]  # by the first link of each path
    answered: bool = False  # a receiver has been heard


class Attempt(Timed):
    def __init__(self, context: Context, onward: Neighbour, job: Job, feed: Feed, now: float) -> None:
        super().__init__()
        self.route = context.rng.getrandbits(32)
        self.feed = feed
        self.outcome: Outcome | None = None
        self.timed_out = self._stopped = self._told_of_wait = False
        self._blocks = Blocks(feed)
        self._context, self.onward, self._control, self._job = context, onward, onward.control, job
        # A batch's number is its seed in the outer code, so a second one-way pass adds to the first.
        self._first_batch = context.rng.randrange(0, NUMBERS, START_STEP) if job.one_way else 0
        self._timing = FILE_TIMING if job.one_way else ELASTIC_TIMING
        self._flight = InFlight()
        self._shortfall = ShortfallEstimator(memory=4096)
        self._status: Status | None = None
        self._path = PathState()
        self.heard = self._progress_at = self._offered_at = self._busy_at = now
        self._offers = self._final_offers = 0
        self._asked = 0  # offers since the last status
        self._status_gap = 0.0  # seconds; about the longest lately
        self._held_at = now  # when a link last had some of the file on its way
        self._offer_file(now)
        if job.one_way:  # no status will say what the receiver has room for, or what the path loses
            control, source = self._control, job.source
            self._blocks.allowed = sys.maxsize
            self._blocks.shortfall = predict(
                control.settings, control.loss, source.hops, self._batch_size(), source.field
            )

    @property
    def bytes_arrived(self) -> int:
        return self._blocks.bytes_arrived

    @property
    def answered(self) -> bool:
        return self._status is not None

    @property
    def is_silent(self) -> bool:
        return self._asked >= _SILENT_OFFERS

    @property
    def blocks_written(self) -> int:
        return self._status.written if self._status else 0

    def say_goodbye(self, goodbye: Goodbye, now: float) -> None:
        """Every node on the path then drops what it still holds of this try."""
        self._stopped = True
        if not self._job.one_way:
            self.onward.cancel(self.route << 8, now)
        self.onward.start_note(self.route, DEFAULT_TARGET, Kind.GOODBYE, goodbye.encode(), now)

    def send_batches(self, now: float) -> bool:
        """Keep the link supplied. Returns whether there is more to send."""
        control, one_way = self._control, self._job.one_way
        if self.outcome or not (self._offers >= _ONE_WAY_OFFERS if one_way else self._status):
            return False
        if control.backlog(self.route << 8) > _LEAD * control.rate:
            return True
        size = self._batch_size()
        unsafe = self.feed.unsafe_bytes // self.feed.symbol_size
        symbols = sizes.bundle_block(self.feed.block_symbols, size, self._flight.rate, unsafe)
        held_on_path = (self.onward.recoder.interleaving.depth(self._timing, now) - 1) * (self._path.hops + 1)
        for _ in range(_BATCHES_PER_TURN):
            if not one_way and self._context.memory.used > MEMORY_FOR_FILES:
                return False
            block = self._blocks.choose(one_way, symbols, now)
            if block is None:
                if held_on_path and self._offered_at <= self._flight.last_sent < now:
                    self._offer_file(now)  # a note makes every hop send its interleaved group
                return self.feed.busy
            self._send_batch(block, size, now)
            if control.backlog(self.route << 8) > _LEAD * control.rate:
                break
        return True

    def on_status(self, status: Status, path: PathState, now: float) -> None:
        self._job.answered = True
        if status.state == State.FAILED:
            self.outcome = Outcome(False, f"the receiver failed: {plain_text(status.text)}")
        elif status.state == State.BUSY:
            self.heard = now
            log.warning("the receiver is busy with other files; waiting")
        else:
            self._on_progress(self.feed.on_status(status), path, now)
            if self.feed.wants_offer:
                self._context.wake_by(self._offered_at + self._least_offer_gap, self)

    def _on_progress(self, status: Status, path: PathState, now: float) -> None:
        last = self._status
        if status.state == State.STORED:
            self.heard, self._asked, self._blocks.allowed = now, 0, 0
            self._blocks.open.clear()
        if status.state != State.RECEIVING or (last and status.serial <= last.serial):
            return
        silence, self._asked = now - self.heard, 0
        self._progress_at += max(silence - self._patience, 0)  # an outage has a timeout of its own
        self._status_gap = max(
            min(silence, 4 * self._status_gap + _OFFER_INTERVAL), self._status_gap - silence / 4
        )
        if last is None or (status.written, status.missing) != (last.written, last.missing):
            self._progress_at = now
        self._status, self._path, self.heard = status, path, now
        self._flight.on_status(status, path, now)
        self._shortfall.add(status.symbols, status.lacking)
        self._blocks.shortfall = self._shortfall.shortfall()
        self._blocks.topped_up = not path.flags & PathFlag.FIXED
        if path.flags & PathFlag.HOLDING:
            self._held_at = now
        self._blocks.on_missing(status.written, status.missing, now)
        size = max(self.feed.size, self.feed.bytes_taken)
        seconds = max(self._flight.round_trip, self._blocks.repair_time - path.queue)
        self._blocks.most_unsafe = sizes.most_unsafe(size, self._control.rate * seconds)
        self._blocks.make_up(
            lambda block: self._settled(block, status, now), self._flight.rate * path.slowest
        )

    def on_timer(self, now: float) -> None:
        if self.outcome or self._stopped:
            return
        self._context.wake_by(now + _TICK, self)
        if not self.onward.idle:
            self._busy_at = now
        if self._job.one_way:
            self._on_one_way_timer(now)
            return
        if now - max(self.heard, self._offered_at) >= self._patience or now - self._offered_at > _KEEPALIVE:
            self._asked += 1
            self._offer_file(now)
        elif self.feed.wants_offer and now >= self._offered_at + self._least_offer_gap:
            self._offer_file(now)
        self._check_time(now)

    @property
    def _least_offer_gap(self) -> float:
        """Seconds between offers that acknowledge replies: one for each burst of statuses."""
        return max(self._path.hops * self._path.slowest / 2, self._offer_spacing)

    @property
    def _patience(self) -> float:
        """How long a silence may last before an offer asks for a status."""
        if self.feed.idle and not self._asked:
            return self._timeout / _OFFERS_PER_TIMEOUT
        round_trip = max(self._path.hops * self._path.slowest / 2, self._control.round_time(self._timing))
        if self._status is None and self._control.reporting:  # each link repeats the offer meanwhile
            round_trip = _SHARING_LINKS * self._control.least_round_trip + round_trip
        wait = max(_OFFER_INTERVAL + round_trip, self._offer_spacing)
        if self._path.flags & PathFlag.HOLDING or self.onward.holds(self.route << 8):
            # The receiver will speak when more arrives.
            wait = max(
                wait, 2 * self._status_gap, _STATUS_PACKETS * self.feed.symbol_size / self._control.rate
            )
        longest = max(_LONGEST_BACK_OFF, _SHARING_LINKS * self._offer_spacing)
        wait = max(wait, min(wait * _OFFER_BACK_OFF ** min(self._asked, 16), longest))
        return min(wait, self._timeout / _OFFERS_PER_TIMEOUT)

    @property
    def _timeout(self) -> float:
        """The default grows on a path so slow that a few exchanges would take it all."""
        least = STALL_TIMEOUT if self._job.answered else CONTACT_TIMEOUT
        return self._job.timeout or max(least, math.ceil(_TIMEOUT_ROUNDS * self._slowest_round))

    @property
    def _slowest_round(self) -> float:
        """Seconds, on any link that is known."""
        control = self._control
        turns = _SHARING_LINKS * self.feed.symbol_size / control.rate  # a packet may wait for all the others
        first_link = control.round_time(self._timing) + turns if control.reporting else 0
        return max(first_link, self._path.slowest)

    @property
    def _offer_spacing(self) -> float:
        """Offers skip the link's queue, so on a slow link they must leave room for the data."""
        return BYTES_PER_OFFER / self._control.rate

    def _batch_size(self) -> int:
        return sizes.batch_size(
            self._control.settings,
            self._job.source,
            self._path,
            self._flight.rate,
            self.feed.size,
            self._job.one_way,
        )

    def _send_batch(self, block: Block, size: int, now: float) -> None:
        flight = self._flight
        field = FIELDS.index(self._job.source.field)
        number = (self._first_batch + flight.batches) % NUMBERS
        label, symbols = block.next_batch(number, size)
        count = -(-len(symbols) // self.feed.symbol_size)
        batch = Batch(self.route << 8, number, label.encode(), count, field, self._context.memory)
        batch.cut(symbols, self.feed.symbol_size)
        self.onward.recoder.on_close(OutgoingBatch(batch, self._timing, math.inf, size, DEFAULT_TARGET), now)
        flight.on_sent(now)
        block.batches, block.changed_at, block.sent_at = flight.batches, now, now

    def _settled(self, block: Block, status: Status, now: float) -> bool:
        """Whether all that was sent for the block has arrived, or never will."""
        path, closed = self._path, reached(status.closed, block.batches)
        if closed and path.flags & PathFlag.FIXED:
            return True
        if self._blocks.topped_up and (path.flags & PathFlag.HOLDING):
            return False
        if closed:
            since = max(block.changed_at, self._held_at) if self._blocks.topped_up else block.changed_at
            return now - since > _TOP_UP_SLACK + _TOP_UP_ROUNDS * path.slowest + path.queue
        offered = reached(status.offered, block.batches)
        since = max(block.changed_at, self._busy_at, self._held_at)
        return offered and self.onward.idle and self._flight.overdue(since, path, now)

    def _offer_file(self, now: float) -> None:
        offer = self.feed.offer()
        offer = offer._replace(
            flags=offer.flags | (OfferFlag.FINISHED if self._final_offers else 0),
            receiver=self._status.receiver if self._status else 0,
            batches=self._flight.batches & 0xFFFFFFFF,
            timeout=offer.timeout
            if self._job.one_way
            else min(max(offer.timeout, math.ceil(self._timeout)), 0xFFFF),
        )
        self.onward.start_note(self.route, DEFAULT_TARGET, Kind.OFFER, offer.encode(), now)
        if not self._job.one_way:
            late = _LATE + _LATE_ROUNDS * (self._path.hops or _SHARING_LINKS) * self._slowest_round
            self._job.far_ends[self.onward].on_asked(min(late, self._timeout / 3), now)
        self._offers += 1
        self._offered_at = now
        self._context.wake_by(now + _TICK, self)

    def _on_one_way_timer(self, now: float) -> None:
        interval = max(_ONE_WAY_INTERVAL, self._offer_spacing)
        if self._offers < _ONE_WAY_OFFERS or now - self._offered_at > interval:
            self._offer_file(now)
        elif self.feed.drained and not self._blocks.open and self._drained(now):
            self._final_offers += 1
            self._offer_file(now)
            if self._final_offers == _ONE_WAY_OFFERS:
                self.outcome = Outcome(True, "")

    def _drained(self, now: float) -> bool:
        """Whether the relays are through with a one-way file. Its last offers would overtake their data."""
        control, size = self._control, self._batch_size()
        group = min(self.onward.recoder.interleaving.depth(FILE_TIMING, now), self._flight.batches) * (
            control.settings.budget or 2 * size
        )
        each_relay = (group + QUIET_GAPS) * self.feed.symbol_size / control.rate
        wait = (self._job.source.hops - 1) * each_relay
        if self.onward.idle and wait > _NOTICEABLE and not self._told_of_wait:
            self._told_of_wait = True
            log.info("all sent; giving the relays %.0f s to pass it on, going by --hops", wait)
        return self.onward.idle and now - self._busy_at >= wait

    def _check_time(self, now: float) -> None:
        timeout = self._timeout
        if now - self.heard > timeout:
            what = "the receiver stopped answering" if self._job.answered else "no receiver answered"
            self.outcome, self.timed_out = Outcome(False, f"{what} for {timeout:g} s"), True
        elif not self._blocks.open:
            self._progress_at = now  # only the receiver's disk is left to wait for
        elif self.heard - self._progress_at > timeout:
            why = f"the receiver answers, but no data has reached it for {timeout:g} s"
            self.outcome = Outcome(False, f"{why}; if a link drops large packets, lower --mtu")
            self.timed_out = True
