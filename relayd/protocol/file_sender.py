"""The sending end of a file transfer."""

import logging
import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from relayd.native.packets import Batch
from relayd.protocol.blocks import Block, Blocks
from relayd.protocol.context import Timed
from relayd.protocol.forecast import Tally, predict
from relayd.protocol.messages import Kind, Offer, OfferFlag, Outcome, State, Status
from relayd.protocol.names import plain_text
from relayd.protocol.node import Node, Peer, Side
from relayd.protocol.outgoing import Outgoing
from relayd.protocol.rate import RateController
from relayd.protocol.settings import DEFAULT_TARGET, PAPER_BATCH_SIZE, LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.wire import FIELDS, NUMBERS, Note, PathFlag, PathState, difference, payload_size

log = logging.getLogger(__name__)

CONTACT_TIMEOUT, STALL_TIMEOUT = 10.0, 60.0  # before the receiver's first answer, and after it
ONE_WAY_RATE = 1_250_000.0  # with no --rate: nothing comes back to find one from
_LARGE_BATCH = 32
# Two short of a whole number of batches, so a path that loses no rank sends none to spare. A large block
# wastes less where rank varies, and a small one decodes faster.
_SMALL_BLOCK, _LARGE_BLOCK = 1022, 2046
_SLOW_RATE = 500_000
_FAST_RATE = 20e6
_LEAD = 0.004  # seconds of packets kept ready for the link
_BATCHES_PER_TURN = 16
_OFFER_INTERVAL = 0.1
_ONE_WAY_OFFERS, _ONE_WAY_INTERVAL = 10, 0.03  # before the data, and again after it
_ATTEMPTS = 5


@dataclass(frozen=True)
class File:
    name: bytes
    size: int
    read: Callable[[int, int], bytes]  # offset and length; raises OSError
    more: bool = False  # another follows


