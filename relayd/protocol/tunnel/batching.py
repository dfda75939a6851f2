"""How long a source keeps a live batch open, and the latency that `--latency auto` stands for.

A batch that stays open longer is larger, and so needs fewer spare packets for each datagram. But all its
datagrams have the first one's deadline, so it leaves less time for asking, and for outlasting a fade.
"""

import math
import statistics
from bisect import bisect_right
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from relayd.protocol.recoding.outlook import (
    SLOTS,
    Load,
    handling_time,
    loss_over,
    outlook,
    price_of_a_batch,
    rounded,
)
from relayd.protocol.settings import PAPER_BATCH_SIZE
from relayd.protocol.wire.options import Hop

_HISTORY, _HISTORY_SECONDS = 384, 10.0  # the arrivals that a choice is tried on: three of the largest batches
_LOOK_INTERVAL, _LONGEST_CHOICE = 0.5, 4.0  # seconds between choices, since one takes a few milliseconds
_OPEN_SLOTS = 1, 2, 4, 6, 8, 12, 16, 20, 24, 32  # the choices, of the SLOTS in a batch's life
_SMALL_SIZES = 1, 2, 4, 8, 16, 32  # further choices, which close a batch within the first slot
_MOST_ALIVE = 48  # batches at once: reports list all that are not whole, and each costs the hosts some work
_MARK_COST = 0.5  # packets on each link, for a batch that a timer closes: a mark is small, but takes airtime
# Packets for each symbol on a link that loses it, if its batch stays open for all of its life. Until it has
# closed, the far end may be unable to decode it, and this much is worth paying to spare it that wait.
_DELAY_COST = 0.1
_FADE_LENGTHS = 2.0  # spare packets must be spread over about this many fades' time for one to be outlasted
_SPARE_FOR_AN_E_FOLD = 0.8  # packets a symbol on each link with fades, that cut the loss by a factor of e
_FULL_MEMORY = 30.0  # seconds for which a link counts as full, since frugal repair hides that it is
_UNKNOWN_SHARE = 0.25  # of its life, for which a batch stays open until there are arrivals to go by
# `--latency auto` has time for a round on each link, for so many more on the slowest, and for so many of the
# longest mean fade, which one fade in 3000 outlasts.
_MORE_ROUNDS, _FADES, _LONGEST_FADE = 3, 8, 0.125
_LEAST_LATENCY, _MOST_LATENCY = 0.02, 10.0  # seconds. Hosts stall for the first; a path may have no rounds


class Choice(NamedTuple):
    last_from: float  # seconds after it opens, from which a datagram is taken to be its last
    closes: float  # seconds after which it closes if none comes
    size: int  # symbols that it has room for


class Path(NamedTuple):
    """What a choice is made for."""

    hops: tuple[Hop, ...]
    lifetime: float  # seconds from a batch's first symbol to its deadline
    width: int  # bytes of a packet
    largest: int  # batch that may be chosen
    target: int


class _Trial(NamedTuple):
    """The batches that a choice makes of some arrivals."""

    size: float
    largest: int
    open_for: float  # mean seconds
    marks: float  # the share of them that a timer closes


