"""A link's loss process, fitted to the counts of its packets that were acknowledged and lost."""

import math
from functools import lru_cache

from relayd.planning.loss import LossModel, fit_counts, gilbert_elliott, independent

_GUESS, _GUESS_WEIGHT = (
    0.02,
    30.0,
)  # the loss at first, and in packets. More would fill a narrow link with spares
_GUESS_PACKETS = 60.0  # in which it fades by 1/e, since on a clean link it would outweigh thousands
# Old counts fade by 1/e in so many seconds, though thin traffic keeps so many packets, however old. The
# recent ones follow a step in loss within 3 s. The lasting ones tell 1% from 1.2%, and hold until a step.
_RECENT, _LASTING = (0.6, 100.0), (20.0, 8000.0)
_STEP_DEVIATIONS = 3.5  # by which the recent loss must differ from the lasting one
_REFIT_INTERVAL = 0.1  # seconds: a new model may cost a gain table, which takes a millisecond
WORST_LOSS = 0.9  # the highest share to plan for; beyond it the budget cap decides
# Gain tables are cached by model, so a fit is rounded to these steps in the odds and the burst length.
_ODDS_STEP, _RARE_ODDS_STEP, _RARE, _BURST_STEP = 1.06, 1.5, 0.004, 1.2


@lru_cache(maxsize=64)
def statistics_of(loss: LossModel) -> tuple[float, float]:
    """The share lost, and the mean run of losses; the latter is 1 unless it is longer than by chance."""
    burst = min(loss.mean_burst, 1e6)
    return loss.loss_rate, burst if burst * (1 - loss.loss_rate) > 1.01 else 1.0


class _Counts:
    def __init__(self, memory: tuple[float, float]) -> None:
        self.total = self.lost = self.bursts = 0.0
        self._seconds, self._least_packets = memory

    def add(self, total: float, lost: float, bursts: float, elapsed: float) -> None:
        fade = 1.0
        if self.total > self._least_packets:
            fade = max(math.exp(-elapsed / self._seconds), self._least_packets / self.total)
        self.total, self.lost = self.total * fade + total, self.lost * fade + lost
        self.bursts = self.bursts * fade + bursts


class LossEstimator:
    def __init__(self) -> None:
        self._recent, self._lasting = _Counts(_RECENT), _Counts(_LASTING)
        self._guess_weight = _GUESS_WEIGHT
        self._faded_at = self._fitted_at = -math.inf
        self._fitted_total = 0.0
        self.model: LossModel = independent(_GUESS)  # to plan with: it leans towards more loss

    @property
    def measured(self) -> bool:
        return self._lasting.total > 0

    @property
    def loss_rate(self) -> float:
        return self._lasting.lost / self._lasting.total if self._lasting.total else 0.0

    @property
    def mean_burst(self) -> float:
        return self._lasting.lost / self._lasting.bursts if self._lasting.bursts else 0.0

    @property
    def runs(self) -> float:
        return self._lasting.bursts

    @property
    def margin(self) -> float:
        """Three standard deviations of `loss_rate`, at the most that its count and its bursts allow."""
        return 1.5 * math.sqrt(
            max(2 * self.mean_burst * (1 - self.loss_rate) - 1, 1) / (self._lasting.total + 1)
        )

    def start_again(self) -> None:
        """The loss is known to have changed."""
        self._recent, self._lasting, self._fitted_total = _Counts(_RECENT), _Counts(_LASTING), 0.0

    def add(self, total: int, lost: int, bursts: int, now: float) -> None:
        if not 0 <= bursts <= lost < total or bursts > total - lost or (lost and not bursts):
            return
        recent, lasting, elapsed, self._faded_at = self._recent, self._lasting, now - self._faded_at, now
        recent.add(total, lost, bursts, elapsed)
        lasting.add(total, lost, bursts, elapsed)
        self._guess_weight *= math.exp(-total / _GUESS_PACKETS)
        if now - self._fitted_at >= _REFIT_INTERVAL or lasting.total > 2 * self._fitted_total:
            if self._has_stepped():
                lasting.total, lasting.lost, lasting.bursts = recent.total, recent.lost, recent.bursts
            self._fitted_at, self._fitted_total = now, lasting.total
            self._fit()

    def _has_stepped(self) -> bool:
        """The square root of a count of runs has the same spread, however few they are."""
        recent, rate = self._recent, self.loss_rate
        # Fading counts vary half as much as plain ones; losses that come in bursts vary more.
        spread = math.sqrt(max(2 * self.mean_burst - 1, 1) * (1 - rate) / 2) / 2
        return (
            abs(math.sqrt(recent.lost + 1) - math.sqrt(rate * recent.total + 1)) > _STEP_DEVIATIONS * spread
        )

    def _fit(self) -> None:
        counts = self._lasting
        burst = statistics_of(fit_counts(counts.total, counts.lost, counts.bursts))[1]
        # Half a standard deviation above the count.
        lost = counts.lost + 1 + math.sqrt(counts.lost * (2 * burst - 1)) / 2 + _GUESS * self._guess_weight
        rate = min(lost / (counts.total + self._guess_weight), WORST_LOSS)
        odds, step = rate / (1 - rate), _ODDS_STEP if rate > _RARE else _RARE_ODDS_STEP
        old_rate, old_burst = statistics_of(self.model)
        if _near(odds, old_rate / (1 - old_rate), step) and _near(burst, old_burst, _BURST_STEP):
            return
        odds, burst = _rounded(odds, step), _rounded(burst, _BURST_STEP)
        if burst > 1 + odds:
            self.model = gilbert_elliott(odds / burst, 1 / burst)
        else:
            self.model = independent(odds / (1 + odds))


def _near(value: float, other: float, step: float) -> bool:
    return 1 / step < value / other < step


def _rounded(value: float, step: float) -> float:
    return math.pow(step, round(math.log(value, step)))
