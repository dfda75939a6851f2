"""The two tables of a link, for live traffic and for files, and what an operator sees of them."""

from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relayd.native.engine import FRACTION, Engine
from relayd.planning.inputs import Floats
from relayd.planning.loss import LossModel
from relayd.protocol.recoder import WINDOW, Conditions, Recoder, arrivals_of, gains_of
from relayd.protocol.settings import PAPER_BATCH_SIZE, LinkSettings
from relayd.protocol.wire.limits import MAX_BATCH_SIZE

_DEEPEST = 16  # batches that are interleaved
_WHAT_IS_MISSING = np.array([[0.0, 1.0]])  # the table for unlimited rounds


@lru_cache(maxsize=64)
def depth_for(loss: LossModel) -> int:
    """The least depth at which a batch sees runs of losses within 5% as short as independent ones."""
    if not 0 < loss.loss_rate < 1:
        return 1
    depths = range(1, _DEEPEST)
    return next((n for n in depths if loss.spaced(n).mean_burst * (1 - loss.loss_rate) <= 1.05), _DEEPEST)


def deliverable(loss: LossModel, budget: float | None, allowed_loss: float) -> int:
    """The largest batch, up to the paper's, that so many packets get across often enough."""
    if budget is None:
        return MAX_BATCH_SIZE
    too_few = np.cumsum(arrivals_of(loss, min(int(budget), 2 * MAX_BATCH_SIZE))[-1])
    return min(max(int(np.searchsorted(too_few, 2 * allowed_loss)), 1), PAPER_BATCH_SIZE)


class PlanStatus(NamedTuple):
    """A plan as an operator sees it. The names are those of the status JSON."""

    histogram: list[int]
    recoding_numbers: list[float]
    predicted_rank: float  # the mean rank at the next node after the first round
    budget_asked: float
    budget_spent: float
    interleave: int


class Rule:
    """How one kind of traffic is repaired on one link."""

    def __init__(self, engine: Engine, slot: int, is_bulk: bool) -> None:
        self.recoder, self.depth = Recoder(), 1
        self._engine, self._slot, self._is_bulk = engine, slot, is_bulk
        self._sent: deque[int] = deque(maxlen=WINDOW)  # packets for each batch
        self._first_round: Floats = _WHAT_IS_MISSING[0]
        self._conditions: Conditions | None = None

    @property
    def budget_share(self) -> float:
        return min(self.recoder.budget / self.recoder.needed, 1.0) if self.recoder.needed else 1.0

    def on_close(self, rank: int, last_shortfall: int, sent: int) -> None:
        self.recoder.on_close(rank, last_shortfall)
        self._sent.append(sent)

    def plan(self, settings: LinkSettings, conditions: Conditions, rounds: float, **timing: float) -> None:
        """A batch has time for so many rounds after its first. `timing` has the engine's rule settings."""
        is_unlimited = self._is_bulk and conditions.budget is None
        table = _WHAT_IS_MISSING if is_unlimited else self.recoder.table(settings, conditions)
        self._first_round, self._conditions = table[int(min(rounds, len(table) - 1))], conditions
        packets = np.rint(table * FRACTION).astype(np.uint32).tobytes()
        self._engine.set_rule(
            self._slot, self._is_bulk, len(table), packets, depth=self.depth,
            mixes_all=not settings.systematic, **timing,
        )  # fmt: skip

    def status(self, settings: LinkSettings) -> PlanStatus | None:
        if not (self._sent and self._conditions):
            return None
        counts, row = np.bincount(self.recoder.ranks, minlength=2), self._first_round
        ranks = np.arange(len(counts))
        numbers = np.where(ranks < len(row), row.take(ranks, mode="clip"), row[-1] * ranks / (len(row) - 1))
        loss, field, budget, *_ = self._conditions
        size = 1 << int(ranks[-1] - 1).bit_length()  # both are rounded up, so that few tables are made
        gains = gains_of(loss, size, field, settings.systematic, 2 << int(numbers.max()).bit_length())
        predicted = sum(int(n) * gains.expected_rank(r, numbers[r]) for r, n in enumerate(counts) if n)
        batches = len(self._sent)
        spent, first = sum(self._sent) / batches, float(counts @ numbers) / batches
        if budget is None:  # live traffic's later rounds count too
            budget = first if self._is_bulk else spent + max(self.recoder.needed - self.recoder.budget, 0)
            spent = first if self._is_bulk else spent
        return PlanStatus(counts.tolist(), numbers.tolist(), predicted / batches, budget, spent, self.depth)
