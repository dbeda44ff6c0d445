"""`choose_model`: the contest behind `model=auto`.

Each model forecasts the history from rolling origins, as far ahead as the lattice will look, and the best score wins.
There are two exceptions. `ArimaGarch` keeps its place against a lead that is within the noise, since reversion that is
not there would be profit to an optimiser. And a model whose scenarios are not believable gives way to one whose are.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from torchlattice.errors import InputError
from torchlattice.history.common.messages import counted
from torchlattice.inputs import random_source, whole_number
from torchlattice.processes.choice import backtest
from torchlattice.processes.choice.appearance import has_seasons
from torchlattice.processes.choice.plausibility import Extent, doubts
from torchlattice.processes.fitting.history_sample import LEAST_ROWS, HistorySample, checked_sample
from torchlattice.processes.fitting.scales import choose_bend
from torchlattice.processes.fitting.statistics import ratio
from torchlattice.processes.market.schedule import DAY, WEEK
from torchlattice.processes.models.arima_garch import ArimaGarch
from torchlattice.processes.models.energy import Energy
from torchlattice.processes.models.mean_reverting import MeanReverting
from torchlattice.processes.models.schwartz import Schwartz
from torchlattice.processes.models.seasonal import Seasonal
from torchlattice.processes.noise import StratifiedNoise
from torchlattice.processes.protocol import OWN_MEAN

RANDOM_WALK = "arima_garch"
FITS: dict[str, backtest.Fit] = {
    RANDOM_WALK: ArimaGarch._of,
    "mean_reverting": MeanReverting._of,
    "schwartz": Schwartz._of,
    "seasonal": lambda sample: Seasonal(sample=sample),
    "energy": lambda sample: Energy(sample=sample),
}
# Another model must beat the random walk by this many standard errors, over the number of horizons that were tested.
# A random walk often seems to revert for a few horizons, and seldom for many.
CLEAR_LEAD, MANY_HORIZONS = 6.0, 12
# A model may replace an unbelievable one if it lost by fewer standard errors, or if its 90% band held this share.
CLEAR_LOSS, LEAST_COVERAGE = 2.0, 0.7
MOST_ARIMA_ROWS = 10_000  # in a backtest's fit; more would take long, and hardly move its few parameters
TAIL_PATHS = 1024  # their outermost lie about where the outermost of 50 nodes do
LEAST_SEASONAL_ROWS = 12  # three years of quarters, the least that any model takes
YEARS_TO_LEARN = 3  # the seasons; with fewer before its first origin, a backtest cannot reward them


class Contest(NamedTuple):
    sample: HistorySample  # at the step that was tested
    plan: backtest.Plan
    scores: dict[str, np.ndarray]  # by model and origin
    coverage: dict[str, float]

    @property
    def horizons(self) -> float:
        """How many times the horizon fits between the first origin and the last."""
        return float(np.ptp(self.sample.stages[self.plan.origins]) / self.plan.leads[-1])

    def behind(self, name: str, other: str) -> float:
        """By how many standard errors `name` lost to `other`. Origins within a horizon of each other count as one."""
        gaps = self.scores[name] - self.scores[other]
        independent = min(len(gaps), 2 * self.horizons + 1)  # the mean lead is half a horizon
        return float(ratio(gaps.mean(keepdims=True), gaps.std(keepdims=True))[0] * math.sqrt(independent))

    def ranking(self) -> list[str]:
        return sorted(self.scores, key=lambda name: self.scores[name].mean())

    def excess(self, name: str, other: str) -> float:
        return float(self.scores[name].mean() / self.scores[other].mean() - 1)


def choose_model(
    history: Any, columns: Mapping[str, Any] | None = None, *, step: str = "month", steps: int = 12
) -> Any:
    """Fit the model that would have forecast this history best, `steps` steps ahead.

    The other arguments are those of `ArimaGarch.fit`, which a column with a forward rule always selects. The first of
    the result's `notes` says which model won and by how much, and its `summary["choice"]` has every score.
    """
    steps = whole_number(steps, "steps")
    sample = checked_sample(history, columns, step, least=LEAST_SEASONAL_ROWS)

    @cache
    def fitted(name: str) -> Any:
        if name == RANDOM_WALK and len(sample.index) < LEAST_ROWS:
            return ArimaGarch.fit(history, columns, step=step)  # which words the refusal
        return FITS[name](sample)

    table: list[dict[str, Any]] = []
    if any(column.rule != OWN_MEAN for column in sample.columns):
        name, reason = RANDOM_WALK, "it alone takes a forward rule."
    elif (contest := _contest(sample, steps)) is None:
        name, reason = _by_appearance(sample, fitted)
    else:
        name, reason = _winner(contest, lambda name: not doubts(_extent(fitted(name), sample, steps), sample))
        table = [
            {"model": each, "score_above_the_best": f"{contest.excess(each, contest.ranking()[0]):.1%}"}
            | {"outcomes_in_the_90%_band": f"{contest.coverage[each]:.0%}", "chosen": each == name}
            for each in contest.ranking()
        ]
    process = fitted(name)
    process.notes = [f"Chose model={name}: {reason}", *process.notes]
    process.summary = process.summary | {"choice": table}
    process._gives_dates = True
    return process


def _contest(sample: HistorySample, steps: int) -> Contest | None:
    """Score every model that can be fitted at each fold, or return None if the history is too short to tell."""
    fits = dict(FITS)
    plan, schedule = backtest.plan_for(sample, steps), sample.schedule
    finer = DAY if schedule.frequency.per_year > 1 / WEEK.years else WEEK
    if (plan is None or 2 * plan.leads[-1] < steps) and schedule.rows > 2 and finer.years < schedule.period.years:
        # The history has few steps but many rows, so it can be tested at a finer step.
        sample = replace(sample, schedule=replace(schedule, period=finer))
        plan = backtest.plan_for(sample, round(steps * schedule.dt / sample.schedule.dt))
    if plan is None:
        return None
    learnt = (sample.stages[plan.origins[0]] - sample.stages[0]) * sample.schedule.dt
    seasons = not schedule.period.timed and has_seasons(sample)
    if seasons and learnt < YEARS_TO_LEARN:
        return None
    if not seasons or sample.schedule.period == DAY:  # it would take every month's chance mean for a season
        del fits["seasonal"]
    outcomes = backtest.outcomes(sample, plan)
    bends = np.array([choose_bend(*each, 1) for each in zip(sample.averages.T, sample.columns, strict=True)])
    scores, coverage = {}, {}
    for name, fit in fits.items():
        with suppress(InputError):  # logs of a negative price, say, or seasons at a step that has none
            quantiles = _random_walk(sample, plan) if name == RANDOM_WALK else backtest.forecasts(fit, sample, plan)
            if np.isfinite(quantiles).all():
                scores[name] = backtest.scores(quantiles, outcomes, bends)
                coverage[name] = backtest.coverage(quantiles, outcomes)
    moving = np.ptp(sample.values, axis=0) > 0
    if not scores or not moving.any() or not (units := np.min([each.mean(0) for each in scores.values()], 0)).any():
        return None
    # Each variable counts alike, whatever its unit.
    return Contest(sample, plan, {name: ratio(each, moving * units).mean(1) for name, each in scores.items()}, coverage)


def _random_walk(sample: HistorySample, plan: backtest.Plan) -> np.ndarray:
    """`ArimaGarch` is slow to fit and follows the level by itself, so one fit serves every origin.

    That fit has no drift: one that the first years showed by chance would be held against it for all the others. It
    tries only the full GARCH model, which holds the simpler ones.
    """

    def fit(part: HistorySample) -> ArimaGarch:
        return ArimaGarch._of(part.part(slice(-MOST_ARIMA_ROWS, None)), volatility=(1, 1), drift=False)

    return backtest.forecasts(fit, sample, plan._replace(folds=[plan.origins]))


def _winner(contest: Contest, believable: Callable[[str], bool]) -> tuple[str, str]:
    ranking = contest.ranking()
    best = ranking[0]
    order = [
        name for name in ranking if contest.behind(name, best) < CLEAR_LOSS or contest.coverage[name] >= LEAST_COVERAGE
    ]
    if RANDOM_WALK in order and contest.behind(RANDOM_WALK, best) < CLEAR_LEAD / min(contest.horizons, MANY_HORIZONS):
        order.insert(0, order.pop(order.index(RANDOM_WALK)))
    name = next((name for name in order if len(order) == 1 or believable(name)), order[0])

    origins = contest.sample.index[contest.plan.origins]
    horizon = f"{counted(int(contest.plan.leads[-1]), 'step')} of {contest.sample.schedule.period}"
    tested = f"from {len(origins)} dates between {origins[0].date()} and {origins[-1].date()}, up to {horizon} ahead"
    if name == best:
        others = ", ".join(f"{other} by {contest.excess(other, best):.1%}" for other in ranking[1:])
        return name, f"it forecast the history best {tested}." + (
            f" The others' scores were worse: {others}." if others else ""
        )
    why = "which is within the noise, and a random walk gives an optimiser the least to trade on"
    if name != order[0]:
        why = f"but the scenarios of {order[0]} are not believable beside the history"
    return (
        name,
        f"forecasting {tested}, its score was {contest.excess(name, best):.1%} worse than that of {best}, {why}.",
    )


@torch.inference_mode()
def _extent(process: Any, sample: HistorySample, steps: int) -> Extent:
    noise = StratifiedNoise(TAIL_PATHS, TAIL_PATHS, random_source(0))
    stages = process._replay(sample, np.array([len(sample.index) - 1]), TAIL_PATHS, steps, noise)
    figures = [[each.amin(0).numpy(), each.amax(0).numpy(), each.std(0).numpy()] for each in stages]
    return Extent(*np.moveaxis(np.array(figures), 1, 0))


def _by_appearance(sample: HistorySample, fitted: Callable[[str], Any]) -> tuple[str, str]:
    """The choice for a history that is too short for a backtest."""
    short = "the history is too short for a backtest of the models"
    likely = []
    if has_seasons(sample):
        yearly = ["seasonal"] if sample.schedule.period.years > DAY.years else []
        likely += [(name, f"{short}, but it follows the seasons.") for name in (*yearly, "energy")]
    if sample.schedule.frequency.name == "intraday":
        likely.append(("energy", f"{short}, and this one suits prices within the day."))
    for name, reason in likely:
        with suppress(InputError):
            fitted(name)
            return name, reason
    return RANDOM_WALK, f"{short}, and this one assumes the least."
