"""Sends a job as one bundle, over every path that leads to the same receiver.

The first status on a path names the receiver. If two differ, the path that was given last wins, as when a
second --next replaced the first. So the others wait a moment for it, and results are held a little longer.
"""

import logging
import math
from dataclasses import dataclass

from relayd.protocol.recoding.neighbour import Neighbour
from relayd.protocol.settings import LAST_PATH_GRACE
from relayd.protocol.transfer.attempt import Attempt
from relayd.protocol.transfer.course import ATTEMPTS, Course, Dispatch
from relayd.protocol.transfer.feeds import BundleFeed
from relayd.protocol.transfer.files import is_lone_file
from relayd.protocol.transfer.ledger import Fate, Sent
from relayd.protocol.transfer.packer import Packer
from relayd.protocol.transfer.parcels import Parcels
from relayd.protocol.transfer.singles import Singles
from relayd.protocol.wire.codec import varints
from relayd.protocol.wire.messages import State, Status
from relayd.protocol.wire.notes import PathState
from relayd.protocol.wire.options import NO_OPTIONS, Options
from relayd.protocol.wire.records import EntryKind

log = logging.getLogger(__name__)

OLD_RECEIVER = "the receiver is release 0.1.0, which takes only single files; upgrade it, or send an archive"
_OLD_REFUSAL = b"larger than the protocol allows"  # what that release says to an offer that is not for it
_LAST_WORD = 2.0  # seconds after which a path that names another receiver is dropped, wherever it was given


@dataclass(eq=False)
class _Path:
    number: int  # from 1, as it was given
    onward: Neighbour
    attempt: Attempt
    feed: BundleFeed
    is_joined: bool = False  # it leads to the job's receiver
    waiting: tuple[Status, PathState] | None = None  # its latest status, until that is known
    waiting_since: float = math.inf


