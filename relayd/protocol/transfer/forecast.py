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


class Shortfall(NamedTuple):
    """The rank that fails to arrive, for each symbol sent."""

    mean: float
    variance: float

    def symbols_for(self, needed: float, deviations: float) -> float:
        """How many symbols to send so that `needed` arrive, with so many standard deviations to spare."""
        share, spread = max(1 - self.mean, 0.01), deviations * math.sqrt(self.variance)
        return ((spread + math.sqrt(spread * spread + 4 * share * needed)) / (2 * share)) ** 2


class ShortfallEstimator:
    """The shortfall lately measured, from the far end's cumulative counts."""

    def __init__(self, memory: int) -> None:
        self._memory = memory  # symbols
        self._last = 0, 0, 0
        self.symbols = self._lacking = self._squares = 0.0

    def add(self, symbols: int, lacking: int, squares: int = 0) -> None:
        """Take the latest counts."""
        new, short, squared = (
            (now - last) % (1 << 32)
            for now, last in zip((symbols, lacking, squares), self._last, strict=True)
        )
        self._last = symbols, lacking, squares
        if new >= 1 << 31 or short > new:  # the far end restarted, or the note was overtaken
            return
        fade = math.exp(-new / self._memory)
        self.symbols = self.symbols * fade + new
        self._lacking = self._lacking * fade + short
        self._squares = self._squares * fade + squared

    def shortfall(self, batch_size: float = 0) -> Shortfall:
        if not self.symbols:
            return Shortfall(0.0, 0.0)
        mean = self._lacking / self.symbols
        return Shortfall(mean, max(self._squares / self.symbols - mean * mean * batch_size, 0.0))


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