class _Attempt(Timed):
    """One try at one file. A receiver that restarts has lost the file, so the sender makes another."""

    def __init__(self, node: "FileSender", file: File, now: float) -> None:
        super().__init__()
        self.route = node.context.rng.getrandbits(32)
        self.outcome: Outcome | None = None
        self.forgotten = False
        self._node, self._link = node, node.next
        self._offer = node.describe(file)
        self.blocks = Blocks(self._offer, file.read)
        self._tally = Tally(memory=4096)
        self._status: Status | None = None
        self._path = PathState()
        self._batches = 0
        self._times: deque[tuple[int, float]] = deque(maxlen=16384)  # when each batch was made
        self._round_trip = 0.0
        self._heard = self._progress_at = self._offered_at = self._started = now
        self._offers = self._final_offers = 0
        self._offer_file(now)

    def pump(self, now: float) -> bool:
        """Keep the link supplied. Returns whether there is more to send."""
        link, one_way = self._link, self._node.one_way
        if self.outcome or not (self._offers >= _ONE_WAY_OFFERS if one_way else self._answering(now)):
            return False
        for _ in range(_BATCHES_PER_TURN):
            if link.scheduler.files.backlog > _LEAD * link.scheduler.rate:
                break
            known = self.blocks.digest
            try:
                block = self.blocks.choose(one_way, now)
            except OSError as error:
                self.outcome = Outcome(False, f"cannot read it: {error.strerror or error}")
                return False
            if self.blocks.digest != known:
                self._offer_file(now)
            if block is None:
                return False
            self._send_batch(block, now)
        return True

    def _answering(self, now: float) -> bool:
        if self._status is None:
            return False
        packets_time = 100 * self._offer.symbol_size / self._link.scheduler.rate
        return now - self._heard < 0.5 + 2 * self._round_trip + min(packets_time, 1)

    def _send_batch(self, block: Block, now: float) -> None:
        node = self._node
        size = node.batch_size(self._path, now)
        field = FIELDS.index(node.source.field)
        batch = Batch(self.route << 8, self._batches, block.index, size, field, node.context.ledger)
        batch.extend(block.encoder.batch(self._batches % NUMBERS, size))
        self._link.close(Outgoing(batch, False, math.inf, size, DEFAULT_TARGET), now)
        self._batches += 1
        self._times.append((self._batches, now))
        block.sent += size
        block.owed = max(block.owed - size, 0)
        block.batches, block.changed_at = self._batches, now

    def _offer_file(self, now: float) -> None:
        offer = self._offer._replace(
            flags=self._offer.flags | (OfferFlag.FINISHED if self._final_offers else 0),
            receiver=self._status.receiver if self._status else 0,
            batches=self._batches & 0xFFFFFFFF,
            digest=self.blocks.digest,
        )
        self._node.say(self._link, self.route, DEFAULT_TARGET, Kind.OFFER, offer.encode(), now)
        self._offers += 1
        self._offered_at = now
        self._node.context.wake_by(now + _ONE_WAY_INTERVAL, self)

    def on_timer(self, now: float) -> None:
        if self.outcome or self.forgotten:
            return
        self._node.context.wake_by(now + _ONE_WAY_INTERVAL, self)
        if self._node.one_way:
            self._on_one_way_timer(now)
            return
        sending = self._times and now - self._times[-1][1] < _OFFER_INTERVAL
        interval = _OFFER_INTERVAL + min(self._round_trip, 1) / 2
        if now - self._offered_at >= interval and (not sending or now - self._heard > 0.4):
            self._offer_file(now)
        self._check_time(now)

    def _on_one_way_timer(self, now: float) -> None:
        if self._offers < _ONE_WAY_OFFERS or now - self._offered_at > 0.5:
            self._offer_file(now)
        elif self.blocks.digest and not self.blocks.open and self._link.idle:
            self._final_offers += 1
            self._offer_file(now)
            if self._final_offers == _ONE_WAY_OFFERS:
                self.outcome = Outcome(True, plain_text(self._offer.name))

    def _check_time(self, now: float) -> None:
        timeout = self._node.timeout or (STALL_TIMEOUT if self._node.answered else CONTACT_TIMEOUT)
        if now - self._heard > timeout:
            what = "the receiver stopped answering" if self._node.answered else "no receiver answered"
            self.outcome = Outcome(False, f"{what} for {timeout:g} s")
        elif not self.blocks.open or self._heard <= self._progress_at:
            self._progress_at = max(self._progress_at, self._heard)  # it is the disk's turn
        elif self._heard - self._progress_at > timeout:
            why = "the receiver answers, but no data has reached it"
            self.outcome = Outcome(
                False, f"{why} for {timeout:g} s; if a link drops large packets, lower --mtu"
            )

    def on_status(self, status: Status, path: PathState, now: float) -> None:
        last = self._status
        if status.state == State.FORGOTTEN or (last and status.receiver not in (0, last.receiver)):
            self.forgotten = True
        elif status.state in (State.STORED, State.FAILED):
            text = plain_text(status.text)
            stored = status.state == State.STORED
            self.outcome = Outcome(stored, text if stored else f"the receiver failed: {text}")
        elif status.state == State.BUSY:
            self._heard = now
            log.warning("the receiver is busy with other files; waiting")
        elif last is None or status.serial > last.serial:
            if now - self._heard > 1 or last is None or status.missing != last.missing:
                self._progress_at = now
            self._status, self._path, self._heard = status, path, now
            self._measure(status, last, now)
            self.blocks.on_missing(status.written, status.missing, now)
            self.blocks.make_up(lambda block: self._settled(block, status, now))

    def _measure(self, status: Status, last: Status | None, now: float) -> None:
        times, sample = self._times, None
        while times and difference(status.closed, times[0][0], 1 << 32) >= 0:
            sample = now - times.popleft()[1] - status.held
        if last is None:
            self._round_trip = self._path.slowest or min(now - self._started, 1)
        elif sample is not None:
            self._round_trip += (min(sample, 2 * self._round_trip + 0.1) - self._round_trip) / 4
        symbols = (status.symbols - (last.symbols if last else 0)) % (1 << 32)
        rank = self._tally.add(status.symbols, status.lacking)
        self.blocks.shortfall = self._tally.shortfall()
        if sample is not None:
            self._node.steer(self._path, symbols, rank, self._round_trip, now)

    def _settled(self, block: Block, status: Status, now: float) -> bool:
        """Whether all that was sent for the block has arrived, or never will."""
        quiet, path = now - block.changed_at, self._path
        if difference(status.closed, block.batches, 1 << 32) >= 0:
            return bool(path.flags & PathFlag.FIXED) or quiet > 0.02 + 5 * path.slowest + path.queue
        # Its last batches may be lost whole, and then nothing shows that they were sent but a later offer.
        offered = difference(status.offered, block.batches, 1 << 32) >= 0
        return offered and self._link.idle and quiet > 0.3 + 2 * self._round_trip


