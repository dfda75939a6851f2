"""Tells a link's own loss from the loss that its sender causes.

A queue overflows only when it is long, so the losses of packets that met none are the link's own. A policer
or a very short queue drops with no delay to show it. There the link's own loss is what is left in a trial,
when less is sent than has been arriving.
"""

import math
from enum import Enum, auto

from relayd.protocol.link.loss import WORST_LOSS, LossEstimator
from relayd.protocol.link.measurement import SURE_PACKETS, Round

_LOSS_THRESHOLD = 0.02  # beyond the link's own, as in BBR
_DEVIATIONS, _TRIAL_DEVIATIONS = 3.0, 2.0  # by which a round's loss must exceed that; and a trial's differ
_POLICED_RUNS = 4  # of losses in a round. A policer drops often and briefly, and a fade once
_FIRST_PACKETS = 30  # whose loss is taken for the link's own, since there is nothing to compare it with
DOUBTFUL_LOSS = 0.6  # few links lose more by themselves, so only a trial can show that this one does
_OUTAGE = 128  # packets lost in a row, which say nothing of the link's own loss
# Too high an estimate keeps the queue full, so that no packet could correct it. In each round where less
# than this share of the packets met no queue, trust in it falls by this factor.
_CALM_SHARE, _TRUST_KEPT = 1 / 8, 0.9


class Verdict(Enum):
    NONE = auto()
    OVERFLOW = auto()  # of a queue
    POLICED = auto()  # or so it seems, until a trial


class OwnLoss:
    def __init__(self) -> None:
        self.estimate, self._packets = LossEstimator(), 0
        self._excess = math.inf  # the share lost in the last round, if it was beyond the link's own
        self._trust, self._tried = 1.0, 0.0  # the latter is its own loss as of the last trial
        self._queued = 0, 0  # packets that met a long queue and those lost, since these last were few
        # If it is too low, the sender slows until the queue is gone. Too high, it would keep that full.
        self.rate = 0.0

    def _update_rate(self) -> None:
        sureness = min(self._packets / SURE_PACKETS, 1)  # two lost of the first four say little
        self.rate = min(self.estimate.loss_rate * self._belief * self._trust * sureness, WORST_LOSS)

    @property
    def _belief(self) -> float:
        """One run of losses counts as a single loss, since one fade says little of the mean."""
        runs, burst = self.estimate.runs, self.estimate.mean_burst
        return 1 - (burst - 1) / (burst * max(runs, 1)) if runs else 1.0

    def judge(self, sample: Round, is_gentle: bool, is_testing: bool, now: float) -> Verdict:
        """A round that was not gentle may have lost a little to a policer, so its loss is not counted."""
        verdict = self._judge(sample, is_gentle, is_testing, now)
        self._update_rate()
        return verdict

    def _judge(self, sample: Round, is_gentle: bool, is_testing: bool, now: float) -> Verdict:
        if 2 * sample.late > self.estimate.runs * self.estimate.mean_burst:  # its losses were reordering
            self.estimate.start_again()
            self._packets = 0
        packets, lost, runs = sample.calm
        if self._is_flooded(sample):
            self._excess = sample.lost / sample.packets
            return Verdict.POLICED
        self._trust = 1.0 if packets > _CALM_SHARE * sample.packets else self._trust * _TRUST_KEPT
        is_excess = (
            runs >= _POLICED_RUNS
            and self._packets >= max(_FIRST_PACKETS, packets / 2)  # or the estimate is the less sure
            and self._is_excess(packets, lost, _LOSS_THRESHOLD * packets + 1)
        )
        is_second = self._excess < math.inf
        self._excess = lost / packets if is_excess else math.inf
        if is_excess:  # once may be chance, unless it was testing a known policer
            return Verdict.POLICED if is_second or is_testing else Verdict.NONE
        if is_gentle or self._packets < _FIRST_PACKETS:
            self._add(sample, now)
        # A short queue drops a few packets in each round, which only their sum tells from chance.
        packets, lost = self._queued[0] + sample.packets - packets, self._queued[1] + sample.lost - lost
        has_overflowed = self._is_excess(packets, lost, 0)
        is_suspect = lost > packets * self.estimate.model.loss_rate and not has_overflowed
        self._queued = (packets, lost) if is_suspect else (0, 0)
        return Verdict.OVERFLOW if has_overflowed else Verdict.NONE

    def on_trial(self, sample: Round, now: float) -> int:
        """Returns 1 if the loss before it was the link's own, -1 if it was not, and 0 if it cannot tell."""
        packets, lost, _ = sample.calm
        surplus = lost - packets * self.rate
        has_changed = abs(surplus) > _TRIAL_DEVIATIONS * self._spread(packets, self.rate, 1) + 1
        verdict = has_changed * (1 if surplus > 0 else -1)
        if self.rate > DOUBTFUL_LOSS:  # which stands unless this is clearly less
            verdict = verdict or 1
        elif self._excess < math.inf:  # has sending less cured under half of that?
            verdict = 1 if 2 * lost > packets * (self.rate + self._excess) else -1
            has_changed |= verdict > 0
        if has_changed and lost < packets:
            self.estimate.start_again()
            self._packets = min(self._packets, _FIRST_PACKETS)
        self._excess = math.inf
        self._add(sample, now)
        self._tried = self.estimate.loss_rate
        self._update_rate()
        return verdict

    def _is_flooded(self, sample: Round) -> bool:
        """Loss that is taken for the link's own draws more repair, and so more loss. This ends that.

        A full link passes its packets one at a time, with losses between them. A fade takes them all at once.
        """
        most = max(DOUBTFUL_LOSS, self._tried)
        is_high = sample.lost > sample.packets * most + _DEVIATIONS * self._spread(sample.packets, most, 1)
        return is_high and sample.runs >= max(_POLICED_RUNS, (sample.packets - sample.lost) / 2)

    def _add(self, sample: Round, now: float) -> None:
        packets, lost, runs = sample.calm
        if lost <= _OUTAGE * runs:
            self.estimate.add(packets, lost, runs, now)
            self._packets += packets

    def _is_excess(self, packets: int, lost: int, slack: float) -> bool:
        own = self.estimate.model.loss_rate * self._belief
        spread = self._spread(packets, own, self.estimate.mean_burst)
        return lost > packets * own + _DEVIATIONS * spread + slack + 0.5

    @staticmethod
    def _spread(packets: int, loss: float, burst: float) -> float:
        return math.sqrt(packets * loss * (1 - loss) * max(2 * burst * (1 - loss) - 1, 1))
