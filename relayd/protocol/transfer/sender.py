"""The role that sends files."""

import logging
import math
import random
from dataclasses import replace

from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.port import Transmit
from relayd.protocol.settings import DEFAULT_TARGET, LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.transfer import sizes
from relayd.protocol.transfer.attempt import BYTES_PER_OFFER, CONTACT_TIMEOUT, STALL_TIMEOUT, Attempt, Job
from relayd.protocol.transfer.files import File, Outcome
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.wire.messages import Kind, Offer, OfferFlag, Status
from relayd.protocol.wire.notes import Note
from relayd.protocol.wire.options import NO_LIMIT, NO_OPTIONS, Options

log = logging.getLogger(__name__)

ONE_WAY_RATE = 1_250_000.0  # bytes a second with no --rate, since nothing comes back to find one from
_ATTEMPTS = 5  # at one file; a receiver that restarts more often is in a crash loop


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
        self._next = self.paths[0].neighbour
        self._job = Job(source, one_way, timeout)
        self._file: File | None = None
        self._attempt: Attempt | None = None
        self._restarts = 0  # of the receiver, during this file
        self._path_mtu = NO_LIMIT

    def start(self, file: File, now: float) -> None:
        """Begin a file. `outcome` is set when it has ended."""
        control = self._next.control
        if self.one_way:
            control.limit_rate(control.settings.rate or ONE_WAY_RATE)
        self._file, self._restarts, self.outcome = file, 0, None
        self._try(file, now)

    @property
    def bytes_arrived(self) -> int:
        return self._attempt.bytes_arrived if self._attempt else 0

    @property
    def flow_count(self) -> int:
        return int(self._attempt is not None)

    def flush(self, now: float) -> None:
        self._end(Outcome(False, "interrupted"), now)

    def poll_transmit(self, now: float) -> list[Transmit]:
        self.context.run_timers(now)
        attempt, link, more = self._attempt, self._next.link, False
        if attempt:
            more = attempt.send_batches(now)
            if attempt.outcome:
                self._end(attempt.outcome, now)
        transmits = super().poll_transmit(now)
        if more and link.idle:
            self.context.wake_by(now, link)
        return transmits

    def _symbol_size(self, file: File, mtu: int) -> int:
        source = self._job.source
        return sizes.symbol_size(
            file.size, self._next.control.settings, replace(source, mtu=min(source.mtu, mtu))
        )

    def _describe(self, file: File) -> Offer:
        job, control = self._job, self._next.control
        symbol_size = self._symbol_size(file, self._path_mtu)
        symbols = sizes.block_symbols(symbol_size, control.settings, job.one_way)
        flags = OfferFlag(OfferFlag.MORE * file.more | OfferFlag.ONE_WAY * job.one_way)
        timeout = job.timeout or STALL_TIMEOUT
        if job.one_way and not job.timeout:  # the receiver must outwait 16 lost offers, however slow the link
            timeout = max(CONTACT_TIMEOUT, 16 * BYTES_PER_OFFER / control.rate)
        return Offer(
            flags, 0, 0, file.size, symbol_size, symbols, min(math.ceil(timeout), 0xFFFF), file.name, b""
        )

    def _try(self, file: File, now: float, options: Options = NO_OPTIONS) -> None:
        offer = self._describe(file)._replace(options=options)
        self._attempt = Attempt(self.context, self._next, self._job, offer, file, now)

    def _shrink(self, attempt: Attempt, file: File, now: float) -> None:
        """A file's symbols have one size, so it starts again. The receiver learns that nothing failed."""
        log.warning(
            "the path's MTU is %d; starting %s again with packets that fit",
            self._path_mtu,
            plain_text(file.name),
        )
        attempt.forgotten, options = True, Options(replaces=attempt.route)
        self._say_goodbye(attempt, options, now)
        self._try(file, now, options)

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        attempt = self._attempt
        if note.kind != Kind.STATUS:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1
        elif attempt and self._file and note.route == attempt.route and not self.one_way:
            status = Status.decode(note.content)
            peer.traffic.unknown_options += status.options.unknown
            attempt.on_status(status, note.path, now)
            limits, self._restarts = status.options.limits, self._restarts + attempt.forgotten
            self._path_mtu = min(limits)
            if attempt.forgotten and self._restarts == _ATTEMPTS:
                self._end(Outcome(False, f"the receiver restarted {_ATTEMPTS} times"), now)
            elif attempt.forgotten:
                log.warning("the receiver restarted; sending %s again", plain_text(self._file.name))
                self._say_goodbye(attempt, NO_OPTIONS, now)
                self._try(self._file, now)
            elif not attempt.outcome and self._symbol_size(self._file, limits.mtu) < attempt.symbol_size:
                self._shrink(attempt, self._file, now)

    def _end(self, outcome: Outcome, now: float) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt is None or self._file is None:
            return
        self.outcome = attempt.outcome = outcome
        self.files.count(outcome.ok, self._file.size)
        if not (self.one_way and outcome.ok):
            self._say_goodbye(attempt, NO_OPTIONS, now)

    def _say_goodbye(self, attempt: Attempt, options: Options, now: float) -> None:
        """Every node on the path then drops what it still holds of that try."""
        if not self.one_way:
            self._next.cancel(attempt.route << 8, now)
        self._next.start_note(attempt.route, DEFAULT_TARGET, Kind.GOODBYE, options.encode(), now)
