"""The sending end of a file transfer."""

import logging
import math
import random

from relayd.protocol.node import Node, Peer, Side
from relayd.protocol.recoding.forecast import predict
from relayd.protocol.settings import DEFAULT_TARGET, PAPER_BATCH_SIZE, LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer.attempt import BYTES_PER_OFFER, Attempt
from relayd.protocol.transfer.files import File, Outcome
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.transfer.rate import RateController
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, Status
from relayd.protocol.wire.notes import Note, PathFlag, PathState
from relayd.protocol.wire.packets import NUMBERS, payload_size

log = logging.getLogger(__name__)

CONTACT_TIMEOUT, STALL_TIMEOUT = 10.0, 60.0  # before the receiver's first answer, and after it
ONE_WAY_RATE = 1_250_000.0  # with no --rate: nothing comes back to find one from
_LARGE_BATCH = 32
# Two short of a whole number of batches, so a path that loses no rank sends none to spare. A large block
# wastes less where rank varies, and a small one decodes faster.
_SMALL_BLOCK, _LARGE_BLOCK = 1022, 2046
_SLOW_RATE = 500_000
_FAST_RATE = 20e6
_ATTEMPTS = 5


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
        self._attempt: Attempt | None = None
        self._attempts = 0
        self.controller: RateController | None = None

    def start(self, file: File, now: float) -> None:
        """Begin a file. `outcome` is set when it has ended."""
        link = self.next.settings
        if link.rate or self.one_way:
            self.next.set_pace(link.rate or ONE_WAY_RATE)
        elif self.controller is None:
            self.controller = RateController(now)
        self._file, self._attempts, self.outcome = file, 0, None
        self._try(file, now)

    @property
    def bytes_arrived(self) -> int:
        return self._attempt.blocks.bytes_arrived if self._attempt else 0

    @property
    def patience(self) -> float:
        return self.timeout or (STALL_TIMEOUT if self.answered else CONTACT_TIMEOUT)

    @property
    def flow_count(self) -> int:
        return int(self._attempt is not None)

    def flush(self, now: float) -> None:
        self._end(Outcome(False, "interrupted"), now)

    def poll_transmit(self, now: float) -> list[tuple[Side, bytes, list[bytes]]]:
        self.context.run_timers(now)
        attempt, more = self._attempt, False
        if attempt:
            if self.controller:
                self.next.set_pace(self.controller.pace(now))
            more = attempt.pump(now)
            if attempt.outcome:
                self._end(attempt.outcome, now)
        transmits = super().poll_transmit(now)
        if more and not self.next.scheduler.entries:
            self.context.wake_by(now, self.next)
        return transmits

    def _describe(self, file: File) -> Offer:
        source, link = self.source, self.next.settings
        largest = source.batch_size or (_LARGE_BATCH if link.budget is None else PAPER_BATCH_SIZE)
        symbol_size = min(payload_size(source.mtu, largest, source.field), file.size) or 1
        rank_varies = self.one_way or link.budget is not None
        large = rank_varies and (link.rate or 0) < _FAST_RATE and symbol_size <= 2048
        symbols = _LARGE_BLOCK if large else _SMALL_BLOCK
        flags = OfferFlag(OfferFlag.MORE * file.more | OfferFlag.ONE_WAY * self.one_way)
        timeout = self.timeout or STALL_TIMEOUT
        if self.one_way and not self.timeout:  # long enough to miss a run of offers, however slow the link
            timeout = max(CONTACT_TIMEOUT, 16 * BYTES_PER_OFFER / self.next.scheduler.rate)
        return Offer(
            flags, 0, 0, file.size, symbol_size, symbols, min(math.ceil(timeout), 0xFFFF), file.name, b""
        )

    def batch_size(self, path: PathState) -> int:
        """Large batches lose less rank on a link with one round, and cost less CPU on a fast path."""
        if self.source.batch_size:
            return self.source.batch_size
        rate = self.next.scheduler.rate
        if self.one_way or self.next.settings.budget is not None or path.flags & PathFlag.FIXED:
            return PAPER_BATCH_SIZE
        one_round = path.flags & PathFlag.OPEN_LOOP or path.slowest > 0.5
        return _LARGE_BATCH if rate > (_SLOW_RATE if one_round else _FAST_RATE) else PAPER_BATCH_SIZE

    def _try(self, file: File, now: float) -> None:
        self._attempts += 1
        attempt = self._attempt = Attempt(self, self._describe(file), file.read, now)
        if self.one_way:
            link, size = self.next, self.batch_size(PathState())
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
