"""Tells a link's own loss from the loss that its sender causes.

A queue overflows only when it is long, so the losses of packets that met none are the link's own. A policer
or a very short queue drops with no delay to show it, but drops less when less is sent. So a rise in loss
begins a trial at the rate that got through, and is the link's own if it goes on at that rate.
"""

import math
from enum import Enum, auto

from relayd.protocol.link.loss import WORST_LOSS, LossEstimator
from relayd.protocol.link.measurement import Round

_LOSS_THRESHOLD = 0.02  # beyond the link's own, as in BBR
_DEVIATIONS = 3.0  # by which a round's loss must exceed that
_POLICED_RUNS = 4  # of losses in a round. A policer drops often and briefly, and a fade once
_FIRST_PACKETS = 30  # whose loss is taken for the link's own, since there is nothing to compare it with
_OUTAGE = 128  # packets lost in a row, which say nothing of the link's own loss
_TRIAL_SHARE = 0.9  # of what got through, since one round measures that only roughly


class Verdict(Enum):
    NONE = auto()
    OVERFLOW = auto()  # of a queue
    POLICED = auto()  # or so it seems: send at `trial_rate`
    ACQUITTED = auto()  # the rise is the link's own after all


class OwnLoss:
    def __init__(self) -> None:
        self.estimate = LossEstimator()
        self.trial_rate = math.inf  # bytes a second
        self._packets, self._tried_loss = 0, 0.0

    @property
    def rate(self) -> float:
        """As measured, with no margin. If it is too low, the sender slows until the queue is gone."""
        return min(self.estimate.loss_rate, WORST_LOSS)

    def served(self, sample: Round) -> float:
        """Bytes that had their airtime, whether or not they then arrived."""
        return min(sample.acked_bytes + sample.lost_bytes, sample.acked_bytes / (1 - self.rate))

    def judge(self, sample: Round, is_gentle: bool, now: float) -> Verdict:
        """A round that was not gentle may have lost a little to a policer, so its loss is not counted."""
        packets, lost, runs = sample.calm
        is_excess = (
            runs >= _POLICED_RUNS and self._packets >= _FIRST_PACKETS and self._is_excess(packets, lost)
        )
        is_trial = sample.sent_rate < self.trial_rate / _TRIAL_SHARE < math.inf
        if is_excess and is_trial and 2 * lost > (self._tried_loss + self.rate) * packets:
            self.trial_rate, self._tried_loss = math.inf, 0.0
            self.estimate.start_again()
            self.estimate.add(packets, lost, runs, now)
            return Verdict.ACQUITTED
        if is_excess:
            self.trial_rate = _TRIAL_SHARE * self.served(sample) / sample.seconds
            self._tried_loss = lost / packets
            return Verdict.POLICED
        if (is_gentle or is_trial or self._packets < _FIRST_PACKETS) and lost <= _OUTAGE * runs:
            self.estimate.add(packets, lost, runs, now)
            self._packets += packets
        has_overflowed = self._is_excess(sample.packets - packets, sample.lost - lost)
        return Verdict.OVERFLOW if has_overflowed else Verdict.NONE

    def end_trial(self) -> None:
        self.trial_rate = math.inf

    def _is_excess(self, packets: int, lost: int) -> bool:
        own = self.estimate.model.loss_rate
        spread = math.sqrt(packets * own * (1 - own) * max(2 * self.estimate.mean_burst * (1 - own) - 1, 1))
        return lost > packets * (own + _LOSS_THRESHOLD) + _DEVIATIONS * spread + 1