class Batching:
    def __init__(self) -> None:
        self._times: deque[float] = deque(maxlen=_HISTORY)
        self._full_at = self._looked_at = self._chosen_at = -math.inf
        self._choice, self._samples = Choice(0, 0, 1), 0  # the last, and the arrivals that it was made from
        self._grounds: object = None

    def on_symbols(self, times: list[float]) -> None:
        self._times.extend(times)

    def on_full_link(self, now: float) -> None:
        self._full_at = now

    def is_due(self, now: float) -> bool:
        return now - self._looked_at >= _LOOK_INTERVAL or len(self._times) >= 4 * max(self._samples, 1)

    @property
    def mean_gap(self) -> float:
        times = self._times
        return (times[-1] - times[0]) / (len(times) - 1) if len(times) > 1 else 0.0

    def choose(self, path: Path, now: float) -> Choice:
        """The last choice stands for a while if the path and the rate of symbols are as they were."""
        grounds = path, rounded(self.mean_gap or 1, 4), now - self._full_at < _FULL_MEMORY
        self._looked_at = now
        if (
            grounds != self._grounds
            or now - self._chosen_at > _LONGEST_CHOICE
            or len(self._times) != self._samples
        ):
            self._choice, self._grounds, self._chosen_at = self._best(path, now), grounds, now
            self._samples = len(self._times)
        return self._choice

    def _best(self, path: Path, now: float) -> Choice:
        """The choice that would have wasted the fewest packets on the recent symbols."""
        times = [each for each in self._times if each > now - _HISTORY_SECONDS]
        gaps = [later - earlier for earlier, later in pairwise(times) if later > earlier]
        if len(gaps) < 2:
            return Choice(math.inf, _UNKNOWN_SHARE * path.lifetime, min(PAPER_BATCH_SIZE, path.largest))
        mean = rounded((times[-1] - times[0]) / len(times), 2)
        # A full link has no room for spare packets. If the path has time for rounds, they get all of it.
        full = now - self._full_at < _FULL_MEMORY
        only_rounds = full and all(2 * hop.round_time < path.lifetime for hop in path.hops)
        best, least, seen = Choice(0, 0, 1), math.inf, set()
        for choice in _choices(path, gaps, mean, _OPEN_SLOTS[: 1 if only_rounds else None]):
            trial = _try(times, choice)
            key = round(trial.size, 1), round(trial.marks, 1), round(SLOTS * trial.open_for / path.lifetime)
            if key not in seen:
                seen.add(key)
                if (waste := _waste(path, trial, mean)) < least:
                    best, least = choice._replace(size=min(choice.size, trial.largest * 5 // 4 + 1)), waste
        return best


def _choices(path: Path, gaps: list[float], mean: float, open_slots: Sequence[int]) -> Iterator[Choice]:
    usual, longest, slot = statistics.median(gaps), max(gaps), path.lifetime / SLOTS
    for size in _SMALL_SIZES:
        if path.lifetime / mean / _MOST_ALIVE <= size < path.largest:
            yield Choice(slot - usual, slot + usual / 2, size)
    latest = max(
        path.lifetime - handling_time(path.hops, min(path.lifetime / mean, path.largest)), path.lifetime / 2
    )
    for slots in open_slots:
        seconds = min(slots * slot, latest)
        yield Choice(seconds - usual, min(seconds + usual / 2, latest), path.largest)
        if seconds > longest > 2 * usual:  # the next burst's first datagram can close it, and save a mark
            yield Choice(seconds - longest, seconds, path.largest)


def _waste(path: Path, trial: _Trial, gap: float) -> float:
    """In packets for each symbol, summed over the links."""
    hops, lifetime, size = path.hops, path.lifetime, trial.size
    price = price_of_a_batch(size, loss_over(hops), path.target)
    load = Load(math.ceil(rounded(size, 4)), gap, rounded(lifetime, 8), price)
    left = max(lifetime - trial.open_for, 0)
    repair = outlook(hops, load).waste[int(SLOTS * left / lifetime)] + _MARK_COST * trial.marks * len(hops)
    fades = sum(_SPARE_FOR_AN_E_FOLD for hop in hops if hop.burst > 1) * math.log1p(
        _fade_risk(hops, size, gap, left) * 10 ** (path.target / 10)
    )
    coded = sum(loss_over(hops[: hop + 1]) for hop in range(len(hops)))  # packets that have a vector
    return repair / size + fades + coded * (size / path.width + _DELAY_COST * trial.open_for / lifetime)


def _fade_risk(hops: tuple[Hop, ...], size: float, gap: float, left: float) -> float:
    """The share of datagrams lost to fades that last from the end of their batch to its deadline."""
    return sum(
        hop.loss * min(hop.burst / size + hop.loss, 1) * math.exp(-left / (_FADE_LENGTHS * hop.burst * gap))
        for hop in hops
        if hop.burst > 1
    )


def _try(times: list[float], choice: Choice) -> _Trial:
    sizes, seconds, marks, first, most = [], 0.0, 0, 0, choice.size
    while first < len(times):
        opened = times[first]
        last = max(bisect_right(times, opened + choice.last_from), first)
        if last < len(times) and times[last] <= opened + choice.closes:
            end, by_timer = bisect_right(times, times[last]), False
        else:
            end, by_timer = last, last < len(times)
        if end - first >= most:
            end, by_timer = first + most, False
        sizes.append(end - first)
        seconds += choice.closes if by_timer else times[end - 1] - opened
        marks += by_timer
        first = end
    return _Trial(len(times) / len(sizes), max(sizes), seconds / len(sizes), marks / len(sizes))


def latency_for(hops: tuple[Hop, ...], gap: float) -> float:
    """The lifetime that a few rounds of repair need on that path, for symbols that come `gap` apart."""
    rounds = [hop.round_time for hop in hops if hop.round_time < math.inf]
    fade = min(max(hop.burst if hop.burst > 1 else 0 for hop in hops) * gap, _LONGEST_FADE)
    seconds = sum(rounds) + _MORE_ROUNDS * max(rounds, default=0) + _FADES * fade
    return min(max(seconds, _LEAST_LATENCY), _MOST_LATENCY)
