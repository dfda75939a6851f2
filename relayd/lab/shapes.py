"""How a link changes in time. Each shape is a function of the time and a seed, and never of the traffic.

Times are seconds on the link's own clock. `at` returns a value, and the time until which it holds.
"""

import math
import random
import statistics
from bisect import bisect_left
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

OPPORTUNITY_BYTES = 1500  # of IP packets, in Mahimahi's format


def _slot(time: float, length: float, origin: float = 0.0) -> tuple[int, float]:
    """The index of the slot that holds a time, and its end, which rounding never puts at that time."""
    index = math.floor((time - origin) / length)
    index += origin + (index + 1) * length <= time
    return index, origin + (index + 1) * length


@lru_cache(maxsize=256)
def _draw(shape: str, seed: int, slot: int) -> float:
    """Uniform from 0 to 1."""
    return random.Random(f"{shape} {seed} {slot}").random()


@dataclass(frozen=True)
class Series:
    """A value for each `step` seconds. After the last it starts again."""

    step: float
    values: tuple[float, ...] = field(repr=False)

    @cached_property
    def mean(self) -> float:
        return statistics.fmean(self.values)

    def at(self, time: float, seed: int = 0) -> tuple[float, float]:
        index, end = _slot(time, self.step)
        return self.values[index % len(self.values)], end

    def stretch(self, start: float, seconds: float) -> "Series":
        first = round(start / self.step)
        return Series(self.step, self.values[first : first + round(seconds / self.step)])


@dataclass(frozen=True)
class Wander:
    """A rate in bytes a second that is drawn again, uniformly, `every` so many seconds."""

    least: float
    most: float
    every: float

    @property
    def mean(self) -> float:
        return (self.least + self.most) / 2

    def at(self, time: float, seed: int) -> tuple[float, float]:
        index, end = _slot(time, self.every)
        return self.least + (self.most - self.least) * _draw("wander", seed, index), end


@dataclass(frozen=True)
class Opportunities:
    """The milliseconds at which a link can deliver 1500 bytes. They repeat after `period` milliseconds.

    As in Mahimahi, packets can share an opportunity or span several, and bytes that find no packet are lost.
    """

    times: tuple[int, ...] = field(repr=False)
    period: int

    @property
    def mean(self) -> float:
        """Bytes a second."""
        return 1000 * OPPORTUNITY_BYTES * len(self.times) / self.period

    def bytes_before(self, time: float) -> int:
        milliseconds = 1000 * time - 1e-6  # rounding must not put an opportunity's own time after it
        laps, rest = divmod(max(milliseconds, 0), self.period)
        return OPPORTUNITY_BYTES * (int(laps) * len(self.times) + bisect_left(self.times, rest))

    def time_of(self, byte: int) -> float:
        """When the link can deliver that byte, counting from 0."""
        laps, index = divmod(byte // OPPORTUNITY_BYTES, len(self.times))
        return (laps * self.period + self.times[index]) / 1000

    def stretch(self, start: float, seconds: float) -> "Opportunities":
        first, period = round(1000 * start), round(1000 * seconds)
        kept = self.times[bisect_left(self.times, first) : bisect_left(self.times, first + period)]
        return Opportunities(tuple(time - first for time in kept), period)


@dataclass(frozen=True)
class Stalls:
    """With this `chance`, the link holds its packets for the last `length` of `every` so many seconds."""

    length: float
    every: float
    chance: float = 1.0
    phase: float = 0.0  # the share of the first period that has passed at time 0

    @property
    def share(self) -> float:
        """Of the time."""
        return self.chance * self.length / self.every

    def at(self, time: float, seed: int) -> tuple[bool, float]:
        index, end = _slot(time, self.every, -self.phase * self.every)
        if time < end - self.length:
            return False, end - self.length
        return _draw("stall", seed, index) < self.chance, end


@dataclass(frozen=True)
class Handovers:
    """The link loses everything for the last `gap` of `every` so many seconds.

    It comes back with a new delay, which is up to `spread` seconds over its least.
    """

    gap: float
    every: float
    spread: float = 0.0

    def is_in_gap(self, time: float) -> bool:
        return time >= _slot(time, self.every)[1] - self.gap

    def added_delay(self, time: float, seed: int) -> float:
        return self.spread * _draw("handover", seed, _slot(time, self.every)[0])
