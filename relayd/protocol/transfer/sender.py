"""The role that sends files.

A job goes as one *bundle* if it can. A receiver of release 0.1.0 shows itself by its first answer, and gets
the job's lone files one by one, as *plain* transfers. So does any receiver one way, if there is nothing else.
"""

import logging
import random

from relayd.protocol.node import Node
from relayd.protocol.peer import Peer
from relayd.protocol.port import Transmit
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.stats import Drop
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.transfer.attempt import Attempt, Job
from relayd.protocol.transfer.bundle import Bundle
from relayd.protocol.transfer.course import Course, Dispatch
from relayd.protocol.transfer.files import File, Listing, Outcome, is_lone_file
from relayd.protocol.transfer.ledger import Ledger
from relayd.protocol.transfer.offers import Offers
from relayd.protocol.transfer.singles import Singles
from relayd.protocol.wire.messages import Kind, Status
from relayd.protocol.wire.notes import Note

log = logging.getLogger(__name__)

ONE_WAY_RATE = 1_250_000.0  # bytes a second with no --rate, since nothing comes back to find one from


class FileSender(Node):
    course: Course  # of the job that was last begun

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
        self._dispatch: Dispatch | None = None

    def start(self, job: File | Listing, now: float) -> None:
        """Begin a job. `outcome` is set when it has ended."""
        listing, last = Listing.of(job) if isinstance(job, File) else job, self.paths[-1].neighbour
        neighbours = {1 + index: port.neighbour for index, port in enumerate(self.paths)}
        if self.one_way:
            last.control.limit_rate(last.control.settings.rate or ONE_WAY_RATE)
            if len(neighbours) > 1:
                log.warning(
                    "one way, nothing shows whether paths lead to one receiver; only the last is used"
                )
            neighbours = {len(neighbours): last}
        offers = Offers(listing, self._job, last.control, self.context.rng)
        self.course, self.outcome = (
            Course(self.context, self._job, listing, offers, Ledger(listing.entries, self.files)),
            None,
        )
        if self.one_way and all(map(is_lone_file, listing.entries)):
            self._dispatch = Singles(self.course, last, None, now)
        else:
            self._dispatch = Bundle(self.course, neighbours, now)

    @property
    def attempts(self) -> list[Attempt]:
        return self._dispatch.attempts if self._dispatch else []

    @property
    def bytes_arrived(self) -> int:
        return self._dispatch.bytes_arrived if self._dispatch else 0

    @property
    def sends_singly(self) -> bool:
        return isinstance(self._dispatch, Singles)

    @property
    def flow_count(self) -> int:
        return len(self.attempts)

    def paths_up(self, now: float) -> list[bool]:
        up = [each.onward for each in self.attempts if each.answered and not each.is_silent]
        return [port.neighbour in up for port in self.paths]

    def flush(self, now: float) -> None:
        if self._dispatch and self.attempts:
            self._dispatch.give_up("interrupted", now)
            self._conclude(now)

    def poll_transmit(self, now: float) -> list[Transmit]:
        self.context.run_timers(now)
        with_more = [attempt.onward.link for attempt in self.attempts if attempt.send_batches(now)]
        if self._dispatch:
            self._dispatch = self._dispatch.review(now)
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
        elif attempt and self._dispatch and not self.one_way:
            status = Status.decode(note.content)
            self._job.far_ends[peer.neighbour].on_heard(note.path.hops)
            peer.traffic.unknown_options += status.options.unknown
            self._dispatch = self._dispatch.on_status(attempt, status, note.path, now)

    def _conclude(self, now: float) -> None:
        if not self.attempts:
            for far_end in self.far_ends:
                far_end.stop(now)
            failure, self._dispatch = self.course.failure, None
            self.outcome = self.course.ledger.outcome if failure is None else Outcome(False, failure)
            self.files.failed += failure is not None