class Bundle:
    def __init__(self, course: Course, neighbours: dict[int, Neighbour], now: float) -> None:
        self._course, self._started = course, now
        self._packer = Packer(course.listing, course.ledger, course.job.one_way)
        self._parcels = Parcels(self._packer, course.job.one_way, len(neighbours))
        self._receiver: int | None = None  # its identity
        self._restarts = 0  # of the receiver, since it last stored anything
        self._description = course.offers.of_bundle(course.mtu)
        self._paths = [
            _Path(number, each, *self._try(each, NO_OPTIONS, now)) for number, each in neighbours.items()
        ]
        self._paths[-1].is_joined = len(neighbours) == 1
        has_stream = any(entry.kind == EntryKind.STREAM for entry in course.listing.entries)
        self._grace = _LAST_WORD if has_stream else LAST_PATH_GRACE  # a stream cannot be begun again

    @property
    def attempts(self) -> list[Attempt]:
        return [path.attempt for path in self._paths]

    @property
    def bytes_arrived(self) -> int:
        unsure = sum(self._packer.bytes_done - attempt.bytes_arrived for attempt in self.attempts)
        return max(self._packer.bytes_done - unsure, 0)

    def on_status(self, attempt: Attempt, status: Status, path: PathState, now: float) -> Dispatch:
        way = next(each for each in self._paths if each.attempt is attempt)
        if way.is_joined or status.state == State.BUSY:
            return self._take(way, status, path, now)
        way.waiting, way.waiting_since = (status, path), min(way.waiting_since, now)
        return self._judge(now)

    def review(self, now: float) -> Dispatch:
        course, packer = self._course, self._packer
        if (dispatch := self._judge(now)) is not self:
            return dispatch
        for way in list(self._paths):
            way.feed.is_silent, outcome = way.attempt.is_silent, way.attempt.outcome
            if outcome and way.attempt.timed_out and self._has_other(way):
                self._renew(way, now)
            elif outcome and not outcome.ok:
                course.can_resume |= way.attempt.answered and way.attempt.is_silent
                self._fail(outcome.text, now)
                return self
            elif outcome and course.job.one_way:
                self._end(None, now)
            elif outcome:
                self._fail("the receiver ended the job without saying what it has stored", now)
                return self
        course.ledger.is_held = self._may_change_receiver(now)
        if self._paths and not (course.job.one_way or course.ledger.left or course.ledger.is_held):
            self._end(Options(job=varints(course.ledger.unread)), now)
        elif self._paths and course.ledger.left and packer.drained and self._parcels.answered:
            packer.on_all_answered()
            course.context.wake_by(now, self._paths[0].onward.link)
        return self

    def give_up(self, why: str, now: float) -> None:
        self._course.can_resume |= any(attempt.answered for attempt in self.attempts)
        self._fail(why, now)

    def _fail(self, why: str, now: float) -> None:
        self._course.failure, self._course.ledger.is_held = why, False
        self._end(NO_OPTIONS, now)

    def _take(self, way: _Path, status: Status, path: PathState, now: float) -> Dispatch:
        course, attempt, limits = self._course, way.attempt, status.options.limits
        if not attempt.answered and _is_old_receivers(status):
            return self._fall_back(way, status, now)
        if status.receiver and self._receiver not in (None, status.receiver):
            self._on_restart(now)
            return self
        self._receiver = status.receiver or self._receiver
        attempt.on_status(status, path, now)
        course.mtu = min(limits) if len(self._paths) == 1 else min(course.mtu, *limits)
        if attempt.blocks_written:
            course.can_resume, self._restarts = True, 0
        if attempt.forgotten and self._has_other(way):  # it may have forgotten only this path
            self._renew(way, now)
        elif attempt.forgotten:
            self._on_restart(now)
        elif not attempt.outcome and course.offers.symbol_size(None, limits.mtu) < way.feed.symbol_size:
            log.warning("the path's MTU is %d; going on with packets that fit", course.mtu)
            self._start_again(now)
        return self

    # Which paths lead to the receiver

    def _may_change_receiver(self, now: float) -> bool:
        return bool(self._paths) and not self._paths[-1].is_joined and now - self._started < _LAST_WORD

    def _judge(self, now: float) -> Dispatch:
        for way in self._paths[::-1]:
            if way.waiting is None or way not in self._paths:
                continue
            (status, path), joined = way.waiting, [each for each in self._paths if each.is_joined]
            is_trusted = not joined and (way is self._paths[-1] or now - self._started >= self._grace)
            if is_trusted or (status.receiver == self._receiver and status.options.job is not None):
                way.is_joined, way.waiting = True, None
                if (dispatch := self._take(way, status, path, now)) is not self:
                    return dispatch
            elif joined and now - self._started < _LAST_WORD and way.number > joined[-1].number:
                return self._change_receiver(way, joined, now)
            elif joined and self._is_other_receiver(way, joined, now):
                _warn_of_two_ends(way, joined[-1], joined[-1])
                self._withdraw(way, now)
                self._paths.remove(way)
        return self

    def _is_other_receiver(self, way: _Path, joined: list[_Path], now: float) -> bool:
        """Later on it may be the same one after a restart, which the other paths have yet to find out."""
        heard = max(each.attempt.heard for each in joined)
        return now - self._started < _LAST_WORD or heard - way.waiting_since > _LAST_WORD

    def _change_receiver(self, way: _Path, joined: list[_Path], now: float) -> Dispatch:
        _warn_of_two_ends(joined[-1], way, way)
        self._packer.close()
        for each in self._paths:
            self._withdraw(each, now)
        self._course.ledger.start_again()
        return Bundle(
            self._course, {each.number: each.onward for each in self._paths if each not in joined}, now
        )

    def _fall_back(self, way: _Path, status: Status, now: float) -> Dispatch:
        """If the receiver has taken the offer, then it has begun the job's first file."""
        course, taken = self._course, status.state == State.RECEIVING
        for entry in course.ledger.unsettled():
            if not is_lone_file(entry):
                course.ledger.settle(Sent(entry, Fate.FAILED, OLD_RECEIVER))
        if taken:
            one_path = f", over --next {way.number} alone" * (len(self._paths) > 1)
            log.info(
                "the receiver is release 0.1.0: it takes one file at a time%s, and cannot resume", one_path
            )
            way.attempt.stop()
            self._paths.remove(way)
        self._end(NO_OPTIONS, now)
        course.job.answered, course.ledger.is_held = True, False
        return Singles(course, way.onward, way.attempt.route if taken else None, now)

    # Attempts

    def _has_other(self, way: _Path) -> bool:
        others = (each.attempt for each in self._paths if each is not way)
        return any(attempt.answered and not attempt.outcome for attempt in others)

    def _try(self, onward: Neighbour, options: Options, now: float) -> tuple[Attempt, BundleFeed]:
        (offer, job), course = self._description, self._course
        feed = BundleFeed(offer._replace(options=options), job, self._parcels)
        return Attempt(course.context, onward, course.job, feed, None, now), feed

    def _withdraw(self, way: _Path, now: float) -> Options:
        """The receiver learns that nothing has failed."""
        way.feed.is_silent, options = True, Options(replaces=way.attempt.route)
        way.attempt.say_goodbye(options, now)
        return options

    def _renew(self, way: _Path, now: float) -> None:
        way.attempt, way.feed = self._try(way.onward, self._withdraw(way, now), now)
        way.waiting, way.waiting_since = None, math.inf

    def _on_restart(self, now: float) -> None:
        self._restarts += 1
        if self._restarts == ATTEMPTS:
            self._fail(f"the receiver restarted {ATTEMPTS} times", now)
        else:
            log.warning("the receiver restarted; going on from what it has saved")
            self._start_again(now)

    def _start_again(self, now: float) -> None:
        """As another run, so the receiver's replies start again too."""
        self._parcels.give_back()
        self._parcels, self._receiver = Parcels(self._packer, False, len(self._paths)), None
        self._description = self._course.offers.of_bundle(self._course.mtu)
        for way in self._paths:
            self._renew(way, now)

    def _end(self, goodbye: Options | None, now: float) -> None:
        self._packer.close()
        while self._paths:
            attempt = self._paths.pop().attempt
            if goodbye is not None:
                attempt.say_goodbye(goodbye, now)


def _warn_of_two_ends(first: _Path, second: _Path, used: _Path) -> None:
    log.warning(
        "--next %d and %d lead to different receivers, or workers of one; only --next %d is used",
        *sorted((first.number, second.number)), used.number,
    )  # fmt: skip


def _is_old_receivers(status: Status) -> bool:
    refused = status.state == State.FAILED and _OLD_REFUSAL in status.text
    return status.options.job is None and (refused or status.state == State.RECEIVING)
