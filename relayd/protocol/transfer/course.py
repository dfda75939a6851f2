"""What the two ways of sending a job share: as a bundle, and as plain files one by one."""

from dataclasses import dataclass
from typing import Protocol

from relayd.protocol.context import Context
from relayd.protocol.transfer.attempt import Attempt, Job
from relayd.protocol.transfer.files import Listing
from relayd.protocol.transfer.ledger import Ledger
from relayd.protocol.transfer.offers import Offers
from relayd.protocol.wire.messages import Status
from relayd.protocol.wire.notes import PathState
from relayd.protocol.wire.options import NO_LIMIT

ATTEMPTS = 5  # with no progress; a receiver that restarts more often is in a crash loop


@dataclass
class Course:
    context: Context
    job: Job
    listing: Listing
    offers: Offers
    ledger: Ledger
    mtu: int = NO_LIMIT  # the path's
    failure: str | None = None  # of the whole job
    # The receiver has said that it saved some of the job, or was cut off before it could say so. It saves
    # all that has come when either end stops.
    can_resume: bool = False


class Dispatch(Protocol):
    @property
    def attempts(self) -> list[Attempt]:
        """Those under way. There are none once the job has ended."""

    @property
    def bytes_arrived(self) -> int: ...

    def on_status(self, attempt: Attempt, status: Status, path: PathState, now: float) -> "Dispatch":
        """Returns what goes on with the job, which may be another."""

    def review(self, now: float) -> "Dispatch":
        """Go on from attempts that have ended, or that have nothing left to send. Returns likewise."""

    def give_up(self, why: str, now: float) -> None: ...
