"""One try at sending a feed's blocks, on a route of its own. If the receiver restarts, another follows."""

import logging
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace

from relayd.protocol.context import MEMORY_FOR_FILES, Context, Timed
from relayd.protocol.link.link import Link
from relayd.protocol.link.measurement import Rate
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.route import Route, opening_of
from relayd.protocol.segment import Owner, Segment
from relayd.protocol.settings import SourceSettings
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.transfer import sizes
from relayd.protocol.transfer.blocks import Block, Blocks
from relayd.protocol.transfer.feed import Feed
from relayd.protocol.transfer.files import Outcome
from relayd.protocol.transfer.forecast import ShortfallEstimator, predict
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.jobs import Goodbye, OfferFlag, State, Status
from relayd.protocol.wire.limits import BASE_MTU, MAX_BATCH_SIZE, MAX_MTU, payload_size
from relayd.protocol.wire.messages import NO_BATCH, Note, NoteKind, PathFlag, RouteKind

log = logging.getLogger(__name__)

CONTACT_TIMEOUT, STALL_TIMEOUT = 10.0, 60.0  # seconds of silence before the first answer, and after it
BYTES_PER_OFFER = 4000  # the link carries at least this much between offers, so that they take under a tenth
_LEAD, _MOST_LEAD = 0.01, 2 << 20  # seconds of packets kept ready for the link; and bytes
_BATCHES_PER_TURN = 16  # so that the engine's turn comes in between
_TICK = 0.03  # seconds between checks of the timeouts
_OFFER_INTERVAL = 0.1  # seconds of silence, beyond the path's rounds, before an offer asks for a status
_OFFER_BACK_OFF, _LONGEST_BACK_OFF = 1.5, 1.0  # each that goes unanswered waits longer, up to so many seconds
_SILENT_OFFERS = 3  # in a row that go unanswered, after which other paths take copies of its blocks
_SHARING_LINKS = 8  # a packet may wait for so many others, on a slow channel that they share
_OFFERS_PER_TIMEOUT = 4  # at least, so that a timeout is not one lost note
_TIMEOUT_ROUNDS = 32  # of the slowest link known: four tries over eight like it
# An offer's answer is late, and the path is traced, after so many seconds and rounds of each of its links.
_LATE, _LATE_ROUNDS = 1.0, 4
_KEEPALIVE = 30.0  # seconds between offers at most, so that no node forgets the route
# One way, so many offers go before the data and again after it. During it, they are so many seconds apart.
_ONE_WAY_OFFERS, _ONE_WAY_INTERVAL = 4, 0.5
# A one-way relay holds each of its last batches for the time of so many packets beside the batch's own: the
# silence that ends it, and the wait for others to interleave it with.
_HELD_PACKETS = 36
_NOTICEABLE = 3.0  # seconds: a wait this long is worth a line in the log
_SEEDS = 1 << 24  # among which a one-way pass begins


@dataclass
class Job:
    """What all the attempts of one sender share."""

    source: SourceSettings
    one_way: bool
    timeout: float | None
    far_ends: dict[NextPort, FarEnd]
    answered: bool = False  # a receiver has been heard


