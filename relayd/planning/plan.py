"""A plan, and the direct way to the preferred one: take the largest gains until the budget is spent."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from relayd.planning.gains import GainTable
from relayd.planning.inputs import Floats, Vector, check_amount, check_whole, rank_shares

# A remainder below this share of the budget is rounding, and must not make a whole number fractional.
SLACK = 1e-12


@dataclass(frozen=True)
class Plan:
    """How many packets to send for a batch of each rank, and what that achieves."""

    numbers: tuple[float, ...]
    """The recoding numbers t_r, from rank 0."""
    expected_rank: float
    """The mean rank at the next node."""
    multiplier: float
    """The Lagrange multiplier λ: the smallest gain taken, or 0 if budget is left over."""
    spent: float
    """Mean packets per batch. It is below the budget only when no further packet has any gain."""

    def distribution(self) -> list[dict[int, float]]:
        """The paper's α: for each rank, the probability of sending each whole number of packets."""
        splits = (divmod(number, 1) for number in self.numbers)
        return [
            {int(whole): 1 - fraction, int(whole) + 1: fraction} if fraction else {int(whole): 1.0}
            for whole, fraction in splits
        ]


def solve(table: GainTable, ranks: Vector, budget: float) -> Plan:
    """The preferred plan for a budget of mean packets per batch, the paper's t_avg.

    `ranks` holds the share or count of batches at each rank from 0.
    """
    shares, budget = rank_shares(ranks, table.batch_size), check_amount("budget", budget)
    return evaluate(table, shares, budget, preferred_numbers(table, shares, budget))


def allocate(table: GainTable, batch_ranks: Sequence[int], packets: int) -> list[int]:
    """Share `packets` among a group of batches with these ranks. Return a whole number for each batch.

    The numbers fall short of `packets` only when no further packet has any gain.
    """
    ranks = [check_whole("a batch's rank", rank, 0, table.batch_size) for rank in batch_ranks]
    packets = check_whole("packets", packets, 0)
    order = table.order.ranks
    costs = np.cumsum(np.bincount(np.array(ranks, dtype=np.intp), minlength=table.batch_size + 1)[order])
    taken = int(np.searchsorted(costs, packets, side="right"))
    numbers: list[int] = np.bincount(order[:taken], minlength=table.batch_size + 1)[ranks].tolist()
    if taken < len(order):
        marginal = [batch for batch, rank in enumerate(ranks) if rank == order[taken]]
        for batch in marginal[: packets - sum(numbers)]:
            numbers[batch] += 1
    return numbers


def preferred_numbers(table: GainTable, shares: Floats, budget: float) -> Floats:
    """The recoding numbers of `solve`, for inputs that are already checked."""
    if budget == 0:
        return np.zeros(len(shares))
    order = table.order.ranks
    costs = np.cumsum(shares[order])
    last = int(np.searchsorted(costs, budget * (1 - SLACK)))
    numbers = np.bincount(order[:last], minlength=len(shares)).astype(float)
    if last < len(order):
        fits = costs[last] <= budget * (1 + SLACK)
        numbers[order[last]] += 1 if fits else min(1, (budget - shares @ numbers) / shares[order[last]])
    return numbers


def evaluate(table: GainTable, shares: Floats, budget: float, numbers: Floats) -> Plan:
    """Describe any recoding numbers as a plan."""
    spent, (ranks, width) = float(shares @ numbers), table.gains.shape
    if spent < budget * (1 - 1e3 * SLACK) or width == 0 or numbers.max() > width:
        multiplier = 0.0
    else:
        last = table.gains[np.arange(ranks), np.ceil(numbers).astype(np.intp) - 1]
        multiplier = float(last[numbers > 0].min(initial=table.gains[:, 0].max()))
    return Plan(tuple(numbers.tolist()), float(shares @ table.expected_ranks(numbers)), multiplier, spent)
