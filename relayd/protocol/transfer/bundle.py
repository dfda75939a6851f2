"""Sends a job as one bundle of blocks, over all of its paths.

The first status names the receiver. A path that names another fails the job, since only one of the two would
get the files. So results are held until every path has answered, or has had time to.
"""

import logging
import math
from dataclasses import dataclass

from relayd.protocol.context import Context
from relayd.protocol.ports.onward import NextPort
from relayd.protocol.transfer.attempt import Attempt, Job
from relayd.protocol.transfer.feed import Feed
from relayd.protocol.transfer.files import Listing
from relayd.protocol.transfer.ledger import Ledger
from relayd.protocol.transfer.names import plain_text
from relayd.protocol.transfer.offers import Offers
from relayd.protocol.transfer.packer import Packer
from relayd.protocol.transfer.parcels import Parcels
from relayd.protocol.wire.jobs import Goodbye, OfferFlag, State, Status
from relayd.protocol.wire.limits import MAX_MTU

log = logging.getLogger(__name__)

_MOST_RESTARTS = 5  # with no progress; a receiver that restarts more often is in a crash loop
_ANSWER_TIME = 2.0  # seconds that any path is given to answer: three round trips by geostationary satellite


@dataclass(eq=False)
class _Path:
    number: int  # from 1, as it was given
    onward: NextPort
    attempt: Attempt
    is_joined: bool = False  # it leads to the job's receiver
    stranger: Status | None = None  # its latest status, if that names another receiver
    stranger_since: float = math.inf