class FileSender(Node):
    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        source: SourceSettings,
        one_way: bool = False,
        timeout: float | None = None,
    ) -> None:
        super().__init__(rng, None, link)
        self.source, self.one_way, self.timeout = source, one_way, timeout
        self.answered = False
        self.outcome: Outcome | None = None
        self._file: File | None = None
        self._attempt: _Attempt | None = None
        self._attempts = 0
        self._controller: RateController | None = None
        self._symbols = self._rank = 0

    def start(self, file: File, now: float) -> None:
        """Begin a file. `outcome` is set when it has ended."""
        link = self.next.settings
        if link.rate or self.one_way:
            self.next.set_pace(link.rate or ONE_WAY_RATE)
        elif self._controller is None:
            self._controller = RateController(now)
        self._file, self._attempts, self.outcome = file, 0, None
        self._try(file, now)

    @property
    def bytes_arrived(self) -> int:
        return self._attempt.blocks.bytes_arrived if self._attempt else 0

    @property
    def flow_count(self) -> int:
        return int(self._attempt is not None)

    def flush(self, now: float) -> None:
        self._end(Outcome(False, "interrupted"), now)

    def poll_transmit(self, now: float) -> list[tuple[Side, bytes, list[bytes]]]:
        self.context.run_timers(now)
        attempt, more = self._attempt, False
        if attempt:
            if self._controller:
                self.next.set_pace(self._controller.pace(now))
            more = attempt.pump(now)
            if attempt.outcome:
                self._end(attempt.outcome, now)
        transmits = super().poll_transmit(now)
        if more and not self.next.scheduler.entries:
            self.context.wake_by(now, self.next)
        return transmits

    def describe(self, file: File) -> Offer:
        source, link = self.source, self.next.settings
        largest = source.batch_size or (_LARGE_BATCH if link.budget is None else PAPER_BATCH_SIZE)
        symbol_size = min(payload_size(source.mtu, largest, source.field), file.size) or 1
        rank_varies = self.one_way or link.budget is not None
        large = rank_varies and (link.rate or 0) < _FAST_RATE and symbol_size <= 2048
        symbols = _LARGE_BLOCK if large else _SMALL_BLOCK
        flags = OfferFlag(OfferFlag.MORE * file.more | OfferFlag.ONE_WAY * self.one_way)
        timeout = self.timeout or (CONTACT_TIMEOUT if self.one_way else STALL_TIMEOUT)
        return Offer(
            flags, 0, 0, file.size, symbol_size, symbols, min(math.ceil(timeout), 0xFFFF), file.name, b""
        )

    def batch_size(self, path: PathState, now: float) -> int:
        """Large batches lose less rank on a link with one round, and cost less CPU on a fast path."""
        if self.source.batch_size:
            return self.source.batch_size
        rate = self.next.scheduler.rate
        if self.one_way or self.next.settings.budget is not None or path.flags & PathFlag.FIXED:
            return PAPER_BATCH_SIZE
        one_round = path.flags & PathFlag.OPEN_LOOP or path.slowest > 0.5
        return _LARGE_BATCH if rate > (_SLOW_RATE if one_round else _FAST_RATE) else PAPER_BATCH_SIZE

    def steer(self, path: PathState, symbols: int, rank: int, round_trip: float, now: float) -> None:
        self._symbols += symbols
        self._rank += rank
        if self._controller:
            self._controller.on_delivery(
                self.next.monitor.sent_bytes, self._symbols, self._rank, round_trip, now
            )
            self._controller.on_status(path.queue, bool(path.flags & PathFlag.OVERFLOW), round_trip, now)

    def _try(self, file: File, now: float) -> None:
        self._attempts += 1
        attempt = self._attempt = _Attempt(self, file, now)
        if self.one_way:
            link, size = self.next, self.batch_size(PathState(), now)
            attempt.blocks.allowed = NUMBERS
            attempt.blocks.shortfall = predict(
                link.settings, link.loss, self.source.hops, size, self.source.field
            )

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        attempt, traffic = self._attempt, self.traffic[Side.NEXT]
        if note.kind != Kind.STATUS:
            traffic.drops[Drop.UNKNOWN_TYPE] += 1
        elif attempt and self._file and note.route == attempt.route and not self.one_way:
            status = Status.decode(note.content)
            traffic.unknown_options += status.options
            self.answered = True
            attempt.on_status(status, note.path, now)
            if attempt.forgotten and self._attempts == _ATTEMPTS:
                self._end(Outcome(False, f"the receiver restarted {_ATTEMPTS} times"), now)
            elif attempt.forgotten:
                log.warning("the receiver restarted; sending %s again", plain_text(self._file.name))
                self._try(self._file, now)

    def _end(self, outcome: Outcome, now: float) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt is None or self._file is None:
            return
        self.outcome = attempt.outcome = outcome
        if outcome.ok:
            self.files.done += 1
            self.files.bytes_done += self._file.size
        else:
            self.files.failed += 1
        if not (self.one_way and outcome.ok):
            self.say(self.next, attempt.route, DEFAULT_TARGET, Kind.GOODBYE, b"", now)
