"""The paper's loop: a batch closes, its rank enters the sliding histogram, the preferred solution is
re-tuned, and the engine gets the table.

The rank that counts is the one that the next node still lacked when the batch's last round began. With a
fixed budget or no way back that is the whole rank, as in the paper. With time for many rounds it is
nearly always 0.
"""

from collections import deque
from functools import lru_cache

import numpy as np

from relayd.native.engine import FRACTION, MOST_ROUNDS
from relayd.planning.gains import GainTable, gain_table
from relayd.planning.inputs import Floats
from relayd.planning.loss import LossModel
from relayd.planning.rounds import arrival_chances, earlier_rounds, least_budget
from relayd.planning.sliding import SlidingPlan
from relayd.protocol.settings import PAPER_BATCH_SIZE, LinkSettings

_WINDOW = 256  # batches
_SPARE_ROOM = 24  # packets beyond the cap's multiple, so that a lone datagram can outlast a burst
_STEPS = 2  # to each doubling of the multiplier. The earlier rounds are worked out once for each step


class Recoder:
    def __init__(self, settings: LinkSettings) -> None:
        self._settings, self._size = settings, PAPER_BATCH_SIZE  # the largest rank that it plans for
        self._plan: SlidingPlan | None = None
        self._ranks: deque[int] = deque(maxlen=_WINDOW)  # whole ones

    def on_close(self, rank: int, last_shortfall: int) -> None:
        self._ranks.append(rank)
        while last_shortfall > self._size:
            self._size *= 2
        if self._plan:
            self._plan.observe(min(last_shortfall, self._plan.table.batch_size))

    def table(self, loss: LossModel, allowed_loss: float, room: float) -> tuple[int, bytes]:
        """The rows, and their entries. `room` is the spare packets that the link can take for each symbol."""
        settings = self._settings
        most = round(settings.budget_cap * self._size) + _SPARE_ROOM
        gains = _gains(loss, self._size, settings.systematic, most)
        plan = self._plan = self._plan or SlidingPlan(gains, 0, _WINDOW, settings.adaptive)
        if plan.table is not gains:
            plan.set_table(gains)
        if settings.budget is not None:
            plan.set_budget(settings.budget)
            return 1, _fixed_point(np.array([plan.numbers]))
        plan.set_budget(self._budget(plan, loss, allowed_loss, room))
        shortfalls = np.arange(self._size + 1.0)
        last = np.maximum(plan.numbers, shortfalls)
        multiplier = min(max(plan.multiplier, allowed_loss), 1.0)
        earlier = _earlier(gains, loss, round(_STEPS * np.log2(multiplier)), most)
        return MOST_ROUNDS, _fixed_point(np.vstack([last, np.minimum(earlier, last), shortfalls]))

    def _budget(self, plan: SlidingPlan, loss: LossModel, allowed_loss: float, room: float) -> float:
        """The least that meets the delivery target, within the room and the cap."""
        counts, shortfalls = np.array(plan.counts, dtype=float), np.arange(self._size + 1.0)
        symbols = sum(self._ranks)
        if not counts.any():  # as the plan does until it has seen a batch
            counts[-1], symbols = 1, self._size
        # A batch that stays short loses every symbol that only its spare packets hold.
        weights = 1 + loss.loss_rate * (shortfalls - 1)
        needed = least_budget(plan.table, counts, weights, allowed_loss * symbols)
        spare = min(room, self._settings.budget_cap - 1) * symbols
        return min(needed, float((counts @ shortfalls + spare) / counts.sum()))


@lru_cache(maxsize=32)
def _gains(loss: LossModel, size: int, systematic: bool, most: int) -> GainTable:
    return gain_table(loss, size, systematic=systematic, cap=most)


@lru_cache(maxsize=8)
def _arrivals(loss: LossModel, most: int) -> Floats:
    return arrival_chances(loss, most)


@lru_cache(maxsize=128)
def _earlier(gains: GainTable, loss: LossModel, step: int, most: int) -> Floats:
    return earlier_rounds(gains, _arrivals(loss, most), 2 ** (step / _STEPS), MOST_ROUNDS - 2)


def _fixed_point(table: Floats) -> bytes:
    return np.rint(table * FRACTION).astype(np.uint32).tobytes()
