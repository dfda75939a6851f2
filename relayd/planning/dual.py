"""The dual problem: find the price per packet at which the ranks together ask for just the budget."""

import math
from bisect import bisect_left
from typing import Literal

import numpy as np

from relayd.planning.errors import PlanningError
from relayd.planning.gains import GainTable
from relayd.planning.inputs import Floats, Vector, check_amount, rank_shares
from relayd.planning.plan import SLACK, Plan
from relayd.planning.tuning import retune

# Subgradient steps end when they change the multiplier by less than this share of itself.
_LAST_STEP = 1e-13


def dual_bound(table: GainTable, ranks: Vector, budget: float, multiplier: float) -> float:
    """The objective of the dual problem (D): a bound on every plan's expected rank, tight at the best λ."""
    shares, budget = rank_shares(ranks, table.batch_size), check_amount("budget", budget)
    surplus = (table.gains - check_amount("multiplier", multiplier)).clip(min=0).sum(axis=1)
    return float(shares @ surplus + multiplier * budget)


def find_multiplier(
    table: GainTable, ranks: Vector, budget: float, method: Literal["bisection", "subgradient"] = "bisection"
) -> float:
    """A multiplier λ that minimises `dual_bound`. Bisection is exact; subgradient steps reach 12 digits."""
    shares, budget = rank_shares(ranks, table.batch_size), check_amount("budget", budget)
    if method not in ("bisection", "subgradient"):
        raise PlanningError(f'no method "{method}"; use "bisection" or "subgradient"')
    if not table.gains.size or _excess(table, shares, budget, 0) < 0:
        return 0.0
    return _bisect(table, shares, budget) if method == "bisection" else _descend(table, shares, budget)


def plan_from_multiplier(table: GainTable, ranks: Vector, budget: float, multiplier: float) -> Plan:
    """The preferred plan, starting from the packets that gain more than `multiplier`.

    From an optimal multiplier only the ties with it remain to fill. An inexact one just takes more steps.
    """
    above = math.nextafter(check_amount("multiplier", multiplier), math.inf)
    return retune(table, ranks, budget, table.packets_at(above))


def _excess(table: GainTable, shares: Floats, budget: float, multiplier: float) -> float:
    """Packets wanted at this price, less the budget. Its negative is a subgradient of the dual."""
    return float(shares @ np.array(table.packets_at(multiplier))) - budget * (1 - SLACK)


def _bisect(table: GainTable, shares: Floats, budget: float) -> float:
    # The dual is piecewise linear with a corner at each gain, so its minimum is at one of them.
    gains = table.order.gains
    return float(gains[bisect_left(gains, True, key=lambda gain: _excess(table, shares, budget, gain) >= 0)])


def _descend(table: GainTable, shares: Floats, budget: float) -> float:
    # Gains span 14 orders of magnitude, so each step scales the multiplier. Steps have a set length, as the
    # subgradient does not shrink near a corner, and halve whenever they overshoot (Kesten's rule).
    top = float(table.gains.max())
    multiplier, step, rising = top, 1.0, False
    while step > _LAST_STEP:
        wanted_too_many = _excess(table, shares, budget, multiplier) >= 0
        if wanted_too_many and multiplier >= top:
            return top
        if wanted_too_many != rising:
            step, rising = step / 2, wanted_too_many
        multiplier *= math.exp(step if rising else -step)
    return multiplier