class Bundle:
    def __init__(
        self,
        context: Context,
        job: Job,
        listing: Listing,
        ledger: Ledger,
        ports: list[NextPort],
        now: float,
    ) -> None:
        self.ledger = ledger
        self.failure: str | None = None  # of the whole job
        # The receiver has said that it saved some of the job, or was cut off before it could say so. It saves
        # all that has come when either end stops.
        self.can_resume = False
        self._context, self._job, self._started = context, job, now
        self._offers, self._mtu = Offers(listing, job, ports[-1].settings, context.rng), MAX_MTU
        self._offer = offer = self._offers.of_run(0, job.source.blind_mtu if job.one_way else self._mtu)
        aligned = (offer.block_symbols - 1) * offer.symbol_size if offer.flags & OfferFlag.ALIGNED else None
        self._packer = Packer(listing, ledger, job.one_way, aligned, offer.symbol_size)
        self._parcels = Parcels(self._packer, job.one_way, len(ports))
        self._receiver: int | None = None  # its identity in this run
        self._store = 0  # the identity of its output folder
        self._has_moved = False  # that has changed, as it also does when the receiver's host starts again
        self._restarts = 0  # of the receiver, since it last stored anything
        self._paths = [_Path(number, each, self._try(each, 0, now)) for number, each in enumerate(ports, 1)]

    @property
    def attempts(self) -> list[Attempt]:
        """Those under way. There are none once the job has ended."""
        return [path.attempt for path in self._paths]

    @property
    def bytes_arrived(self) -> int:
        unsure = sum(self._packer.bytes_done - attempt.bytes_arrived for attempt in self.attempts)
        return max(self._packer.bytes_done - unsure, 0)

    def on_status(self, attempt: Attempt, status: Status, now: float) -> None:
        way = next((each for each in self._paths if each.attempt is attempt), None)
        if way is None:
            return
        if status.state == State.BUSY:
            self._packer.poll_stream(now)
        is_ours = self._receiver in (None, status.receiver)
        if way.is_joined or is_ours or not status.receiver:
            way.is_joined, way.stranger = way.is_joined or bool(status.receiver), None
            self._take(way, status, now)
        else:
            way.stranger, way.stranger_since = status, min(way.stranger_since, now)

    def review(self, now: float) -> None:
        """Go on from attempts that have ended, or that have nothing left to send."""
        ledger, packer = self.ledger, self._packer
        for way in list(self._paths):
            way.attempt.feed.is_silent, outcome = way.attempt.is_silent, way.attempt.outcome
            if outcome and way.attempt.timed_out and self._has_other(way):
                self._renew(way, now)
            elif outcome and not outcome.ok:
                self.can_resume |= way.attempt.answered and way.attempt.is_silent
                self._fail(outcome.text, now)
                return
            elif outcome:  # one way, and all is sent
                self._end(None, now)
        mtu = min((way.attempt.mtu for way in self._paths if way.is_joined), default=MAX_MTU)
        if self._offers.symbol_size(mtu) < self._offer.symbol_size:
            log.warning("the path's MTU is %d; going on with packets that fit", mtu)
            self._mtu = mtu
            self._start_again(now)
        for way in list(self._paths):
            if way.stranger and way in self._paths:
                self._judge(way, way.stranger, now)
        ledger.is_held = len(self._paths) > 1 and any(self._may_answer(way, now) for way in self._paths)
        is_done = not (ledger.left or ledger.is_held or packer.reminders.awaited)
        if self._paths and self._has_moved and (missing := packer.reminders.missing):
            self.can_resume = True
            self._fail(f"the receiver came back without {plain_text(missing.path)}, which it had stored", now)
        elif self._paths and is_done and not self._job.one_way:
            self._end(Goodbye(ledger.unread), now)
        elif self._paths and ledger.left and packer.drained and self._parcels.answered:
            packer.on_all_answered()
            self._context.wake_by(now, self._paths[0].attempt)

    def give_up(self, why: str, now: float) -> None:
        self.can_resume |= any(attempt.answered for attempt in self.attempts)
        self._fail(why, now)

    def _fail(self, why: str, now: float) -> None:
        self.failure, self.ledger.is_held = why, False
        self._end(Goodbye(), now)

    def _take(self, way: _Path, status: Status, now: float) -> None:
        attempt = way.attempt
        is_forgotten = status.state in (State.FORGOTTEN, State.DISPLACED)
        if is_forgotten and self._has_other(way):  # it may have forgotten only this path
            self._renew(way, now)
        elif status.state == State.DISPLACED:
            self._start_again(now)
        elif is_forgotten or (status.receiver and self._receiver not in (None, status.receiver)):
            self._on_restart(now)
        else:
            self._has_moved |= bool(status.store) and self._store not in (0, status.store)
            self._receiver, self._store = status.receiver or self._receiver, status.store or self._store
            attempt.on_status(status, now)
            if attempt.blocks_written:
                self.can_resume, self._restarts = True, 0

    # Which paths lead to the receiver

    def _may_answer(self, way: _Path, now: float) -> bool:
        """Whether a path that has yet to name its receiver is still waited for."""
        is_dead = way.attempt.is_silent and now - self._started >= _ANSWER_TIME
        return not (way.is_joined or is_dead)

    def _judge(self, way: _Path, status: Status, now: float) -> None:
        """The path names another receiver, or the same after a restart that the others have yet to find."""
        joined = [each for each in self._paths if each.is_joined]
        heard = max((each.attempt.heard for each in joined), default=-math.inf)
        is_early = way.stranger_since - self._started < _ANSWER_TIME
        if not (joined and (is_early or not self.ledger.left or heard - way.stranger_since > _ANSWER_TIME)):
            return
        numbers = sorted((way.number, joined[0].number))
        if status.store == self._store:
            log.warning(
                "--next %d and %d lead to different workers of the receiver; --next %d is not used",
                *numbers, way.number,
            )  # fmt: skip
            self._withdraw(way, now)
            self._paths.remove(way)
            return
        self.ledger.forget_results()
        self.can_resume = False
        self._fail(
            "--next {} and {} lead to different receivers, and only one would get the files; "
            "give each receiver a command of its own".format(*numbers),
            now,
        )

    # Attempts

    def _has_other(self, way: _Path) -> bool:
        others = (each.attempt for each in self._paths if each is not way)
        return any(attempt.answered and not attempt.outcome for attempt in others)

    def _try(self, onward: NextPort, replaces: int, now: float) -> Attempt:
        feed = Feed(self._offer._replace(replaces=replaces), self._parcels)
        return Attempt(self._context, onward, self._job, feed, self.on_status, now)

    def _withdraw(self, way: _Path, now: float) -> int:
        """The receiver learns that nothing has failed. Returns the route."""
        way.attempt.feed.is_silent = True
        way.attempt.say_goodbye(Goodbye(is_withdrawn=True), now)
        return way.attempt.route.identity

    def _renew(self, way: _Path, now: float) -> None:
        way.attempt = self._try(way.onward, self._withdraw(way, now), now)
        way.stranger, way.stranger_since = None, math.inf

    def _on_restart(self, now: float) -> None:
        self._restarts += 1
        if self._restarts == _MOST_RESTARTS:
            self._fail(f"the receiver restarted {_MOST_RESTARTS} times", now)
        else:
            log.warning("the receiver restarted; going on from what it has saved")
            self._start_again(now)

    def _start_again(self, now: float) -> None:
        """As another run, so the receiver's replies start again too."""
        self._parcels.give_back()
        self._packer.give_back(self._packer.reminders.questions())
        self._parcels, self._receiver = Parcels(self._packer, False, len(self._paths)), None
        self._offer = self._offers.of_run(self._offer.run + 1, self._mtu)
        for way in self._paths:
            self._renew(way, now)

    def _end(self, goodbye: Goodbye | None, now: float) -> None:
        self._packer.close()
        while self._paths:
            attempt = self._paths.pop().attempt
            if goodbye is not None:
                attempt.say_goodbye(goodbye, now)
