"""The paper's two algorithms, which reach a plan from a given point, and the test of a preferred plan."""

import heapq
import math

import numpy as np

from relayd.planning.errors import PlanningError
from relayd.planning.gains import GainTable
from relayd.planning.inputs import Floats, Vector, check_amount, check_per_rank, rank_shares
from relayd.planning.plan import SLACK, Plan, evaluate

# A point from another solver meets its budget only to that solver's tolerance.
_FEASIBLE = 1e-6
# How far from whole, or from the budget, a preferred plan may be through rounding.
_EXACT = 1e-9


def fill(table: GainTable, ranks: Vector, budget: float, start: Vector | None = None) -> Plan:
    """Algorithm 1: from an interior point, add the packets with the largest gains until the budget is spent.

    It never takes a packet away. So the result is sure to be preferred only if `start` is a preferred plan of
    whole numbers for a smaller budget, as the default of all zeros is.
    """
    point = _Point(table, ranks, budget, np.zeros(table.batch_size + 1) if start is None else start)
    if point.left < -_FEASIBLE * point.budget:
        raise PlanningError(f"{point.spending()}, so it is not interior; use retune, which takes any point")
    point.fill()
    return point.plan()


def tune(table: GainTable, ranks: Vector, budget: float, start: Vector) -> Plan:
    """Algorithm 2: from a point that spends the budget, trade small gains for large ones until preferred."""
    point = _Point(table, ranks, budget, start)
    exhausted = point.left > 0 and point.best_free() is None
    if abs(point.left) > _FEASIBLE * point.budget and not exhausted:
        raise PlanningError(f"{point.spending()}, so it is not feasible; use retune, which takes any point")
    point.drop_useless()
    point.tune()
    return point.plan()


def retune(table: GainTable, ranks: Vector, budget: float, start: Vector) -> Plan:
    """The preferred plan from any point, such as the plan before the ranks, loss or budget changed.

    If the batch size changed, `start` is cut short, or its last number is repeated.
    """
    given = list(start)[: table.batch_size + 1] or [0.0]
    point = _Point(table, ranks, budget, given + given[-1:] * (table.batch_size + 1 - len(given)))
    point.drop_useless()
    point.release()
    point.fill()
    point.tune()
    return point.plan()


def why_not_preferred(table: GainTable, ranks: Vector, budget: float, numbers: Vector) -> str | None:
    """The reason that these recoding numbers are not a preferred plan, or None if they are one."""
    given = check_per_rank("recoding number", numbers, table.batch_size)
    rounded = np.where(abs(given - given.round()) < _EXACT, given.round(), given)
    point = _Point(table, ranks, budget, rounded)
    if table.cap is not None and rounded.max() > table.cap:
        return f"rank {rounded.argmax()} gets {rounded.max():g} packets, above the cap of {table.cap}"
    best, worst = point.best_free(), point.worst_taken()
    slack = _EXACT * max(1.0, point.budget)
    if point.left < -slack:
        return point.spending()
    if point.left > slack and best is not None:
        return f"{point.spending()}, though rank {best} would gain {point.next_gain(best):.6g} from more"
    fractional = np.flatnonzero(rounded % 1).tolist()
    if len(fractional) > 1:
        return f"ranks {', '.join(map(str, fractional))} all have fractional numbers; at most one may"
    if best is not None and worst is not None:
        offered, taken = point.next_gain(best), point.last_gain(worst)
        if offered > taken * (1 + _EXACT):
            return (
                f"packet {math.floor(rounded[best]) + 1} of rank {best} gains {offered:.6g} "
                f"but is not always sent, while packet {math.ceil(rounded[worst])} of rank {worst} "
                f"gains only {taken:.6g}"
            )
    return None


