"""A plan that follows the ranks of recent batches, cheaply enough to re-tune after every one."""

from collections import deque

import numpy as np

from relayd.planning.errors import PlanningError
from relayd.planning.gains import GainTable
from relayd.planning.inputs import check_amount, check_whole, rank_shares


class SlidingPlan:
    """The preferred plan for the last `window` batches. For each batch call `observe`, then `packets_for`.

    The plan is a prefix of the table's sorted gains, marked by a cursor. The prefix's cost over the window is
    a whole number of packets, so updating it never drifts, and one batch moves the cursor only a few steps.

    Until it has seen a batch it plans as a source does, for full rank. With `adaptive=False` it is the
    baseline, which gives the budget to every rank above 0.
    """

    def __init__(self, table: GainTable, budget: float, window: int = 256, adaptive: bool = True) -> None:
        self._budget = check_amount("budget", budget)
        self._window = check_whole("window", window, 1)
        self._adaptive = adaptive
        self._recent: deque[int] = deque()
        self._carry = 0.0
        self.set_table(table)

    def observe(self, rank: int) -> None:
        """Count a batch, forget the oldest if the window is full, and re-tune. A lost batch has rank 0."""
        counts, whole, recent = self._counts, self._whole, self._recent
        self._check_rank(rank)
        if len(recent) == self._window:
            oldest = recent.popleft()
        elif recent:
            oldest = None
        else:
            oldest = len(counts) - 1  # the stand-in of an empty window
        recent.append(rank)
        if oldest == rank:
            return
        counts[rank] += 1
        self._cost += whole[rank]
        if oldest is not None:
            counts[oldest] -= 1
            self._cost -= whole[oldest]
        if self._adaptive:
            self._retune()

    def revise(self, counted: int, rank: int) -> None:
        """Correct the latest batch that was observed at rank `counted`, if it is still in the window."""
        counts, whole, recent = self._counts, self._whole, self._recent
        self._check_rank(rank)
        if counted not in recent:
            return
        recent[next(at for at in reversed(range(len(recent))) if recent[at] == counted)] = rank
        counts[counted] -= 1
        counts[rank] += 1
        self._cost += whole[rank] - whole[counted]
        if self._adaptive:
            self._retune()

    def packets_for(self, rank: int) -> int:
        """How many packets to send for this batch. Fractions add up in a carry until they make a packet."""
        if not self._adaptive:
            if rank == 0:
                return 0
            packets, self._carry = divmod(self._carry + self._budget, 1)
            return int(packets)
        if rank == self._marginal:
            self._carry += self._fraction
            if self._carry >= 1:
                self._carry -= 1
                return self._whole[rank] + 1
        return self._whole[rank]

    def floor(self, rank: int) -> int:
        """The whole packets that the plan now gives this rank. The carry is left alone."""
        if self._adaptive:
            return self._whole[rank]
        return int(self._budget) if rank else 0

    def set_budget(self, budget: float) -> None:
        """Re-tune for a new budget, from where the cursor stands."""
        self._budget = check_amount("budget", budget)
        if self._adaptive:
            self._retune()

    def set_table(self, table: GainTable) -> None:
        """Re-plan for new gains, keeping the window. Ranks above a smaller batch size count as full."""
        size = table.batch_size
        if max(self._recent, default=0) > size:
            self._recent = deque(min(rank, size) for rank in self._recent)
        counts = np.bincount(self._recent or [size], minlength=size + 1)
        self._table = table
        self._counts: list[int] = counts.tolist()
        self._order: list[int] = []  # the rank of each gain, largest gain first
        self._cursor = 0  # how many of those are taken whole
        self._whole = [0] * (size + 1)  # how many are taken from each rank
        self._cost = 0  # the packets they would take for the batches in the window
        self._marginal, self._fraction = 0, 0.0  # the rank of the gain taken in part, and the part
        if self._adaptive:
            order = table.order.ranks
            self._order = order.tolist()
            self._cursor = int(np.searchsorted(np.cumsum(counts[order]), self._budget * counts.sum()))
            self._whole = np.bincount(order[: self._cursor], minlength=size + 1).tolist()
            self._cost = int(counts @ self._whole)
            self._retune()

    @property
    def table(self) -> GainTable:
        """The gains in use."""
        return self._table

    @property
    def budget(self) -> float:
        """Mean packets per batch, the paper's t_avg."""
        return self._budget

    @property
    def counts(self) -> list[int]:
        """How many batches in the window have each rank."""
        return list(self._counts) if self._recent else [0] * len(self._counts)

    @property
    def numbers(self) -> list[float]:
        """The recoding numbers t_r, from rank 0."""
        if not self._adaptive:
            return [0.0] + [self._budget] * self._table.batch_size
        numbers = [float(whole) for whole in self._whole]
        numbers[self._marginal] += self._fraction
        return numbers

    @property
    def multiplier(self) -> float:
        """The last gain taken. It is 0 if budget is left over, and for the baseline, which has none."""
        if not self._order or (self._cursor == len(self._order) and self._cost < self._allowance()):
            return 0.0
        return float(self._table.order.gains[self._cursor if self._fraction else max(self._cursor - 1, 0)])

    @property
    def expected_rank(self) -> float:
        """The mean rank at the next node, for batches like those in the window."""
        shares = rank_shares(self._counts, self._table.batch_size)
        return float(shares @ self._table.expected_ranks(self.numbers))

    def _check_rank(self, rank: int) -> None:
        if not 0 <= rank < len(self._counts):
            raise PlanningError(f"rank {rank} is outside 0 to {len(self._counts) - 1}, the batch size")

    def _allowance(self) -> float:
        return self._budget * (len(self._recent) or 1)

    def _retune(self) -> None:
        order, counts, whole = self._order, self._counts, self._whole
        cursor, cost, allowance = self._cursor, self._cost, self._allowance()
        # Step back to strictly below the allowance, so that the prefix never ends in ranks that cost nothing.
        while cost >= allowance and cursor:
            cursor -= 1
            rank = order[cursor]
            whole[rank] -= 1
            cost -= counts[rank]
        self._fraction = 0.0
        while cost < allowance and cursor < len(order):
            rank = order[cursor]
            if cost + counts[rank] > allowance:
                self._marginal, self._fraction = rank, (allowance - cost) / counts[rank]
                break
            whole[rank] += 1
            cost += counts[rank]
            cursor += 1
        self._cursor, self._cost = cursor, cost
