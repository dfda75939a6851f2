"""The role that sends files."""

import random

from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.port import Transmit
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.transfer.attempt import Attempt, Job
from relayd.protocol.transfer.bundle import Bundle
from relayd.protocol.transfer.files import File, Listing, Outcome
from relayd.protocol.transfer.ledger import Ledger
from relayd.protocol.wire.jobs import Status
from relayd.protocol.wire.messages import Kind
from relayd.protocol.wire.notes import Note

ONE_WAY_RATE = 1_250_000.0  # bytes a second with no --rate, since nothing comes back to find one from


class FileSender(Node):
    bundle: Bundle  # of the job that was last begun

    def __init__(
        self,
        rng: random.Random,
        link: LinkSettings,
        source: SourceSettings,
        one_way: bool = False,
        timeout: float | None = None,
        paths: int = 1,
    ) -> None:
        super().__init__(rng, LinkSettings(), [link] * paths)
        self.one_way = one_way
        self.outcome: Outcome | None = None
        for port in self.paths:
            name = "the receiver" + f" on path {port.name}" * (paths > 1)
            self.far_ends.append(FarEnd(self.context, self._witness, port, name))
        far_ends = {port.neighbour: each for port, each in zip(self.paths, self.far_ends, strict=True)}
        self._job = Job(source, one_way, timeout, far_ends)
        self._is_sending = False

    def start(self, job: File | Listing, now: float) -> None:
        """Begin a job. `outcome` is set when it has ended."""
        listing = Listing.of(job) if isinstance(job, File) else job
        neighbours = [port.neighbour for port in self.paths]
        if self.one_way:
            (only,) = neighbours  # nothing would show whether several lead to one receiver
            only.control.limit_rate(only.control.settings.rate or ONE_WAY_RATE)
        ledger = Ledger(listing.entries, self.files)
        self.bundle = Bundle(self.context, self._job, listing, ledger, neighbours, now)
        self.outcome, self._is_sending = None, True

    @property
    def attempts(self) -> list[Attempt]:
        return self.bundle.attempts if self._is_sending else []

    @property
    def bytes_arrived(self) -> int:
        return self.bundle.bytes_arrived if self._is_sending else 0

    @property
    def flow_count(self) -> int:
        return len(self.attempts)

    def paths_up(self, now: float) -> list[bool]:
        up = [each.onward for each in self.attempts if each.answered and not each.is_silent]
        return [port.neighbour in up for port in self.paths]

    def flush(self, now: float) -> None:
        if self._is_sending:
            self.bundle.give_up("interrupted", now)
            self._conclude(now)

    def poll_transmit(self, now: float) -> list[Transmit]:
        self.context.run_timers(now)
        with_more = [attempt.onward.link for attempt in self.attempts if attempt.send_batches(now)]
        if self._is_sending:
            self.bundle.review(now)
            self._conclude(now)
        transmits = super().poll_transmit(now)
        for link in with_more:
            if link.idle:
                self.context.wake_by(now, link)
        return transmits

    def _on_note(self, peer: Peer, note: Note, now: float) -> None:
        attempt = next((each for each in self.attempts if each.route == note.route), None)
        if note.kind != Kind.STATUS:
            peer.traffic.drops[Drop.UNKNOWN_TYPE] += 1
        elif attempt and not self.one_way:
            status = Status.decode(note.content)
            self._job.far_ends[peer.neighbour].on_heard(note.path.hops)
            peer.traffic.unknown_options += status.options.unknown
            self.bundle.on_status(attempt, status, note.path, now)

    def _conclude(self, now: float) -> None:
        if not self.attempts:
            for far_end in self.far_ends:
                far_end.stop(now)
            failure, self._is_sending = self.bundle.failure, False
            self.outcome = self.bundle.ledger.outcome if failure is None else Outcome(False, failure)
            self.files.failed += failure is not None
