"""What time is worth to a live batch, on the links that it has yet to cross.

A link that can ask what arrived need send only what is missing. But asking takes a round, and all the links
share one deadline, so a later link may then have to send spare packets blind. This module weighs the two by
dynamic programming, from the last link back. Every cost is in packets beyond the 1 / (1 − loss) for each
symbol that any scheme needs.

A round's *penalty* is what it costs if the round falls short: the waste of the rounds after it, here and
further on, or the price of losing the batch if there is no time for another.
"""

import math
from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from relayd.protocol.wire.options import Hop

SLOTS = 32  # in which time is reckoned; a round takes at least one
_REPORT_COST = 0.06  # packets: a report is small, but takes airtime and wakes two processes
_NEGLIGIBLE = 0.5  # packets a batch: time that saves the later links less than this is of no use to them
_LATER = 1.3  # the weight of a later link's waste; without it, the last link is left short and is the busiest
_HOST_TIME = 150e-6  # seconds to make, send and take the spare for one loss, measured on two busy cores
_TAIL = 24  # the count of losses is followed until its chance has fallen by about e to this power


class Load(NamedTuple):
    """A flow's batches."""

    size: int  # symbols in each
    gap: float  # mean seconds between symbols
    lifetime: float  # seconds from a batch's first symbol to its deadline
    price: float  # packets that it is worth spending to save one batch


class Outlook(NamedTuple):
    """Each list is by the slots of time that a whole batch has left, at the first of the links."""

    slot: float  # seconds
    penalties: list[float]
    waste: list[float]  # on all the links
    onward: list[float]  # on those after the first

    def penalty(self, seconds: float) -> float:
        return self.penalties[self._slots(seconds)]

    def needed_onward(self, seconds: float) -> float:
        """How many of those seconds the later links have a use for."""
        slots = self._slots(seconds)
        most = self.onward[slots] + _NEGLIGIBLE
        return min(next(left for left in range(slots + 1) if self.onward[left] <= most) * self.slot, seconds)

    def _slots(self, seconds: float) -> int:
        return min(max(int(seconds / self.slot), 0), SLOTS)


@lru_cache(maxsize=128)
def outlook(hops: tuple[Hop, ...], load: Load) -> Outlook:
    slot = load.lifetime / SLOTS
    waste, onward, penalties = [0.0] * (SLOTS + 1), list[float](), list[float]()
    for hop in reversed(hops):
        onward = [_LATER * each for each in waste]
        # Reports have dealt with all but the last round's worth of a batch by the time that it is whole.
        unconfirmed = math.ceil(min(hop.round_time / load.gap, load.size))
        first, retry = _Waste.of(hop.loss, hop.burst, unconfirmed), _Waste.of(hop.loss, hop.burst, 1)
        # A round whose last packet or report is lost is only noticed a packet later, if not by its timeout.
        seconds = hop.round_time + 2 * hop.loss * min(load.gap, hop.round_time)
        step = math.ceil(seconds / slot) if hop.round_time < load.lifetime else SLOTS + 1
        asking = _REPORT_COST + hop.loss * min(load.gap / hop.round_time, 1)
        penalties, retried, waste = [], list[float](), []
        for left, later in enumerate(onward):
            if left >= step:
                penalty, overhead = retried[left - step] - later, asking
            else:
                penalty, overhead = load.price, 0.0
            penalties.append(max(penalty, 0.0))
            retried.append(later + retry.at(penalty) + overhead)
            waste.append(later + first.at(penalty) + overhead)
    return Outlook(slot, penalties, waste, onward)


class _Waste(NamedTuple):
    """The least of needless packets plus penalty times the chance of falling short, over the spare sent."""

    needless: list[float]  # the first two are by the spare packets sent
    short: list[float]
    worthwhile: list[float]  # the penalty from which one more is

    def at(self, penalty: float) -> float:
        spare = bisect_left(self.worthwhile, penalty)
        return self.needless[spare] + max(penalty, 0.0) * self.short[spare]

    @staticmethod
    @lru_cache(maxsize=256)
    def of(loss: float, burst: float, symbols: int) -> "_Waste":
        """The losses before so many symbols arrive are negative binomial, with the chain's mean and tail."""
        stays = max(loss, 1 - 1 / burst)  # the chance that a loss follows a loss
        shape = symbols * loss / (1 - loss) * (1 - stays) / stays
        counts = np.arange(1, int((math.sqrt(shape) + math.sqrt(_TAIL)) ** 2 / (1 - stays)))
        steps = np.log((counts + shape - 1) / counts * stays)
        chances = np.exp(shape * math.log1p(-stays) + np.concatenate([[0], np.cumsum(steps)]))
        short = np.cumsum(chances[::-1])[::-1][1:]
        needless = np.concatenate([[0], np.cumsum(1 - short[:-1])])
        worthwhile = np.diff(needless) / np.maximum(chances[1:-1], 1e-300)
        kept = int(np.searchsorted(np.maximum.accumulate(worthwhile), math.exp(_TAIL)))
        return _Waste(needless[: kept + 1].tolist(), short[: kept + 1].tolist(), worthwhile[:kept].tolist())


def rounded(value: float, steps: int) -> float:
    """To so many steps in each doubling, so that an outlook can be reused."""
    return math.pow(2, round(math.log2(value) * steps) / steps)


def price_of_a_batch(size: float, path_loss: float, target: int) -> float:
    """In packets. A spare packet that costs this much for each batch saved about meets the target."""
    datagrams_lost = min(2 + size * path_loss, size)
    return rounded(datagrams_lost / size * 10 ** (target / 10), 1)


def loss_over(hops: tuple[Hop, ...]) -> float:
    """The share of packets that would not cross them all."""
    return 1 - math.prod(1 - hop.loss for hop in hops)


def handling_time(hops: tuple[Hop, ...], size: float) -> float:
    """A batch's spare packets go in a burst on each link in turn, which takes the hosts this long."""
    return sum(_HOST_TIME * size * hop.loss / (1 - hop.loss) for hop in hops)
