"""Rank distributions along a line of links, where every node plans for the ranks that reach it."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np

from relayd.planning.arrivals import arrivals_from_state, losses_then_state
from relayd.planning.gains import gain_table
from relayd.planning.inputs import MAX_BATCH_SIZE, Floats, Ints, check_amount, check_field, check_whole
from relayd.planning.loss import LossModel
from relayd.planning.plan import preferred_numbers

# Outcomes rarer than 2^-64 are left out: a double cannot add them to a probability near 1.
_RARE_BITS = 64
_RARE = 2.0**-_RARE_BITS
# The repair matrices that a link keeps: 8 MB for each state of its loss model.
_KEPT_ENTRIES = 1 << 20
# The gains that a line keeps. With their order, arrivals and outcomes they take about 400 MB.
_KEPT_BY_LINE = 1 << 23

Progress: TypeAlias = Callable[[str], None]
"""Told, in a few words, what a long computation is about to do."""


def line_ranks(
    losses: Sequence[LossModel],
    batch_size: int,
    budget: float,
    field: float = 256,
    *,
    adaptive: bool = True,
    systematic: bool = False,
    cap: int | None = None,
    progress: Progress | None = None,
) -> list[Floats]:
    """The share of batches at each rank after each link, for a source that starts at full rank.

    Every node has the same budget. With `adaptive=False` it sends that for every batch of rank above 0.
    """
    line = Line(losses, batch_size, field, systematic=systematic, cap=cap, progress=progress)
    return line.ranks(budget, adaptive=adaptive)


def mean_rank(shares: Floats) -> float:
    """The mean of a rank distribution."""
    return float(shares @ np.arange(len(shares)))


class Line:
    """A line of links, to be tried with many budgets. It keeps as many of their tables as fit."""

    def __init__(
        self,
        losses: Sequence[LossModel],
        batch_size: int,
        field: float,
        *,
        systematic: bool,
        cap: int | None,
        progress: Progress | None = None,
    ) -> None:
        self.batch_size = check_whole("batch size", batch_size, 1, MAX_BATCH_SIZE)
        self._losses, self._progress = losses, progress
        self._coding = check_field(field), systematic, cap
        self._links: dict[LossModel, _Link] = {}
        self._entries = 0

    def ranks(self, budget: float, *, adaptive: bool = True) -> list[Floats]:
        """The rank distribution after each link."""
        budget = check_amount("budget", budget)
        shares = np.zeros(self.batch_size + 1)
        shares[-1] = 1
        after = []
        for hop, loss in enumerate(self._losses, start=1):
            if self._progress:
                trial = f"batch size {self.batch_size}, budget {budget:g}{'' if adaptive else ', baseline'}"
                self._progress(f"{trial}, link {hop} of {len(self._losses)}")
            link = self._link(loss)
            if adaptive:
                numbers = preferred_numbers(link.table, shares, budget)
            else:
                numbers = np.full(len(shares), min(budget, link.table.gains.shape[1]), dtype=float)
            shares = link.carry(shares, numbers)
            after.append(shares)
        return after

    def _link(self, loss: LossModel) -> "_Link":
        if loss not in self._links:
            if self._entries > _KEPT_BY_LINE:
                # The newest goes, since each pass along the line starts with the oldest.
                self._entries -= self._links.popitem()[1].entries
            self._links[loss] = _Link(loss, self.batch_size, *self._coding)
            self._entries += self._links[loss].entries
        return self._links[loss]


class _Link:
    """What one link does to ranks. Hops and budgets ask for much the same outcomes, so they are kept."""

    def __init__(self, loss: LossModel, size: int, field: float, systematic: bool, cap: int | None) -> None:
        self.table = gain_table(loss, size, field, systematic=systematic, cap=cap)
        self.entries = self.table.gains.size * len(loss.state_loss)
        self._loss, self._ranks = loss, size + 1
        self._holes = losses_then_state(loss, size) if systematic else None
        self._matrices = _random_matrices(size, field)
        self._arrivals = np.zeros((0, 0, 0))
        self._outcomes: dict[tuple[int, int], Floats] = {}
        self._repairs: dict[int, Floats] = {}

    def carry(self, shares: Floats, numbers: Floats) -> Floats:
        """The rank distribution at the far end, given the one at the near end and its recoding numbers."""
        if len(self._outcomes) * self._ranks > _KEPT_BY_LINE:
            self._outcomes.clear()
        weights, outcomes = [], []
        for rank, (share, number) in enumerate(zip(shares.tolist(), numbers.tolist(), strict=True)):
            whole, fraction = int(number), number % 1
            for packets, weight in ((whole, share * (1 - fraction)), (whole + 1, share * fraction)):
                if weight > _RARE:
                    if (rank, packets) not in self._outcomes:
                        self._outcomes[rank, packets] = self._outcome(rank, packets)
                    weights.append(weight)
                    outcomes.append(self._outcomes[rank, packets])
        after: Floats = np.array(weights) @ np.array(outcomes)
        after /= after.sum()
        return after

    def _outcome(self, rank: int, packets: int) -> Floats:
        """The distribution of the next rank for one batch."""
        outcome = np.zeros(self._ranks)
        if self._holes is None:
            matrices = self._matrices
            cases = slice(*matrices.wanted.searchsorted([rank, rank + 1]))
            arrivals = np.dot(self._loss.stationary, self._arrivals_among(packets))
            chance = arrivals[matrices.arrived[cases]] * matrices.chance[cases]
            missing = np.bincount(matrices.missing[cases], chance, self._ranks)
        elif packets <= rank:
            rank, missing = packets, self._holes[packets].sum(axis=0)
        else:
            missing = self._holes[rank].ravel() @ self._repair(packets - rank)
        outcome[: rank + 1] = missing[rank::-1]
        return outcome

    def _repair(self, packets: int) -> Floats:
        """Entry [(s, k), d]: Pr(these random packets, from state s, leave d of k dimensions missing)."""
        if packets not in self._repairs:
            if len(self._repairs) * self._ranks**2 > _KEPT_ENTRIES:
                self._repairs.clear()
            matrices, ranks = self._matrices, self._ranks
            cells = matrices.wanted * ranks + matrices.missing
            by_state = [
                np.bincount(cells, arrivals[matrices.arrived] * matrices.chance, ranks**2)
                for arrivals in self._arrivals_among(packets)
            ]
            self._repairs[packets] = np.reshape(np.array(by_state, dtype=float), (-1, ranks))
        return self._repairs[packets]

    def _arrivals_among(self, packets: int) -> Floats:
        if len(self._arrivals) <= packets:
            ahead = max(packets, min(2 * packets + self._ranks, self.table.gains.shape[1]))
            self._arrivals = arrivals_from_state(self._loss, ahead, int(self._matrices.arrived.max()))
        arrivals: Floats = self._arrivals[packets]
        return arrivals


class _Matrices(NamedTuple):
    """With this `chance`, `missing` of `wanted` dimensions remain once `arrived` random packets have come."""

    wanted: Ints
    arrived: Ints
    missing: Ints
    chance: Floats


@lru_cache(maxsize=4)
def _random_matrices(size: int, field: float) -> _Matrices:
    """The paper's ζ, for every outcome that is not rare, in order of `wanted`.

    With F(n) the product of 1 − q^-k for k from 1 to n, an a × b matrix has rank j with probability
    F(a) F(b) / (F(a−j) F(b−j) F(j) q^((a−j)(b−j))). The power of q leaves only a few j near full rank.
    """
    rare_power = int(_RARE_BITS / math.log2(field))
    # Arrivals beyond `enough` are counted as `enough`, which already gives full rank.
    enough, shortfalls = size + rare_power, math.isqrt(rare_power) + 1
    wanted, arrived, shortfall = np.indices((size + 1, enough + 1, shortfalls)).reshape(3, -1)
    rank = np.minimum(wanted, arrived) - shortfall
    likely = (rank >= 0) & ((wanted - rank) * (arrived - rank) <= rare_power)
    wanted, arrived, rank = wanted[likely], arrived[likely], rank[likely]
    powers = (1 / field) ** np.arange(enough + 1.0)
    product = np.concatenate([[1.0], np.cumprod(1 - powers[1:])])
    missing, spare = wanted - rank, arrived - rank
    chance = product[wanted] * product[arrived] / (product[missing] * product[spare] * product[rank])
    return _Matrices(wanted, arrived, missing, chance * powers[missing * spare])
