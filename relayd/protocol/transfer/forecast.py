"""How much rank a path will lose, which tells a source how much outer code to send."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relayd.planning.line import line_ranks
from relayd.planning.loss import LossModel
from relayd.protocol.settings import LinkSettings

# The model runs on the data loop, and is slow for large batches. A smaller one errs towards more repair.
_LARGEST_MODELLED = 32
_MEMORY = 4096  # symbols, over which a measurement fades: two large blocks


class Shortfall(NamedTuple):
    """The rank that fails to arrive, for each symbol sent."""

    mean: float
    variance: float

    def symbols_for(self, needed: float, deviations: float) -> float:
        """How many symbols to send so that `needed` arrive, with so many standard deviations to spare."""
        share, spread = max(1 - self.mean, 0.01), deviations * math.sqrt(self.variance)
        return ((spread + math.sqrt(spread * spread + 4 * share * needed)) / (2 * share)) ** 2


class ShortfallEstimator:
    """The share of rank that has lately failed to arrive, from the receiver's cumulative counts."""

    def __init__(self) -> None:
        self._last = 0, 0
        self._symbols = self._lacking = 0.0

    def add(self, symbols: int, lacking: int) -> Shortfall:
        """Take the latest counts, which wrap at 32 bits."""
        new, short = (symbols - self._last[0]) % (1 << 32), (lacking - self._last[1]) % (1 << 32)
        self._last, fade = (symbols, lacking), math.exp(-new / _MEMORY)
        self._symbols = self._symbols * fade + new
        self._lacking = self._lacking * fade + min(short, new)
        return Shortfall(self._lacking / self._symbols if self._symbols else 0.0, 0.0)


def predict(link: LinkSettings, loss: LossModel, hops: int, size: int, field: int) -> Shortfall:
    """With nothing coming back, take every link to be like the first."""
    budget = size / max(1 - loss.loss_rate, 0.05) if link.budget is None else link.budget
    modelled = min(size, _LARGEST_MODELLED)
    return _predict(loss, hops, modelled, field, budget * modelled / size, link.adaptive, link.systematic)


@lru_cache(maxsize=32)
def _predict(
    loss: LossModel, hops: int, size: int, field: int, budget: float, adaptive: bool, systematic: bool
) -> Shortfall:
    shares = line_ranks([loss] * hops, size, budget, field, adaptive=adaptive, systematic=systematic)[-1]
    lacking = size - np.arange(size + 1)
    mean = float(shares @ lacking)
    return Shortfall(mean / size, max(float(shares @ lacking**2) - mean * mean, 0.0) / size)
