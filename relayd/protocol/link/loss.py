"""A link's loss process, fitted to the counts in its reports."""

import math

from relayd.planning.loss import LossModel, fit_counts, gilbert_elliott, independent

_GUESS, _GUESS_WEIGHT = 0.3, 30.0  # the cautious start, and how many packets of evidence it is worth
_MEMORY = 0.6  # seconds in which old counts fade by 1/e, so a step in loss has settled after 3 s
_LEAST_PACKETS = 400.0  # thin traffic keeps this much evidence, however old
_REFIT_INTERVAL = 0.1  # seconds: a new model may cost a gain table, which takes a millisecond
_WORST = 0.9  # the highest share of loss to plan for; beyond it the budget cap decides
# Gain tables are cached by model, so a fit is rounded to these steps in the odds and the burst length.
_ODDS_STEP, _RARE_ODDS_STEP, _RARE, _BURST_STEP = 1.08, 2.0, 0.02, 1.2


class LossEstimator:
    def __init__(self) -> None:
        self._total = self._lost = self._bursts = 0.0
        self._guess_weight = _GUESS_WEIGHT
        self._faded_at = self._fitted_at = -math.inf
        self._fitted_total = 0.0
        self.model: LossModel = independent(_GUESS)  # to plan with: it leans towards more loss

    @property
    def measured(self) -> bool:
        return self._total > 0

    @property
    def loss_rate(self) -> float:
        return self._lost / self._total if self._total else 0.0

    @property
    def mean_burst(self) -> float:
        return self._lost / self._bursts if self._bursts else 0.0

    def add(self, total: int, lost: int, bursts: int, now: float) -> None:
        if not 0 <= bursts <= lost < total or bursts > total - lost or (lost and not bursts):
            return
        if self._total > _LEAST_PACKETS:
            fade = max(math.exp((self._faded_at - now) / _MEMORY), _LEAST_PACKETS / self._total)
            self._total *= fade
            self._lost *= fade
            self._bursts *= fade
            self._guess_weight *= fade
        self._faded_at = now
        self._total += total
        self._lost += lost
        self._bursts += bursts
        if now - self._fitted_at >= _REFIT_INTERVAL or self._total > 2 * self._fitted_total:
            self._fitted_at, self._fitted_total = now, self._total
            self._fit()

    def _fit(self) -> None:
        fitted = fit_counts(self._total, self._lost, self._bursts)
        bursty = self._lost > 0 and fitted.mean_burst * (1 - fitted.loss_rate) > 1.01
        burst = fitted.mean_burst if bursty else 1.0
        # One standard deviation above the count; losses that come in bursts vary more.
        lost = self._lost + 1 + math.sqrt(self._lost * (2 * burst - 1)) + _GUESS * self._guess_weight
        rate = lost / (self._total + self._guess_weight)
        odds = min(rate, _WORST) / (1 - min(rate, _WORST))
        step = _ODDS_STEP if rate > _RARE else _RARE_ODDS_STEP
        old = self.model
        old_burst = old.mean_burst if old.mean_burst * (1 - old.loss_rate) > 1.01 else 1.0
        if _near(odds, old.loss_rate / (1 - old.loss_rate), step) and _near(burst, old_burst, _BURST_STEP):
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
