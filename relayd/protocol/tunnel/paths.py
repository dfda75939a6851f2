"""Which path each datagram takes, when a tunnel has several.

The *first choice* is the cheapest path that leaves time to send a datagram again on another. What it has no
room for spills over to the next. The far end confirms what has come, and a path that is late with that is
*doubted*: what it was carrying is sent on another too, as is all that it takes from then on. So a false alarm
costs only copies. A path that stays so is *dead* until its notes come again.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

from relayd.protocol.context import Context, Timed
from relayd.protocol.tunnel.leg import Leg
from relayd.protocol.tunnel.numbering import Numbered
from relayd.protocol.tunnel.restart import SERIALS
from relayd.protocol.wire.codec import difference
from relayd.protocol.wire.options import MAX_PATHS, Progress

# Shares of the latency. A path may be so much slower than the fastest to be the first choice, or to take what
# spills over. A datagram is overdue after the third, which leaves the rest for the other path.
_FIRST_CHOICE, _SPILL, _OVERDUE = 1 / 3, 2 / 3, 0.45
CONFIRMATIONS = 16  # in a latency, so that several can be lost before anything is overdue
_LEAST_LATENCY_LEFT = 0.25  # the share that a path gets for repair, however slow it is
_STICKINESS = 1.15  # another path must be so many times cheaper to become the first choice
# A path is dead after so many seconds and two round trips with no note, or overdue. It stays so for the last.
_SILENCE, _OVERDUE_LIMIT, _REST = 1.5, 0.5, 0.5
_DISTRUST = 10.0  # seconds for which a path that has been overdue ranks after the others
_MOST_LATE = 0.05  # so does one whose loss would make more than this share of datagrams overdue
_RANKING_INTERVAL = 0.1  # seconds
_MOST_KEPT = 8192  # datagrams: 0.2 s at 400 Mbit/s


@dataclass(slots=True)
class _Kept:
    datagram: Numbered
    at: float
    legs: tuple[Leg, ...]  # that have taken it


class _Ranking(NamedTuple):
    usable: list[Leg]  # the best first
    others: list[Leg]  # those that are alive, but too slow


class Paths(Timed):
    def __init__(self, context: Context, legs: list[Leg]) -> None:
        """The list may grow. Its last leg is used while none is known to be alive."""
        super().__init__()
        self.latency = 0.0  # the end keeps it up to date
        self._context, self._legs = context, legs
        self._ranking, self._ranked_at = _Ranking([], []), -math.inf
        self._kept: deque[_Kept] = deque(maxlen=_MOST_KEPT)

    def is_alive(self, leg: Leg, now: float) -> bool:
        fresh = now - leg.heard < _SILENCE + 2 * leg.round_trip
        return leg.is_joined and fresh and leg.heard > leg.dead_until

    def ready_at(self, now: float) -> float:
        """When any path has room for another datagram."""
        return min(leg.room.ready_at for leg in self._rank(now).usable)

    def send(self, datagrams: list[Numbered], now: float) -> None:
        usable, shares = self._rank(now).usable, dict[Leg, list[Numbered]]()
        for datagram in datagrams:
            leg = next((leg for leg in usable if leg.room.ready_at <= now), None)
            leg = leg or self._least_full(usable, now)
            legs: tuple[Leg, ...] = (leg,)
            if len(self._legs) > 1:
                if leg.is_doubted and (other := self._stand_in(leg, now)):
                    legs += (other,)
                self._kept.append(_Kept(datagram, now, legs))
                for each in legs:
                    each.unconfirmed.append((now, datagram.serial))
                self._context.wake_by(now + self._patience(leg), self)
            for each in legs:
                each.room.on_sent(len(datagram.data), now)
                shares.setdefault(each, []).append(datagram)
        for leg, share in shares.items():
            leg.datagrams += len(share)
            leg.source.carry(share, now)

    def on_progress(self, progress: Progress, now: float) -> None:
        kept, highest = self._kept, dict(progress.highest)
        while kept and difference(kept[0].datagram.serial, progress.first_missing, SERIALS) < 0:
            kept.popleft()
        for leg in self._legs:
            if (top := highest.get(leg.route % MAX_PATHS)) is not None:
                while leg.unconfirmed and difference(leg.unconfirmed[0][1], top, SERIALS) <= 0:
                    leg.unconfirmed.popleft()
                    leg.confirmed, leg.overdue_since = leg.confirmed + 1, math.inf
        self._review(now)

    def on_note(self, now: float) -> None:
        self._rank(now)

    def on_timer(self, now: float) -> None:
        self._review(now)
        if self._kept or any(leg.unconfirmed for leg in self._legs):
            self._context.wake_by(now + self.latency / CONFIRMATIONS, self)

    def _patience(self, leg: Leg) -> float:
        return max(_OVERDUE * self.latency, leg.round_trip + 2 * self.latency / CONFIRMATIONS)

    def _review(self, now: float) -> None:
        kept = self._kept
        while kept and now - kept[0].at > self.latency + _SILENCE:
            kept.popleft()
        for leg in self._legs:
            patience = self._patience(leg) + self._context.recent_stall(now)
            if leg.unconfirmed and now - leg.unconfirmed[0][0] > patience:
                leg.overdue_since, leg.overdue_at = min(leg.overdue_since, now), now
            is_overdue = leg.overdue_since < math.inf
            if now - leg.overdue_since > _OVERDUE_LIMIT + 2 * leg.round_trip:
                leg.dead_until, leg.confirmed, leg.overdue_since = now + _REST, 0, math.inf
                leg.unconfirmed.clear()
                self._ranked_at = -math.inf
            if is_overdue:
                self._copy(leg, self._stand_in(leg, now), now)
            elif kept and kept[0].legs == (leg,) and now - kept[0].at > patience:  # later ones have come
                self._copy(leg, self._stand_in(leg, now), now, for_a_gap=True)

    def _least_full(self, usable: list[Leg], now: float) -> Leg:
        """With no room anywhere, those that have no queue share the rest by their rates."""
        takers = [leg for leg in usable if leg.room.is_calm] or usable
        leg = min(takers, key=lambda leg: leg.room.ready_at)
        debt = leg.room.ready_at - now
        for each in takers:
            each.room.press(debt, now)
        return leg

    def _copy(self, leg: Leg, other: Leg | None, now: float, for_a_gap: bool = False) -> None:
        """Send on another path what only that one has taken, and the far end may lack.

        For a gap that is only what has been overtaken, and only as far as there is room.
        """
        if other is None:
            return
        until = leg.unconfirmed[0][0] if for_a_gap and leg.unconfirmed else math.inf
        copies, needs_room = [], for_a_gap or self._is_full(leg, now)
        for kept in (kept for kept in self._kept if kept.legs == (leg,)):
            if kept.at >= until or (needs_room and not other.room.is_spare(now)):
                break
            kept.legs += (other,)
            other.room.on_sent(len(kept.datagram.data), now)
            copies.append(kept.datagram)
        if copies:
            other.datagrams += len(copies)
            other.source.carry(copies, now)

    def _is_full(self, leg: Leg, now: float) -> bool:
        """It is late only for its queue, so its copies must not fill another path too."""
        return not leg.room.is_calm and now - leg.heard < self._patience(leg) and now > leg.dead_until

    def _stand_in(self, doubted: Leg, now: float) -> Leg | None:
        """The path for its copies."""
        (usable, others), is_full = self._rank(now), self._is_full(doubted, now)
        fit = (leg for leg in (*usable, *others) if leg is not doubted and leg.overdue_since == math.inf)
        return next((leg for leg in fit if not is_full or leg.room.is_spare(now)), None)

    def _rank(self, now: float) -> _Ranking:
        if now - self._ranked_at < _RANKING_INTERVAL:
            return self._ranking
        before, self._ranked_at = self._ranking.usable[:1], now
        alive = [leg for leg in self._legs if self.is_alive(leg, now)]
        alive = alive or [max(reversed(self._legs), key=lambda leg: (leg.is_joined, leg.heard))]
        fastest = min(leg.bare_round_trip for leg in alive)
        slower_by = {leg: max(leg.bare_round_trip - fastest, 0) / 2 for leg in self._legs}
        for leg, seconds in slower_by.items():
            leg.source.latency = max(self.latency - seconds, _LEAST_LATENCY_LEFT * self.latency)
            leg.cost = leg.source.cost(now) if len(alive) > 1 and leg in alive else 0.0
        alive.sort(
            key=lambda leg: (
                slower_by[leg] > _FIRST_CHOICE * self.latency,
                now - leg.overdue_at < _DISTRUST or leg.late_share(self._patience(leg)) > _MOST_LATE,
                leg.cost / (_STICKINESS if leg in before else 1),
            )
        )
        usable = [leg for leg in alive if slower_by[leg] <= _SPILL * self.latency]
        self._ranking = _Ranking(usable, [leg for leg in alive if leg not in usable])
        if before and before[0] not in usable:  # what it has on its way would come too late, if at all
            self._copy(before[0], usable[0], now)
        return self._ranking
