"""Sends a job's files one by one as plain transfers, which every release takes."""

import logging

from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.transfer.attempt import Attempt
from relayd.protocol.transfer.course import ATTEMPTS, Course
from relayd.protocol.transfer.feeds import PlainFeed
from relayd.protocol.transfer.files import File
from relayd.protocol.transfer.ledger import Fate, Sent
from relayd.protocol.wire.messages import Status
from relayd.protocol.wire.notes import PathState
from relayd.protocol.wire.options import NO_OPTIONS, Options
from relayd.protocol.wire.records import Entry

log = logging.getLogger(__name__)


class Singles:
    def __init__(self, course: Course, onward: Neighbour, route: int | None, now: float) -> None:
        """The receiver may have begun the first file already, on that route."""
        self.attempts: list[Attempt] = []
        self._course, self._onward = course, onward
        self._waiting = course.ledger.unsettled()[::-1]
        self._bytes_before = self._restarts = 0
        self._begin_next(route, now)

    @property
    def bytes_arrived(self) -> int:
        return self._bytes_before + sum(attempt.bytes_arrived for attempt in self.attempts)

    def on_status(self, attempt: Attempt, status: Status, path: PathState, now: float) -> "Singles":
        course, limits = self._course, status.options.limits
        attempt.on_status(status, path, now)
        course.mtu, self._restarts = min(limits), self._restarts + attempt.forgotten
        if attempt.forgotten and self._restarts == ATTEMPTS:
            self.give_up(f"the receiver restarted {ATTEMPTS} times", now)
        elif attempt.forgotten:
            log.warning("the receiver restarted; sending the file again")
            attempt.say_goodbye(NO_OPTIONS, now)
            self._try(None, NO_OPTIONS, now)
        elif (
            not attempt.outcome
            and course.offers.symbol_size(self._entry, limits.mtu) < self._feed.symbol_size
        ):
            log.warning("the path's MTU is %d; starting the file again with packets that fit", course.mtu)
            attempt.say_goodbye(options := Options(replaces=attempt.route), now)
            self._try(None, options, now)
        return self

    def review(self, now: float) -> "Singles":
        for attempt in self.attempts:
            outcome, one_way = attempt.outcome, self._course.job.one_way
            if outcome and attempt.timed_out:
                self.give_up(outcome.text, now)
            elif outcome:
                fate = Fate.FAILED if not outcome.ok else Fate.SENT if one_way else Fate.STORED
                self._course.ledger.settle(Sent(self._entry, fate, outcome.text, self._feed.digest))
                self._bytes_before += self._entry.size
                self._file.close()
                if fate != Fate.SENT:
                    attempt.say_goodbye(NO_OPTIONS, now)
                self._begin_next(None, now)
        return self

    def give_up(self, why: str, now: float) -> None:
        self._course.failure = why
        self._file.close()
        self.attempts.pop().say_goodbye(NO_OPTIONS, now)

    def _begin_next(self, route: int | None, now: float) -> None:
        self.attempts, self._restarts = [], 0
        while self._waiting and not self.attempts:
            self._entry: Entry = self._waiting.pop()
            try:
                self._file: File = self._course.listing.open(self._entry)
            except OSError as error:
                self._course.ledger.cannot_read(self._entry, error)
                route = None
            else:
                self._try(route, NO_OPTIONS, now)

    def _try(self, route: int | None, options: Options, now: float) -> None:
        course = self._course
        offer, job = course.offers.of_file(self._entry, bool(self._waiting), course.mtu)
        self._feed = PlainFeed(offer._replace(options=options), job, self._file, course.listing.new_hash())
        self.attempts = [Attempt(course.context, self._onward, course.job, self._feed, route, now)]
