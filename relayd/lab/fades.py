"""Spells in which a link loses everything. They last a time, however many packets are sent meanwhile."""

import math
import random
from bisect import bisect_right
from typing import NamedTuple

# Spells are drawn for this many mean cycles at a time, so that a long silence costs nothing to catch up on.
_CYCLES_IN_A_WINDOW = 256


class Fades(NamedTuple):
    """Mean seconds. Both lengths are exponential."""

    faded: float
    clear: float

    @property
    def loss_rate(self) -> float:
        return self.faded / (self.faded + self.clear)


class Fading:
    """A two-state Markov chain in continuous time, whose course follows from the seed alone."""

    def __init__(self, fades: Fades, seed: int) -> None:
        self._fades, self._seed = fades, seed
        self._window_length = _CYCLES_IN_A_WINDOW * (fades.faded + fades.clear)
        self._window = math.nan
        self._changes: list[float] = []  # times within the window: a fade starts, it ends, and so on

    def is_faded(self, now: float) -> bool:
        window, time = divmod(now, self._window_length)
        if window != self._window:
            self._window, self._changes = window, self._draw(int(window))
        return bisect_right(self._changes, time) % 2 == 1

    def _draw(self, window: int) -> list[float]:
        fades, rng = self._fades, random.Random(f"fades {self._seed} {window}")
        changes = [0.0 if rng.random() < fades.loss_rate else rng.expovariate(1 / fades.clear)]
        while changes[-1] < self._window_length:
            mean = fades.faded if len(changes) % 2 else fades.clear
            changes.append(changes[-1] + rng.expovariate(1 / mean))
        return changes
