"""The paper's loop: a batch closes, its rank enters the sliding histogram, the preferred solution is
re-tuned, and the engine gets the table.

The rank that counts is the one that the next node still lacked when the batch's last round began. With a
fixed budget or no way back that is the whole rank, as in the paper. With time for many rounds it is
nearly always 0.
"""

from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relayd.native.engine import MOST_ROUNDS
from relayd.planning.gains import GainTable, gain_table
from relayd.planning.inputs import Floats
from relayd.planning.loss import LossModel
from relayd.planning.rounds import (
    arrival_chances,
    delivery_gains,
    earlier_rounds,
    even_numbers,
    least_budget,
    least_even_budget,
)
from relayd.planning.sliding import SlidingPlan
from relayd.protocol.settings import PAPER_BATCH_SIZE, LinkSettings

WINDOW = 256  # batches
SPARE_ROOM = 24  # packets beyond the cap's multiple, so that a lone datagram can outlast a burst
# Last rounds that are rare are cheap to protect well, and a histogram knows least of them. So a link spends
# this share of its traffic beyond what the target needs, on packets that each gain at least that share of the
# allowed loss.
_INSURANCE, _LEAST_GAIN = 0.02, 0.1
_STEPS = 2  # to each doubling of the multiplier. The earlier rounds are worked out once for each step


class Conditions(NamedTuple):
    """What a plan is tuned for, beside the ranks."""

    loss: LossModel
    field: int
    budget: float | None  # mean packets a batch. With none, it follows from the next two
    allowed_loss: float
    room: float  # the spare packets that the link and its cap allow for each symbol


class Recoder:
    def __init__(self) -> None:
        self.ranks: deque[int] = deque(maxlen=WINDOW)  # whole ones
        self.needed = self.budget = 0.0  # mean packets in a last round: for the target, and as allowed
        self._size = PAPER_BATCH_SIZE  # the largest rank that it plans for
        self._plan: SlidingPlan | None = None

    def on_close(self, rank: int, last_shortfall: int) -> None:
        self.ranks.append(rank)
        while last_shortfall > self._size:
            self._size *= 2
        if self._plan:
            self._plan.observe(min(last_shortfall, self._plan.table.batch_size))

    def table(self, settings: LinkSettings, conditions: Conditions) -> Floats:
        """Entry [rounds left, shortfall]: the packets to have in flight."""
        loss, field, budget, allowed_loss, _ = conditions
        most = round(max(settings.budget_cap * self._size, 2 * (budget or 0))) + SPARE_ROOM
        gains = (_delivery_of if budget is None else gains_of)(
            loss, self._size, field, settings.systematic, most
        )
        plan = self._plan = self._plan or SlidingPlan(gains, 0, WINDOW, settings.adaptive)
        if plan.table is not gains:
            plan.set_table(gains)
        if budget is not None:
            self.needed = self.budget = budget
            plan.set_budget(budget)
            # The engine meets a rank before the histogram does, and must not throw that batch away.
            is_cut = np.less(plan.numbers, np.arange(self._size + 1))
            unseen = budget * np.equal(plan.counts, 0) * (is_cut | (not any(plan.counts)))
            unseen[0] = 0
            return np.array([np.maximum(plan.numbers, unseen)])
        last = self._last_round(plan, conditions, settings.adaptive)
        multiplier = min(max(plan.multiplier, allowed_loss), 1.0)
        earlier = _earlier(gains, loss, round(_STEPS * np.log2(multiplier)), most)
        return np.vstack([last, np.minimum(earlier, last), np.arange(self._size + 1.0)])

    def _last_round(self, plan: SlidingPlan, conditions: Conditions, adaptive: bool) -> Floats:
        """The packets for each shortfall, at the least budget that meets the target within the room."""
        counts, shortfalls = np.array(plan.counts, dtype=float), np.arange(self._size + 1.0)
        gains, symbols = plan.table, sum(self.ranks)
        if not counts.any():  # as the plan does until it has seen a batch
            counts[-1], symbols = 1, self._size
        choose = least_budget if adaptive else least_even_budget
        self.needed = choose(gains, counts, conditions.allowed_loss * symbols)
        self.budget = min(
            self.needed + _INSURANCE * symbols / counts.sum(),
            float((counts @ shortfalls + conditions.room * symbols) / counts.sum()),
        )
        if not adaptive:
            return even_numbers(gains, counts, self.budget)
        plan.set_budget(self.budget)
        useful = gains.packets_at(conditions.allowed_loss * _LEAST_GAIN)
        last: Floats = np.maximum(np.minimum(plan.numbers, useful), shortfalls)
        return last


@lru_cache(maxsize=32)
def gains_of(loss: LossModel, size: int, field: int, systematic: bool, most: int) -> GainTable:
    return gain_table(loss, size, field, systematic=systematic, cap=most)


arrivals_of = lru_cache(maxsize=32)(arrival_chances)


@lru_cache(maxsize=32)
def _delivery_of(loss: LossModel, size: int, field: int, systematic: bool, most: int) -> GainTable:
    return delivery_gains(gains_of(loss, size, field, systematic, most), arrivals_of(loss, most), systematic)


@lru_cache(maxsize=128)
def _earlier(gains: GainTable, loss: LossModel, step: int, most: int) -> Floats:
    return earlier_rounds(gains, arrivals_of(loss, most), 2 ** (step / _STEPS), MOST_ROUNDS - 2)
