"""How many packets to send for a file's batch, or for any under a fixed budget: the paper's t_r.

Every answer is a preferred solution. With a budget, it comes from the sliding rank histogram. A file on a
link that tops up needs none: it sends while the next packet's gain is above a threshold.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from relayd.planning.gains import GainTable, gain_table
from relayd.planning.loss import LossModel
from relayd.planning.sliding import SlidingPlan
from relayd.protocol.link.control import LinkControl
from relayd.protocol.link.outgoing import OutgoingBatch
from relayd.protocol.recoding.spending import Spending
from relayd.protocol.settings import LinkSettings
from relayd.protocol.timing import Timing
from relayd.protocol.wire.packets import FIELDS

SPARE_PACKETS = 32  # a batch may have this many beyond --budget-cap, so that a lone datagram outlasts a burst
_SMOOTHING = 1 / 32  # the weight of one batch in the mean budgets


def _build_table(loss: LossModel, size: int, field: int, systematic: bool, cap: int) -> GainTable:
    return gain_table(loss, size, field, systematic=systematic, cap=cap)


# A loss estimate that wavers between a few models reuses their tables. Few tables of large batches are kept,
# since each takes up to a megabyte.
_SMALL_BATCH = 32
_small_table, _large_table = lru_cache(maxsize=16)(_build_table), lru_cache(maxsize=2)(_build_table)


class Conditions(NamedTuple):
    """What a plan is tuned for, beside the ranks."""

    loss: LossModel
    spacing: int  # a batch has one packet in this many on the link
    rounds: float  # of top-up that there is time for
    share: float  # of the budget, that the link has room for


class PlanStatus(NamedTuple):
    """A plan as an operator sees it. The names are those of the status JSON."""

    histogram: list[int]
    recoding_numbers: list[float]
    predicted_rank: float  # the mean rank at the next node after the first round
    budget_asked: float
    budget_spent: float
    interleave: int


class Planner:
    """The plan for one link's batches of one size, field and timing."""

    def __init__(
        self, settings: LinkSettings, loss: LossModel, size: int, field: int, timing: Timing
    ) -> None:
        self._settings, self._size, self._field, self._timing = settings, size, field, timing
        self._largest = 0  # the largest batch seen, which `size` is rounded up from
        self._latest = 0, size  # the rank and size of the batch last counted
        self._asked = self._spent = 0.0  # mean packets in a first round: wanted, and within the link's room
        if settings.budget is None:
            self._cap = math.ceil(settings.budget_cap * size) + SPARE_PACKETS
        else:
            self._cap = math.ceil(2 * settings.budget) + SPARE_PACKETS
        self._spending = Spending(settings.budget or 0, self._cap)  # used with a fixed budget only
        self._numbers: list[int] | None = None  # set while a threshold decides, and not the histogram
        self._wanted: list[int] | None = None  # the threshold's numbers, whether or not there is room
        self._set_loss(loss, 1)
        self._plan = SlidingPlan(self._table, settings.budget or size, adaptive=settings.adaptive)

    def count(self, rank: int, size: int, thought_lost: bool) -> None:
        """Add a closed batch to the sliding histogram, or correct it if it was counted as lost."""
        self._latest = rank, size
        if size > self._largest:
            self._largest = size
        if thought_lost:
            self._plan.revise(0, rank)
        else:
            self._observe(rank)

    def count_lost(self) -> None:
        self._observe(0)

    def retune(self, conditions: Conditions) -> None:
        """Find the preferred solution for the link as it is now."""
        plan, settings, (rank, size) = self._plan, self._settings, self._latest
        loss, spacing, rounds, share = conditions
        if self._loss is not loss or self._spacing != spacing:
            self._set_loss(loss, spacing)
        numbers = None
        if settings.budget is not None:
            self._asked = settings.budget
        elif self._timing.repairs_each_link(rounds):
            numbers = self.numbers_at(self._timing.least_chance)
            self._asked += (numbers[rank] - self._asked) * (_SMOOTHING if self._asked else 1)
        else:
            # The outer code makes up for lost rank, so the path does best when every link carries as much.
            self._asked = min(size / max(1 - loss.loss_rate, 1e-3), settings.budget_cap * size)
        self._wanted = numbers
        self._numbers = numbers if share == 1 and settings.adaptive else None
        if self._numbers is None:
            if plan.table is not self._table:
                plan.set_table(self._table)
            if plan.budget != self._asked * share:
                plan.set_budget(self._asked * share)

    def asked_for(self, rank: int) -> float:
        """The first round that a batch would get on a link with room for all."""
        return self._wanted[rank] if self._wanted else self._asked

    def first_round(self, rank: int, issued: int) -> int:
        """How many packets to add, for a batch that has had `issued` before it closed."""
        planned = self._numbers[rank] if self._numbers else self._plan.packets_for(rank)
        self._spent += (planned - self._spent) * (_SMOOTHING if self._spent else 1)
        if self._settings.budget is None:
            return max(planned - issued, 0)
        return self._spending.first_round(planned, issued)

    def before_close(self, rank: int) -> int:
        """How many of an open batch's packets may go on at once."""
        budget, planned = self._settings.budget, self._plan.floor(rank)
        if budget is None or not self._timing.useful_uncoded:
            return rank if self._numbers or (self._timing.elastic and budget is None) else min(rank, planned)
        # Its rank is still rising, and the plan may give nothing to a rank at which no batch has closed. The
        # budget itself is safe to pass on, since later batches make up for it if it proves too much.
        return min(rank, int(budget) if self._spending.overspent else max(int(budget), planned))

    def after_close(self, out: OutgoingBatch, gained: int) -> int:
        """How many more packets to send for a closed batch that has gained rank, and will get no top-up."""
        rank = out.batch.rank
        if self._settings.budget is not None:
            self._plan.revise(rank - gained, rank)
            return self._spending.late_round(self._plan.floor(rank) - self._plan.floor(rank - gained))
        return (max(rank, self._numbers[rank]) if self._numbers else self._plan.floor(rank)) - out.issued

    def most(self, rank: int) -> int:
        """The cap on one batch's packets under `--budget auto`."""
        return int(self._settings.budget_cap * rank) + SPARE_PACKETS

    def numbers_at(self, chance: float) -> list[int]:
        """By the rank that the next node lacks, the packets with at least this chance of being needed."""
        if chance not in self._by_chance:
            self._by_chance[chance] = self._work_out(chance)
        return self._by_chance[chance]

    def status(self) -> PlanStatus:
        counts = self._plan.counts[: self._largest + 1]
        numbers = [float(packets) for packets in (self._numbers or self._plan.numbers)[: self._largest + 1]]
        ranks = (n * self._table.expected_rank(rank, numbers[rank]) for rank, n in enumerate(counts) if n)
        predicted = sum(ranks) / (sum(counts) or 1)
        return PlanStatus(counts, numbers, predicted, self._asked, self._spent, self._spacing)

    def _observe(self, rank: int) -> None:
        self._plan.observe(rank)
        self._spending.on_batch()

    def _set_loss(self, loss: LossModel, spacing: int) -> None:
        self._loss, self._spacing = loss, spacing
        table = _small_table if self._size <= _SMALL_BATCH else _large_table
        self._table = table(
            loss.spaced(spacing), self._size, self._field, self._settings.systematic, self._cap
        )
        self._by_chance: dict[float, list[int]] = {}

    def _work_out(self, chance: float) -> list[int]:
        if chance >= 1:
            return list(range(self._size + 1))
        # A gain is the chance that a packet is needed and arrives.
        numbers = self._table.packets_at(max(chance * (1 - self._loss.loss_rate), 1e-9))
        return [min(max(packets, rank), self.most(rank)) for rank, packets in enumerate(numbers)]


class Planners:
    """A link's plans, made as batches need them."""

    def __init__(self, control: LinkControl) -> None:
        self.latest: Planner | None = None  # the one that planned the last first round
        self.used_at = -math.inf
        self._control = control
        self._planners: dict[tuple[int, int, Timing], Planner] = {}

    def of(self, out: OutgoingBatch) -> Planner:
        return self.get(out.plan_size, out.batch.field, out.timing)

    def get(self, size: int, field: int, timing: Timing) -> Planner:
        # Sizes are rounded up to a power of two, which bounds the plans that peers can make a node keep.
        key = 1 << (size - 1).bit_length(), field, timing
        planner = self._planners.get(key)
        if planner is None:
            control = self._control
            planner = self._planners[key] = Planner(
                control.settings, control.loss, key[0], FIELDS[field], timing
            )
        return planner

    def clear(self) -> None:
        self._planners.clear()
