"""Size a path: the rate of each scheme at each hop, and the batch size and budget that carry the most."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from relayd.planning.errors import PlanningError
from relayd.planning.line import Line, Progress, mean_rank
from relayd.planning.loss import LossModel

# Rates this close count as equal, and then the smaller batch or budget wins, as it adds less delay.
_SAME_RATE = 1e-9


@dataclass(frozen=True)
class HopRates:
    """What reaches the far end of one link, in independent packets per packet that the source sends."""

    adaptive: float
    baseline: float
    forwarding: float
    """With no recoding, so that losses compound."""
    capacity: float
    """The limit for any scheme, set by the worst link so far."""


@dataclass(frozen=True)
class Setting:
    """A batch size and budget, and the share of the bytes sent that are then data at the end of the path."""

    batch_size: int
    budget: int
    rate: float


def path_rates(
    losses: Sequence[LossModel],
    batch_size: int,
    budget: float,
    field: float = 256,
    *,
    systematic: bool = False,
    cap: int | None = None,
    progress: Progress | None = None,
) -> list[HopRates]:
    """The rates after each link, before header cost. A coded rate is the mean rank over the budget."""
    line = Line(losses, batch_size, field, systematic=systematic, cap=cap, progress=progress)
    adaptive, baseline = line.ranks(budget), line.ranks(budget, adaptive=False)
    per_packet = 1 / budget if budget else 0.0
    delivered = [1 - loss.loss_rate for loss in losses]
    return [
        HopRates(
            adaptive=mean_rank(adaptive[hop]) * per_packet,
            baseline=mean_rank(baseline[hop]) * per_packet,
            forwarding=math.prod(delivered[: hop + 1]),
            capacity=min(delivered[: hop + 1]),
        )
        for hop in range(len(losses))
    ]


def best_setting(
    losses: Sequence[LossModel],
    payload_shares: Mapping[int, float],
    field: float = 256,
    *,
    systematic: bool = False,
    cap: int | None = None,
    progress: Progress | None = None,
) -> Setting:
    """The batch size and whole budget with the best adaptive rate at the end of the path, after headers.

    `payload_shares` maps each batch size to try to the share of a packet that its header leaves for data.
    A budget below the batch size is not tried, since a smaller batch does as well with a shorter header.
    """
    if not losses or not payload_shares:
        raise PlanningError("finding the best setting needs at least one link and one batch size")
    capacity = min(1 - loss.loss_rate for loss in losses)
    best, redundancy = None, 1.0
    for size, share in sorted(payload_shares.items()):
        if best and capacity * share <= best.rate:
            continue
        line = Line(losses, size, field, systematic=systematic, cap=cap, progress=progress)
        # The best budget per packet of the batch changes little from one batch size to the next.
        budget, rate = _best_budget(line, round(redundancy * size))
        redundancy = budget / size
        if best is None or rate * share > best.rate + _SAME_RATE:
            best = Setting(size, budget, rate * share)
    assert best is not None
    return best


def _best_budget(line: Line, guess: int) -> tuple[int, float]:
    @cache
    def rate(budget: int) -> float:
        return mean_rank(line.ranks(budget)[-1]) / budget

    budget = _first(lambda budget: rate(budget + 1) <= rate(budget) + _SAME_RATE, line.batch_size, guess)
    return budget, rate(budget)


def _first(holds: Callable[[int], bool], least: int, guess: int) -> int:
    """The first number from `least` at which a condition starts to hold, in few tries if `guess` is near."""
    low, high, step = guess - 1, guess, 1
    while not holds(high):
        low, high, step = high, high + step, 2 * step
    while low >= least and holds(low):
        low, high, step = max(low - step, least - 1), low, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
