"""Spells in which a link loses everything. They last a time, however many packets are sent meanwhile."""

import math
import random
from typing import NamedTuple


class Fades(NamedTuple):
    """Mean seconds. Both lengths are exponential."""

    faded: float
    clear: float

    @property
    def loss_rate(self) -> float:
        return self.faded / (self.faded + self.clear)


class Fading:
    """A two-state Markov chain in continuous time, looked at whenever a packet is sent."""

    def __init__(self, fades: Fades, rng: random.Random) -> None:
        self._fades, self._rng = fades, rng
        self._faded, self._seen_at = False, -math.inf

    def is_faded(self, now: float) -> bool:
        fades = self._fades
        memory = math.exp(-max(now - self._seen_at, 0) * (1 / fades.faded + 1 / fades.clear))
        self._faded = self._rng.random() < memory * self._faded + (1 - memory) * fades.loss_rate
        self._seen_at = max(now, self._seen_at)
        return self._faded
