"""Top-up: keep a batch until the next node has all its rank, and send what reports say it lacks."""

import math
from typing import Protocol

from relayd.protocol.context import Context, Timed
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.planner import Planner
from relayd.protocol.wire.reports import ENOUGH, Report

FILE_PATIENCE = 3.0  # seconds that a file's batch is kept for top-up, at both ends of a link
FILE_REPORT_DELAY = 0.004  # a receiver gathers a file's ranks this long, to save reports
_LEAST_POLL = 0.001
_EAGER_POLLS = 4  # after this many go unanswered, each waits twice as long


class Link(Protocol):
    """What top-up needs of the link's sender."""

    def round_time(self, live: bool) -> float: ...
    def may_repair(self, live: bool) -> bool: ...
    def issue(self, out: OutgoingBatch, count: int, now: float) -> None: ...
    def issue_top_up(self, out: OutgoingBatch, count: int, now: float) -> None: ...


class _Held(Timed):
    """One batch that is being kept."""

    __slots__ = (
        "confirmed",
        "covered",
        "expires",
        "flights",
        "key",
        "late",
        "out",
        "owner",
        "planner",
        "poll_at",
        "polls",
    )  # fmt: skip

    def __init__(self, owner: "TopUp", out: OutgoingBatch, planner: Planner, now: float) -> None:
        super().__init__()
        self.owner, self.out, self.planner, self.key = owner, out, planner, out.key
        self.expires = out.deadline if out.live else now + FILE_PATIENCE
        self.confirmed = 0  # the rank last reported
        self.covered = 0  # packets issued whose fate that report includes
        self.flights: list[tuple[int, int]] = []  # last sequence number and length of each round sent
        self.late = 0  # rank gained since the first round
        self.poll_at, self.polls = math.inf, 0

    @property
    def unknown(self) -> int:
        return self.out.issued - self.covered

    def on_timer(self, now: float) -> None:
        self.owner.on_timer(self, now)


class TopUp:
    def __init__(self, context: Context, link: Link) -> None:
        self._context, self._link = context, link
        self._held: dict[int, _Held] = {}

    def hold(self, out: OutgoingBatch, planner: Planner, now: float) -> None:
        """Keep a batch whose first round is about to be issued."""
        held = self._held[out.key] = _Held(self, out, planner, now)
        out.asking = True
        self._context.wake_by(held.expires, held)

    def on_left(self, out: OutgoingBatch, count: int, sequence: int, ended: bool, now: float) -> None:
        """Packets of a held batch have left, or were dropped. `sequence` is the link's latest number."""
        held = self._held.get(out.key)
        if held is None:
            return
        if count:
            held.flights.append((sequence, count))
            if not out.live:  # on a slow link, a round itself takes seconds
                held.expires = now + FILE_PATIENCE
        if ended:
            wait = self._link.round_time(out.live)
            if held.polls:  # a poll or its answer is as likely to be lost as any packet
                wait *= 0.5 * 2 ** min(max(held.polls - _EAGER_POLLS, 0), 8)
            held.poll_at = now + max(wait, _LEAST_POLL)
            self._context.wake_by(held.poll_at, held)

    def on_rank(self, out: OutgoingBatch, gained: int, now: float) -> None:
        """Rank that came late travels on at once."""
        held = self._held.get(out.key)
        if held:
            held.late += gained
            self._link.issue(out, gained, now)

    def on_report(self, report: Report, now: float) -> None:
        for key, rank in report.ranks:
            held = self._held.get(key)
            if held is None:
                continue
            batch = held.out.batch
            if rank == ENOUGH or rank >= batch.size:
                self._release(held)
                continue
            held.confirmed, held.polls = rank, 0
            held.flights = [flight for flight in held.flights if flight[0] > report.settled]
            in_flight = sum(min(count, last - report.settled) for last, count in held.flights)
            held.covered = held.out.gone - in_flight
            if rank < batch.rank and self._link.may_repair(held.out.live):
                rounds = self._rounds(held, now)
                if rounds < 1 or self._within_cap(held, 1) < 1:
                    self._last_round(held, now)
                    continue
                wanted = held.planner.numbers_for(rounds, held.out.target)[batch.rank - rank] - held.unknown
                if wanted > 0:
                    self._link.issue_top_up(held.out, self._within_cap(held, wanted), now)

    def on_timer(self, held: _Held, now: float) -> None:
        if now >= held.expires:
            self._last_round(held, now)
            return
        if now >= held.poll_at:
            held.poll_at = math.inf
            if held.confirmed < held.out.batch.rank and held.out.gone == held.out.issued:
                held.polls += 1
                self._link.issue(held.out, 0, now)
        self._context.wake_by(min(held.poll_at, held.expires), held)

    def finish_all(self, now: float) -> None:
        """Stop waiting for reports."""
        for held in list(self._held.values()):
            self._last_round(held, now)

    def _rounds(self, held: _Held, now: float) -> float:
        return (held.expires - now) / self._link.round_time(held.out.live)

    def _last_round(self, held: _Held, now: float) -> None:
        """There is no time to ask again: send what the delivery target needs, given what is known."""
        out = held.out
        lacking = out.batch.rank - held.confirmed
        wanted = 0
        if out.live and lacking > 0 and self._link.may_repair(True):
            numbers = held.planner.numbers_for(0, out.target)
            # Packets sent before the late rank came cannot carry it.
            late = min(held.late, lacking)
            wanted = self._within_cap(held, max(numbers[lacking] - held.unknown, numbers[late] - late))
        self._release(held)
        if wanted > 0:
            self._link.issue_top_up(out, wanted, now)

    def _within_cap(self, held: _Held, wanted: int) -> int:
        return min(wanted, held.planner.most(held.out.batch.rank) - held.out.issued)

    def _release(self, held: _Held) -> None:
        self._held.pop(held.key, None)
        held.out.asking = False
        held.wake = math.inf
        del held.out  # the heap of timers may outlive the batch by seconds
