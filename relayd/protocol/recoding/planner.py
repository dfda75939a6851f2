"""How many packets to send for a batch.

Every answer is a preferred solution. With a budget, it comes from the sliding plan. With none, it comes from
a multiplier: send while the next packet's gain is worth it. That bar is high while there is time to ask what
arrived and send more, and falls to what the delivery target needs in the last round.
"""

import math
from functools import lru_cache

from relayd.planning.gains import GainTable, gain_table
from relayd.planning.loss import LossModel
from relayd.planning.sliding import SlidingPlan
from relayd.protocol.settings import LinkSettings

SPARE_PACKETS = 32  # on top of the cap for each unit of rank: a lone datagram must outlast a burst
# With this many rounds left, a packet is sent if it has this chance of being needed.
_NEEDED_BY_ROUNDS = ((7.0, 0.8), (4.0, 0.6), (2.0, 0.3), (1.0, 0.05))
_SMOOTHING = 1 / 32


def _build_table(loss: LossModel, depth: int, size: int, field: int, systematic: bool, cap: int) -> GainTable:
    return gain_table(loss.spaced(depth), size, field, systematic=systematic, cap=cap)


# A fit that wavers between a few models reuses their tables. Those of large batches take up to a megabyte.
_SMALL_BATCH = 32
_small_table, _large_table = lru_cache(maxsize=16)(_build_table), lru_cache(maxsize=2)(_build_table)


class Planner:
    """The plan for one link's batches of one size, field and urgency."""

    def __init__(self, settings: LinkSettings, loss: LossModel, size: int, field: int, live: bool) -> None:
        self.size, self.live = size, live
        self.largest = 0  # the largest batch seen, which `size` is rounded up from
        self.capped = False
        self.asked = 0.0  # packets for a batch's first round, on average, if nothing holds the link back
        self.spent = 0.0
        self._settings, self._field = settings, field
        if settings.budget is None:
            self._cap = math.ceil(settings.budget_cap * size) + SPARE_PACKETS
        else:
            self._cap = math.ceil(2 * settings.budget) + SPARE_PACKETS
        self._numbers: list[int] | None = None  # set while a multiplier decides, not the sliding plan
        self.set_loss(loss, 1)
        self._plan = SlidingPlan(self._table, settings.budget or size, adaptive=settings.adaptive)

    def set_loss(self, loss: LossModel, depth: int) -> None:
        """Plan for the loss that a batch sees when it has every `depth`-th place on the link."""
        self.loss, self.depth = loss, depth
        table = _small_table if self.size <= _SMALL_BATCH else _large_table
        self._table = table(loss, depth, self.size, self._field, self._settings.systematic, self._cap)
        self._by_bar: dict[float, list[int]] = {}

    def observe_lost(self) -> None:
        self._plan.observe(0)

    def passing(self, rank: int) -> int:
        """How many packets of a file's open batch may go ahead without overspending."""
        return rank if self._numbers else min(rank, self._plan.floor(rank))

    def first_round(self, rank: int, size: int, rounds: float, target: int, share: float) -> int:
        """Count a closed batch, re-tune, and return its packets. `share` is what the link has room for."""
        plan, settings = self._plan, self._settings
        if size > self.largest:
            self.largest = size
        plan.observe(rank)
        numbers = None
        if settings.budget is not None:
            self.asked = settings.budget
        elif self.live or rounds >= 1:
            numbers = self.numbers_for(rounds, target)
            self.asked += (numbers[rank] - self.asked) * (_SMOOTHING if self.asked else 1)
            self.capped = numbers[rank] >= self.most(rank)
        else:
            # A file's outer code makes up for lost rank, so its rate is best when each link carries the same.
            self.asked = min(size / max(1 - self.loss.loss_rate, 1e-3), settings.budget_cap * size)
        if numbers and share == 1 and settings.adaptive:
            self._numbers, packets = numbers, numbers[rank]
        else:
            self._numbers = None
            if plan.table is not self._table:
                plan.set_table(self._table)
            if plan.budget != self.asked * share:
                plan.set_budget(self.asked * share)
            packets = plan.packets_for(rank)
        self.spent += (packets - self.spent) * (_SMOOTHING if self.spent else 1)
        return packets

    def late(self, rank: int) -> int:
        """The packets in all for a batch whose rank rose after it was closed."""
        return max(rank, self._numbers[rank]) if self._numbers else self._plan.floor(rank)

    def most(self, rank: int) -> int:
        """The cap on one batch under `--budget auto`."""
        return int(self._settings.budget_cap * rank) + SPARE_PACKETS

    def numbers_for(self, rounds: float, target: int) -> list[int]:
        """Packets to send, by the rank that the next node lacks, with so many rounds left."""
        for least_rounds, needed in _NEEDED_BY_ROUNDS:
            if rounds >= least_rounds or not self.live:
                bar = needed
                break
        else:
            bar = 10 ** (-target / 10)
        if bar not in self._by_bar:
            self._by_bar[bar] = self._numbers_at(bar, last=self.live and rounds < 1)
        return self._by_bar[bar]

    def _numbers_at(self, bar: float, last: bool) -> list[int]:
        # A gain is the chance that a packet is needed and arrives. In the last round it is needed after a
        # loss, when a burst makes the next packet less likely to arrive too.
        seen = self.loss.spaced(self.depth)
        arrives = 1 - seen.loss_rate
        if last and seen.loss_rate:
            arrives = min(arrives, 1 / seen.mean_burst)
        numbers = self._table.packets_at(max(bar * arrives, 1e-9))
        return [min(max(packets, rank), self.most(rank)) for rank, packets in enumerate(numbers)]

    @property
    def numbers(self) -> list[float]:
        """The recoding numbers of the first round."""
        return [float(packets) for packets in (self._numbers or self._plan.numbers)[: self.largest + 1]]

    @property
    def counts(self) -> list[int]:
        """The sliding histogram."""
        return self._plan.counts[: self.largest + 1]

    @property
    def predicted_rank(self) -> float:
        """The mean rank at the next node after the first round."""
        counts, numbers = self.counts, self.numbers
        ranks = (n * self._table.expected_rank(rank, numbers[rank]) for rank, n in enumerate(counts) if n)
        return sum(ranks) / (sum(counts) or 1)