class Attempt(Timed, Owner):
    def __init__(
        self,
        context: Context,
        port: NextPort,
        job: Job,
        feed: Feed,
        on_status: Callable[["Attempt", Status, float], None],
        now: float,
    ) -> None:
        super().__init__()
        self.feed = feed
        self.outcome: Outcome | None = None
        self.timed_out = self._stopped = False
        self._blocks, self._context, self._job, self._on_status = Blocks(feed), context, job, on_status
        # A batch's number is its seed in the outer code, so a second one-way pass adds to the first.
        self._next_batch = context.rng.randrange(_SEEDS) if job.one_way else 0
        self._shortfall = ShortfallEstimator()
        self._arrivals, self._arrived = Rate(now), 0  # symbols
        self._status: Status | None = None
        self.heard = self._progress_at = self._offered_at = now
        self._offers = self._final_offers = 0
        self._empty_at = math.inf  # one way, when the relays should have passed everything on
        self._asked = 0  # offers since the last status
        self._status_gap = 0.0  # seconds; about the longest lately
        self._broken_block = -1  # the last that was open when the route broke
        self._reach, self._reached_at = 0, now  # links of the path that have been heard of, and when
        source = job.source
        if feed.symbol_size <= payload_size(BASE_MTU, MAX_BATCH_SIZE, source.field):  # no link need probe
            source = replace(source, mtu=min(source.mtu, BASE_MTU))
        opening = opening_of(RouteKind.FILE, source, job.one_way)
        self.route = Route(context, port, opening, self, self._on_opened)
        self.route.open(now)
        context.wake_by(now + _TICK, self)
        if job.one_way:  # no status will say what the receiver has room for, or what the path loses
            link = self._link
            self._blocks.allowed = sys.maxsize
            self._blocks.shortfall = predict(
                link.settings, link.loss, source.hops, self._batch_size, source.field
            )

    @property
    def bytes_arrived(self) -> int:
        status = self._status
        in_open_batches = (status.arrived - status.symbols + status.lacking) % (1 << 32) if status else 0
        unsure = max(self._blocks.missing - in_open_batches, 0)
        return max(self.feed.bytes_taken - unsure * self.feed.symbol_size, 0)

    @property
    def answered(self) -> bool:
        return self._status is not None

    @property
    def is_silent(self) -> bool:
        return self._asked >= _SILENT_OFFERS

    @property
    def blocks_written(self) -> int:
        return self._status.written if self._status else 0

    @property
    def mtu(self) -> int:
        """The path's, as far as that is settled."""
        path = self.route.path
        return MAX_MTU if path.flags & (PathFlag.PROBING | PathFlag.UNKNOWN) else path.mtu

    def say_goodbye(self, goodbye: Goodbye, now: float) -> None:
        """Every node on the path then drops what it still holds of this try."""
        self._stopped = True
        if self.route.segment:
            self.route.segment.send_note(NoteKind.GOODBYE, goodbye.encode(), now)
        self.route.close(now)

    def send_batches(self, now: float) -> None:
        """Keep the link supplied. The engine asks for a turn when it runs low."""
        engine, flow = self._context.engine, self.route.segment.outflow if self.route.segment else None
        if self.outcome or flow is None or not self._may_send:
            return
        size, link = self._batch_size, self._link
        lead = min(max(_LEAD * link.rate, self.feed.symbol_size), _MOST_LEAD)
        enough = max(2 * lead, link.bulk.depth * size * self.feed.symbol_size)
        engine.set_flow(flow, low_water=lead)
        unsafe = self.feed.unsafe_bytes // self.feed.symbol_size
        symbols = sizes.bundle_block(self.feed.block_symbols, size, self._arrivals.value, unsafe)
        is_low = engine.backlog(flow) <= lead
        for _ in range(max(_BATCHES_PER_TURN, link.bulk.depth) if is_low else 0):
            if engine.backlog(flow) >= enough or engine.memory() > MEMORY_FOR_FILES:
                return
            block = self._blocks.choose(self._job.one_way, symbols, now)
            if block is None:
                is_low = self.feed.busy
                break
            self._send_batch(flow, block, size, now)
        if is_low:
            self._context.wake_by(now, self)

    def on_note(self, segment: Segment, note: Note, now: float) -> None:
        if note.kind != NoteKind.STATUS:
            super().on_note(segment, note, now)
        elif not self._job.one_way:
            status = Status.decode(note.content)
            self._job.far_ends[self.route.port].on_heard(segment.path.hops, now)
            self._on_status(self, status, now)

    def on_status(self, status: Status, now: float) -> None:
        self._job.answered = True
        if status.state == State.FAILED:
            self.outcome = Outcome(False, f"the receiver failed: {plain_text(status.text)}")
        elif status.state == State.BUSY:
            self.heard = now
            log.warning("the receiver is busy with other files; waiting")
        else:
            self._on_progress(self.feed.on_status(status), now)
            if self.feed.wants_offer:
                self._context.wake_by(self._offered_at + self._least_offer_gap, self)

    def on_timer(self, now: float) -> None:
        if self.outcome or self._stopped:
            return
        self._context.wake_by(now + _TICK, self)
        if self._job.one_way:
            self._on_one_way_timer(now)
            return
        if not self.answered and (reach := self.route.path.hops + self._link.is_up) > self._reach:
            # The route is still on its way, one handshake after another, so its answer is not late.
            self._reach, self._reached_at, self._asked = reach, now, 0
            self._job.far_ends[self.route.port].stop(now)
            self._expect_answer(now)
        # Where rank is lost on the way, only an offer can show that a block has had all that it will get.
        is_due = self.feed.wants_offer or any(
            self._is_open_loop or block.index <= self._broken_block for block in self._blocks.waiting()
        )
        if now - max(self.heard, self._offered_at) >= self._patience or now - self._offered_at > _KEEPALIVE:
            self._asked += 1
            self._offer_file(now)
        elif is_due and now >= self._offered_at + self._least_offer_gap:
            self._offer_file(now)
        self._check_time(now)

    def _on_opened(self, segment: Segment, now: float) -> None:
        self._broken_block = max(self._blocks.open, default=-1)
        segment.start_outflow()
        self._offer_file(now)

    def _on_progress(self, status: Status, now: float) -> None:
        last, path, blocks = self._status, self.route.path, self._blocks
        if status.state == State.STORED:
            self.heard, self._asked, blocks.allowed = now, 0, 0
            blocks.open.clear()
        if status.state != State.RECEIVING or (last and status.serial <= last.serial):
            return
        silence, self._asked = now - self.heard, 0
        self._progress_at += max(silence - self._patience, 0)  # an outage has a timeout of its own
        self._status_gap = max(
            min(silence, 4 * self._status_gap + _OFFER_INTERVAL), self._status_gap - silence / 4
        )
        if last is None or (status.written, status.arrived) != (last.written, last.arrived):
            self._progress_at = now
        self._arrived += max(difference(status.arrived, self._arrived, 1 << 32), 0)
        self._status, self.heard = status, now
        self._arrivals.add(self._arrived, now)
        blocks.shortfall = self._shortfall.add(status.symbols, status.lacking)
        blocks.topped_up = not self._is_open_loop
        blocks.on_missing(status.written, status.missing, now)
        size = max(self.feed.size, self.feed.bytes_taken)
        seconds = max(2 * path.delay, blocks.repair_time)
        blocks.most_unsafe = sizes.most_unsafe(size, self._link.rate * seconds)
        blocks.make_up(status.settled, self._arrivals.value * path.slowest)

    @property
    def _link(self) -> Link:
        return self.route.port.neighbour.link

    @property
    def _is_open_loop(self) -> bool:
        return self._job.one_way or bool(self.route.path.flags & PathFlag.FIXED)

    @property
    def _may_send(self) -> bool:
        """Data goes at no size that the path has yet to carry."""
        if self._job.one_way:
            return self._offers >= _ONE_WAY_OFFERS
        fits = (
            payload_size(self.route.path.mtu, self._batch_size, self._job.source.field)
            >= self.feed.symbol_size
        )
        return self.answered and fits

    @property
    def _batch_size(self) -> int:
        return sizes.batch_size(self._job.source, self._is_open_loop, self._arrivals.value, self.feed.size)

    @property
    def _least_offer_gap(self) -> float:
        """Seconds between offers that no silence calls for: about two in each round trip."""
        return max(self.route.path.delay, self._offer_spacing, _TICK)

    @property
    def _patience(self) -> float:
        """How long a silence may last before an offer asks for a status."""
        if self.feed.idle and not self._asked:
            return self._timeout / _OFFERS_PER_TIMEOUT
        rounds = self.route.path.rounds if self._link.is_up else 0
        wait = max(_OFFER_INTERVAL + rounds, self._offer_spacing)
        if self._blocks.open and not self._asked:  # the receiver will speak when more arrives
            wait = max(wait, 2 * self._status_gap)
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
        """Seconds, on any link that has answered."""
        link, rest = self._link, self.route.segment and self.route.segment.rest
        first = link.rtt + _SHARING_LINKS * self.feed.symbol_size / link.rate if link.is_up else 0
        return max(first, rest.slowest if rest else 0)

    @property
    def _offer_spacing(self) -> float:
        """Offers skip the link's queue, so on a slow link they must leave room for the data."""
        return BYTES_PER_OFFER / self._link.sending_rate if self._link.is_up else 0

    @property
    def _relays_hold(self) -> float:
        """Seconds for which they may hold the end of a one-way file. Only offers keep its route open."""
        link = self._link
        packets = link.bulk.depth * (_HELD_PACKETS + (link.settings.budget or 2 * self._batch_size))
        return (self._job.source.hops - 1) * packets * link.mtu / link.rate

    def _send_batch(self, flow: int, block: Block, size: int, now: float) -> None:
        """One that the engine has no memory for is made up for, as if it had been lost."""
        label, symbols = block.next_batch(self._next_batch, size)
        self._context.engine.write_batch(
            flow, self._next_batch, label.encode(), symbols, self.feed.symbol_size, now
        )
        self._next_batch += 1
        block.batches, block.sent_at = self._next_batch, now

    def _offer_file(self, now: float) -> None:
        offer, segment, one_way = self.feed.offer(), self.route.segment, self._job.one_way
        offer = offer._replace(
            flags=offer.flags | (OfferFlag.FINISHED if self._final_offers else 0),
            receiver=self._status.receiver if self._status else 0,
            timeout=offer.timeout if one_way else min(max(offer.timeout, math.ceil(self._timeout)), 0xFFFF),
        )
        if segment:
            oldest = segment.oldest_batch(NO_BATCH if one_way else self._next_batch)
            segment.send_note(NoteKind.OFFER, offer.encode(), now, oldest)
        if not one_way:
            self._expect_answer(now)
        self._offers += self._link.is_up
        self._offered_at = now

    def _expect_answer(self, now: float) -> None:
        late = _LATE + _LATE_ROUNDS * self.route.path.hops * self._slowest_round
        self._job.far_ends[self.route.port].on_asked(min(late, self._timeout / 3), now)

    def _on_one_way_timer(self, now: float) -> None:
        segment, interval = self.route.segment, max(_ONE_WAY_INTERVAL, self._offer_spacing)
        has_left = segment is not None and segment.oldest_batch(NO_BATCH) == NO_BATCH
        if self._empty_at == math.inf and self.feed.drained and not self._blocks.open and has_left:
            self._empty_at = now + (wait := self._relays_hold)
            if wait > _NOTICEABLE:
                log.info("all sent; giving the relays %.0f s to pass it on, going by --hops", wait)
        if self._offers < _ONE_WAY_OFFERS or now - self._offered_at > interval:
            self._offer_file(now)
        elif self._final_offers >= _ONE_WAY_OFFERS:
            self.outcome = Outcome(True, "") if self._link.is_drained(now) else None
        elif now >= self._empty_at:
            self._final_offers += 1
            self._offer_file(now)

    def _check_time(self, now: float) -> None:
        timeout = self._timeout
        if now - max(self.heard, self._reached_at) > timeout:
            what = "the receiver stopped answering" if self._job.answered else "no receiver answered"
            self.outcome, self.timed_out = Outcome(False, f"{what} for {timeout:g} s"), True
        elif not self._blocks.open:
            self._progress_at = now  # only the receiver's disk is left to wait for
        elif self.heard - self._progress_at > timeout:
            why = f"the receiver answers, but no data has reached it for {timeout:g} s"
            self.outcome = Outcome(False, f"{why}; if a link drops large packets, lower --mtu")
            self.timed_out = True
