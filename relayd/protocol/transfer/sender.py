"""The role that sends files."""

import random
from dataclasses import replace

from relayd.protocol.node import Node
from relayd.protocol.settings import LinkSettings, SourceSettings
from relayd.protocol.tracing.far_end import FarEnd
from relayd.protocol.transfer.attempt import Attempt, Job
from relayd.protocol.transfer.bundle import Bundle
from relayd.protocol.transfer.files import File, Listing, Outcome
from relayd.protocol.transfer.ledger import Ledger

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
        if one_way:
            assert paths == 1, "nothing would show whether several lead to one receiver"
            link = replace(link, rate=link.rate or ONE_WAY_RATE)
        super().__init__(rng, LinkSettings(), [link] * paths)
        self.one_way = one_way
        self.outcome: Outcome | None = None
        for port in self.paths:
            name = "the receiver" + f" on path {port.name}" * (paths > 1)
            self.far_ends.append(FarEnd(self.context, self._witness, port, name))
        far_ends = dict(zip(self.paths, self.far_ends, strict=True))
        self._job = Job(source, one_way, timeout, far_ends)
        self._is_sending = False

    def start(self, job: File | Listing, now: float) -> None:
        """Begin a job. `outcome` is set when it has ended."""
        listing = Listing.of(job) if isinstance(job, File) else job
        ledger = Ledger(listing.entries, self.files)
        self.bundle = Bundle(self.context, self._job, listing, ledger, self.paths, now)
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
        up = [each.route.port for each in self.attempts if each.answered and not each.is_silent]
        return [port in up for port in self.paths]

    def flush(self, now: float) -> None:
        if self._is_sending:
            self.bundle.give_up("interrupted", now)
            self._conclude(now)
        super().flush(now)

    def _supply(self, now: float) -> None:
        for attempt in self.attempts:
            attempt.send_batches(now)
        if self._is_sending:
            self.bundle.review(now)
            self._conclude(now)

    def _conclude(self, now: float) -> None:
        if not self.attempts:
            for far_end in self.far_ends:
                far_end.stop(now)
            failure, self._is_sending = self.bundle.failure, False
            self.outcome = self.bundle.ledger.outcome if failure is None else Outcome(False, failure)
            self.files.failed += failure is not None
