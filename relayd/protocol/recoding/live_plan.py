"""The paper's problem turned round: the least budget that meets the target under a sliding histogram.

Only a last round can lose anything, so the histogram is of the rank that each recent batch still had to get
across when its time for asking ran out. It is 0 for one that the next node had confirmed by then. Every
preferred solution sends the packets whose gain reaches some multiplier, the paper's λ. A *level* names one:
level j has λ = 2^(−j/2), so level 0 sends only what is missing.
"""

import math
from collections import deque
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relayd.planning.gains import GainTable, gain_table, two_phase_table
from relayd.planning.inputs import Floats
from relayd.planning.loss import LossModel, independent

LEVELS = 56  # the last has a multiplier of 5e-9, enough for the highest --delivery over the longest path
_WINDOW = 256  # batches, as in the plan for a fixed budget


class Outcome(NamedTuple):
    """What became of a batch on this link, up to its last round."""

    rank: int
    lacking: int  # of that rank, what the last round is for
    coded: float  # further datagrams that only coded packets hold, and so are lost if the round falls short
    spent: int  # packets that the last round does not count as its own


def level_for(penalty: float, loss: float) -> int:
    """For a round that another can follow. A packet that is needed saves its own repeat, and the penalty."""
    return min(int(2 * math.log2(penalty + 1 / (1 - loss))), LEVELS - 1)


class Solutions:
    """A gain table's preferred solutions. Each array is by level and rank."""

    def __init__(self, table: GainTable, loss: float, burst: float, common: int) -> None:
        """With `common`, they are the baseline's: every rank above 0 gets the packets of that rank."""
        ranks, multipliers = np.arange(table.batch_size + 1), 2 ** (-np.arange(LEVELS) / 2)
        gains = np.pad(table.gains, ((0, 0), (0, max(table.batch_size + 1 - table.gains.shape[1], 1))))
        packets = np.array([np.searchsorted(-row, -multipliers, side="right") for row in gains]).T
        packets[0] = 0
        if common:
            packets[:, 1:] = packets[:, [common]]
        packets = np.maximum(packets, ranks)
        arrived = np.pad(np.cumsum(gains, axis=1), ((0, 0), (1, 0)))[ranks, packets]
        lacking = np.maximum(ranks - arrived, 0)
        self.table = table
        self.packets: Floats = packets.astype(float)
        self.numbers: list[list[int]] = packets.tolist()
        # The chance of falling short. A burst that is not outlasted takes as many packets again.
        self.short: Floats = np.minimum(lacking / burst, 1)
        # A batch that falls short also loses the symbols that its spare packets stood in for.
        stood_in = np.minimum((packets - ranks) * (1 - loss), np.maximum(ranks - burst, 0))
        self.lost: Floats = lacking + self.short * stood_in


class Channel(NamedTuple):
    """What a batch's packets meet. A spacing is the link's packets for each of the batch's."""

    loss: float
    burst: float  # the mean run of the link's losses; 1 if they are independent
    first_spacing: float  # before its last round
    spare_spacing: float

    def sampled(self, spacing: float) -> LossModel:
        """The two-state chain with rate matrix Q, seen every Δ, is exp(QΔ)."""
        if self.burst == 1:
            return independent(self.loss)
        mixed = 1 - (1 - 1 / (self.burst * (1 - self.loss))) ** spacing
        begins, ends = self.loss * mixed, (1 - self.loss) * mixed
        return LossModel(((1 - begins, begins), (ends, 1 - ends)), (0.0, 1.0), (1 - self.loss, self.loss))


@lru_cache(maxsize=8)  # one for the largest batches takes a megabyte
def solutions(channel: Channel, size: int, field: int, systematic: bool, cap: int, common: int) -> Solutions:
    first, spare = channel.sampled(channel.first_spacing), channel.sampled(channel.spare_spacing)
    if systematic:
        table = two_phase_table(first, spare, size, field, cap)
    else:
        table = gain_table(spare, size, field, cap=cap)
    return Solutions(table, channel.loss, spare.mean_burst, common)


class Histogram:
    def __init__(self, largest: int) -> None:
        self._recent: deque[Outcome] = deque()
        self._counts, self._coded = np.zeros(largest + 1), np.zeros(largest + 1)  # by the rank lacking
        self._rank = self._spent = 0
        self._carry = 0.0

    def observe(self, outcome: Outcome) -> None:
        self._recent.append(outcome)
        self._add(outcome, 1)
        if len(self._recent) > _WINDOW:
            self._add(self._recent.popleft(), -1)

    def keep_latest(self, rank: int) -> None:
        """Forget all but the fewest of the latest batches that have so much rank between them."""
        while len(self._recent) > 1 and self._rank - self._recent[0].rank >= rank:
            self._add(self._recent.popleft(), -1)

    @property
    def most_lacking(self) -> int:
        return int(self._counts.nonzero()[0].max(initial=0))

    @property
    def mean_rank(self) -> float:
        return self._rank / (len(self._recent) or 1)

    def ranks(self) -> list[int]:
        """How many of the batches had each rank."""
        counts: list[int] = np.bincount([each.rank for each in self._recent], minlength=1).tolist()
        return counts

    def level_meeting(self, plans: Solutions, lost_share: float) -> float:
        """The least at which that share of the datagrams is expected to be lost. It may lie between two."""
        size = plans.table.batch_size + 1
        lost = plans.lost @ self._counts[:size] + plans.short @ self._coded[:size]
        return _reaching(-lost, -lost_share * self._rank)

    def level_within(self, plans: Solutions, packets_a_rank: float) -> float:
        """The highest whose budget is within so many packets for each unit of rank."""
        return _reaching(self._costs(plans), packets_a_rank * self._rank)

    def budget(self, plans: Solutions, level: float) -> float:
        """Mean packets a batch at that level, in all its rounds."""
        return float(np.interp(level, range(LEVELS), self._costs(plans))) / (len(self._recent) or 1)

    def whole(self, level: float) -> int:
        """One of the two nearest levels, each as often as the fraction says."""
        whole, self._carry = divmod(level + self._carry, 1)
        return min(int(whole), LEVELS - 1)

    def _costs(self, plans: Solutions) -> Floats:
        return plans.packets @ self._counts[: plans.table.batch_size + 1] + self._spent

    def _add(self, outcome: Outcome, sign: int) -> None:
        self._rank += sign * outcome.rank
        self._spent += sign * outcome.spent
        if outcome.lacking:
            self._counts[outcome.lacking] += sign
            self._coded[outcome.lacking] += sign * outcome.coded


def _reaching(rising: Floats, value: float) -> float:
    above = int(np.searchsorted(rising, value, side="right"))
    if not 0 < above < LEVELS:
        return max(above - 1, 0)
    return above - float((rising[above] - value) / (rising[above] - rising[above - 1]))