class _Point:
    """Recoding numbers on the move, with heaps that find the best gain left and the worst one taken.

    A gain that is partly taken is in both heaps. Ties go to the higher rank, as in `GainTable.order`.
    """

    def __init__(self, table: GainTable, ranks: Vector, budget: float, start: Vector) -> None:
        self.table = table
        self.budget = check_amount("budget", budget)
        self.shares: list[float] = rank_shares(ranks, table.batch_size).tolist()
        self._move_to(check_per_rank("recoding number", start, table.batch_size))

    def next_gain(self, rank: int) -> float:
        return self.table.gain(rank, math.floor(self.numbers[rank]))

    def last_gain(self, rank: int) -> float:
        return self.table.gain(rank, math.ceil(self.numbers[rank]) - 1)

    def best_free(self) -> int | None:
        """The rank whose next packet gains most, if any gains at all."""
        while self._free and self._free[0][2] != self.numbers[-self._free[0][1]]:
            heapq.heappop(self._free)
        return -self._free[0][1] if self._free else None

    def worst_taken(self) -> int | None:
        """The rank whose last packet gains least, if any has a packet."""
        while self._taken and self._taken[0][2] != self.numbers[self._taken[0][1]]:
            heapq.heappop(self._taken)
        return self._taken[0][1] if self._taken else None

    def drop_useless(self) -> None:
        """Give back at once all packets with no gain, which could take for ever one by one."""
        self._move_to(np.minimum(self.numbers, self.table.packets_at(0)))

    def fill(self) -> None:
        slack = SLACK * self.budget
        while self.left > slack and (rank := self.best_free()) is not None:
            if self._room(rank) > self.left + slack:
                self._set(rank, self.numbers[rank] + self.left / self.shares[rank])
                return
            self._set(rank, math.floor(self.numbers[rank]) + 1)

    def release(self) -> None:
        """Give back the smallest gains until the point is interior."""
        while self.left <= SLACK * self.budget and (rank := self.worst_taken()) is not None:
            self._set(rank, math.ceil(self.numbers[rank]) - 1)

    def tune(self) -> None:
        while (best := self.best_free()) is not None and (worst := self.worst_taken()) is not None:
            if (self.next_gain(best), best) <= (self.last_gain(worst), worst):
                break
            # Each trade fills one gain or drains the other, and neither is undone, so the loop ends.
            below, above = math.ceil(self.numbers[worst]) - 1, math.floor(self.numbers[best]) + 1
            held, room = self.shares[worst] * (self.numbers[worst] - below), self._room(best)
            if held < room:
                self._set(best, min(above, self.numbers[best] + held / self.shares[best]))
                self._set(worst, below)
            else:
                self._set(worst, max(below, self.numbers[worst] - (room / self.shares[worst] if room else 0)))
                self._set(best, above)
        self._move_to(np.floor(self.numbers))
        self.release()
        self.fill()

    def spending(self) -> str:
        return f"the point spends {self.budget - self.left:.10g} of a budget of {self.budget:.10g}"

    def plan(self) -> Plan:
        return evaluate(self.table, np.array(self.shares), self.budget, np.array(self.numbers))

    def _room(self, rank: int) -> float:
        """What it costs to bring a rank to its next whole number."""
        return self.shares[rank] * (1 - self.numbers[rank] % 1)

    def _move_to(self, numbers: Floats) -> None:
        self.numbers: list[float] = numbers.tolist()
        self.left = self.budget - float(numbers @ self.shares)
        # Entries end with the number they were made for, which is how stale ones are known.
        self._free: list[tuple[float, int, float]] = []
        self._taken: list[tuple[float, int, float]] = []
        for rank, number in enumerate(self.numbers):
            self._set(rank, number)

    def _set(self, rank: int, number: float) -> None:
        self.left -= self.shares[rank] * (number - self.numbers[rank])
        self.numbers[rank] = number = float(number)
        if (gain := self.next_gain(rank)) > 0:
            heapq.heappush(self._free, (-gain, -rank, number))
        if number > 0:
            heapq.heappush(self._taken, (self.last_gain(rank), rank, number))
