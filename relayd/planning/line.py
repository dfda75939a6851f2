"""Rank distributions along a line of links, where every node plans for the ranks that reach it."""

import math
from collections.abc import Sequence

import numpy as np

from relayd.planning.arrivals import arrivals_from_state, losses_then_state
from relayd.planning.gains import gain_table
from relayd.planning.inputs import MAX_BATCH_SIZE, Floats, Ints, check_amount, check_field, check_whole
from relayd.planning.loss import LossModel
from relayd.planning.plan import preferred_numbers

# Outcomes rarer than 2^-64 are left out: a double cannot add them to a probability near 1.
_RARE_BITS = 64
_RARE = 2.0**-_RARE_BITS


def line_ranks(
    losses: Sequence[LossModel],
    batch_size: int,
    budget: float,
    field: float = 256,
    *,
    adaptive: bool = True,
    systematic: bool = False,
    cap: int | None = None,
) -> list[Floats]:
    """The share of batches at each rank after each link, for a source that starts at full rank.

    Every node has the same budget. With `adaptive=False` it sends that for every batch of rank above 0.
    """
    return Line(losses, batch_size, field, systematic=systematic, cap=cap).ranks(budget, adaptive=adaptive)


def mean_rank(shares: Floats) -> float:
    """The mean of a rank distribution."""
    return float(shares @ np.arange(len(shares)))


class Line:
    """A line of links with its tables ready, to be tried with many budgets."""

    def __init__(
        self, losses: Sequence[LossModel], batch_size: int, field: float, *, systematic: bool, cap: int | None
    ) -> None:
        self.batch_size = check_whole("batch size", batch_size, 1, MAX_BATCH_SIZE)
        links = {loss: _Link(loss, batch_size, check_field(field), systematic, cap) for loss in set(losses)}
        self._links = [links[loss] for loss in losses]

    def ranks(self, budget: float, *, adaptive: bool = True) -> list[Floats]:
        """The rank distribution after each link."""
        budget = check_amount("budget", budget)
        shares = np.zeros(self.batch_size + 1)
        shares[-1] = 1
        after = []
        for link in self._links:
            if adaptive:
                numbers = preferred_numbers(link.table, shares, budget)
            else:
                numbers = np.full(len(shares), min(budget, link.table.gains.shape[1]), dtype=float)
            shares = link.carry(shares, numbers)
            after.append(shares)
        return after


class _Link:
    def __init__(self, loss: LossModel, size: int, field: float, systematic: bool, cap: int | None) -> None:
        self.table = gain_table(loss, size, field, systematic=systematic, cap=cap)
        self._loss, self._field = loss, field
        self._holes = losses_then_state(loss, size) if systematic else None
        self._arrivals = np.zeros((0, 0, 0))

    def carry(self, shares: Floats, numbers: Floats) -> Floats:
        """The rank distribution at the far end, given the one at the near end and its recoding numbers."""
        # A fractional number makes two kinds of batch of one rank.
        size, (whole, fraction) = len(shares), np.divmod(numbers, 1)
        weight = np.concatenate([shares * (1 - fraction), shares * fraction])
        kinds = np.flatnonzero(weight > _RARE)
        weight, rank = weight[kinds], kinds % size
        packets = whole.astype(np.intp)[rank] + kinds // size

        # Each case is a kind of batch, the rank that its uncoded packets deliver, and the link's next state.
        if self._holes is None:
            random, kind, held = packets, np.arange(len(kinds)), np.zeros_like(rank)
            state = np.outer(weight, self._loss.stationary)
        else:
            uncoded = np.minimum(packets, rank)
            joint = self._holes[uncoded] * weight[:, None, None]
            kind, lost = np.nonzero(joint.sum(axis=1) > _RARE)
            random, held, state = packets - uncoded, uncoded[kind] - lost, joint[kind, :, lost]

        most = int(random.max())
        arrivals = self._arrivals_up_to(most)[random, :, : most + 1]
        chance = np.einsum("cs,csi->ci", state, arrivals[kind])
        case, arrived = np.nonzero(chance > _RARE)
        missing = (rank[kind] - held)[case]
        return _add_random_rank(held[case], missing, arrived, chance[case, arrived], self._field, size)

    def _arrivals_up_to(self, packets: int) -> Floats:
        if len(self._arrivals) <= packets:
            # Even over GF(2), this many packets beyond the batch size leave it short only rarely.
            enough = self.table.batch_size + _RARE_BITS
            ahead = max(packets, min(2 * packets, self.table.gains.shape[1]))
            self._arrivals = arrivals_from_state(self._loss, ahead, enough)
        return self._arrivals


def _add_random_rank(
    held: Ints, rows: Ints, columns: Ints, chance: Floats, field: float, size: int
) -> Floats:
    """The distribution of `held` plus the rank of a random matrix, over cases with these chances.

    With F(n) the product of 1 − q^-k for k from 1 to n, an a × b matrix has rank j with probability
    F(a) F(b) / (F(a−j) F(b−j) F(j) q^((a−j)(b−j))), the paper's ζ. It falls e short of full rank with
    probability about q^(-e²), so only a few values of j count.
    """
    short, excess = np.minimum(rows, columns), np.abs(rows - columns)
    powers = (1 / field) ** np.arange(size + _RARE_BITS + 1.0)
    product = np.concatenate([[1.0], np.cumprod(1 - powers[1:])])
    chance = chance * product[rows] * product[columns]
    shares = np.zeros(size)
    rare_exponent = _RARE_BITS / math.log2(field)
    for shortfall in range(min(size, math.isqrt(int(rare_exponent)) + 1)):
        cases = np.flatnonzero((short >= shortfall) & (shortfall * (excess + shortfall) <= rare_exponent))
        rank, spare = short[cases] - shortfall, excess[cases] + shortfall
        zeta = powers[shortfall * spare] / (product[shortfall] * product[spare] * product[rank])
        shares += np.bincount(held[cases] + rank, chance[cases] * zeta, size)
    shares /= shares.sum()
    return shares
