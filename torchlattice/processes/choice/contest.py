"""The contest between the models: each one's score on the same origins, and how sure the differences are."""

import math
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.common.messages import counted
from torchlattice.processes.choice import backtest
from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.fitting.scales import choose_bend
from torchlattice.processes.fitting.statistics import ratio
from torchlattice.processes.models.arima_garch import ArimaGarch
from torchlattice.processes.models.energy import Energy
from torchlattice.processes.models.fitted import FittedModel
from torchlattice.processes.models.mean_reverting import MeanReverting
from torchlattice.processes.models.schwartz import Schwartz
from torchlattice.processes.models.seasonal import Seasonal

RANDOM_WALK = "arima_garch"
MODELS: dict[str, type[FittedModel]] = {
    RANDOM_WALK: ArimaGarch,
    "mean_reverting": MeanReverting,
    "schwartz": Schwartz,
    "seasonal": Seasonal,
    "energy": Energy,
}
MOST_ARIMA_ROWS = 10_000  # in a backtest's fit; more would take long, and hardly move its few parameters


class Contest(NamedTuple):
    sample: HistorySample  # at the step that was tested
    plan: backtest.BacktestPlan
    scores: dict[str, np.ndarray]  # by model and origin
    coverage: dict[str, float]

    @property
    def horizons(self) -> float:
        """How many times the horizon fits between the first origin and the last."""
        return float(np.ptp(self.sample.stages[self.plan.origins]) / self.plan.leads[-1])

    def behind(self, name: str, other: str) -> float:
        """By how many standard errors `name` lost to `other`. Origins that lie close together count as one."""
        gaps = self.scores[name] - self.scores[other]
        independent = min(len(gaps), 2 * self.horizons + 1)  # the mean lead is half a horizon
        return float(ratio(gaps.mean(keepdims=True), gaps.std(keepdims=True))[0] * math.sqrt(independent))

    def ranking(self) -> list[str]:
        return sorted(self.scores, key=lambda name: self.scores[name].mean())

    def excess(self, name: str, other: str) -> float:
        return float(self.scores[name].mean() / self.scores[other].mean() - 1)

    def __str__(self) -> str:
        origins = self.sample.index[self.plan.origins]
        horizon = f"{counted(int(self.plan.leads[-1]), 'step')} of {self.sample.schedule.period}"
        return f"from {len(origins)} dates between {origins[0].date()} and {origins[-1].date()}, up to {horizon} ahead"


def hold_contest(names: Iterable[str], sample: HistorySample, plan: backtest.BacktestPlan) -> Contest | None:
    """Score each of the models that can be fitted at every fold. None if there is nothing to score."""
    outcomes = backtest.outcomes(sample, plan)
    bends = np.array([choose_bend(*each, 1) for each in zip(sample.averages.T, sample.columns, strict=True)])
    scores, coverage = {}, {}
    for name in names:
        with suppress(InputError):  # logs of a negative price, say, or seasons at a step that has none
            fit, folds = (_random_walk, 1) if name == RANDOM_WALK else (MODELS[name]._of, backtest.FOLDS)
            quantiles = backtest.forecasts(fit, sample, plan, folds)
            if np.isfinite(quantiles).all():
                scores[name] = backtest.scores(quantiles, outcomes, bends)
                # The edges of the 90% band lie between the two outer levels.
                low, high = quantiles[:, :, :2].mean(2), quantiles[:, :, -2:].mean(2)
                coverage[name] = backtest.coverage_of(low, high, outcomes)
    if not scores:
        return None
    # Each variable counts alike, whatever its unit, and a constant one not at all.
    units = np.min([each.mean(0) for each in scores.values()], 0) * (np.ptp(sample.values, axis=0) > 0)
    relative = {name: ratio(each, units).mean(1) for name, each in scores.items()}
    return Contest(sample, plan, relative, coverage) if units.any() else None


def _random_walk(sample: HistorySample) -> FittedModel:
    """`ArimaGarch` is slow to fit and follows the level by itself, so one fit serves every origin.

    That fit has no drift: one that the first years showed by chance would be held against it for all the others. It
    tries only the full GARCH model, which holds the simpler ones.
    """
    return ArimaGarch(sample=sample.part(slice(-MOST_ARIMA_ROWS, None)), volatility=(1, 1), drift=False)
