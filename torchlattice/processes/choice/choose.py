"""`choose_model`, which is `model=auto`: who takes part in the contest, and who wins it.

Each model forecasts the history from rolling origins, as far ahead as the lattice will look, and the best score wins.
There are two exceptions. `ArimaGarch` keeps its place against a lead that is within the noise, since reversion that is
not there would be profit to an optimiser. And a model whose scenarios are not believable gives way to one whose are.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch

from torchlattice.errors import InputError
from torchlattice.processes.choice.appearance import has_many_gaps, has_seasons, is_rough
from torchlattice.processes.choice.backtest import plan_for
from torchlattice.processes.choice.contest import MODELS, RANDOM_WALK, Contest, hold_contest
from torchlattice.processes.choice.plausibility import Extent, doubts
from torchlattice.processes.fitting.history_sample import LEAST_ROWS, HistorySample, checked_sample
from torchlattice.processes.market.schedule import DAY, WEEK
from torchlattice.processes.models.arima_garch import ArimaGarch
from torchlattice.processes.models.fitted import FittedModel
from torchlattice.processes.noise import StratifiedNoise
from torchlattice.processes.protocol import OWN_MEAN
from torchlattice.tensors.inputs import random_source, whole_number

# Another model must beat the random walk by this many standard errors, over the number of horizons that were tested.
# A random walk often seems to revert for a few horizons, and seldom for many.
CLEAR_LEAD, MANY_HORIZONS = 6.0, 12
PLAIN_LEAD = 0.25  # of the score; chance seldom gives so much, however few the horizons
# A model may replace an unbelievable one if it lost by fewer standard errors, or if its 90% band held this share.
CLEAR_LOSS, LEAST_COVERAGE = 2.0, 0.7
TAIL_PATHS = 1024  # their outermost lie about where the outermost of 50 nodes do
LEAST_SEASONAL_ROWS = 12  # three years of quarters, the least that any model takes
YEARS_TO_LEARN = 3  # the seasons; with fewer before its first origin, a backtest cannot reward them


def choose_model(
    history: Any, columns: Mapping[str, Any] | None = None, *, step: str = "month", steps: int = 12
) -> Any:
    """Fit the model that would have forecast a history best. In the command, this is `model=auto`.

    `ArimaGarch`, `MeanReverting`, `Schwartz`, `Seasonal` and `Energy` each forecast the history from many past dates,
    and the best score wins. `ArimaGarch` keeps its place against a lead that is within the noise, and a column with a
    forward rule always selects it. A model whose scenarios are not believable beside the history gives way to the next.
    A history that is too short for this test gets the model that suits its appearance.

    Args:
        history: A DataFrame with dates and a column for each variable, as `read_history` returns; a Series; or a file
            to read. Rows with a gap are dropped.
        columns: A description of some columns, by name, as in `{"spot": {"forward": "carry", "rate": 0.04}}`. The main
            keys are `kind` ("price", "rate" or "level"), `forward` (the rule that gives the forward price), and the
            bounds `lower` and `upper`. The guide "Forward rules and interest rates" has every key. With None, or for a
            column that is left out, the kind is guessed and the model keeps its own mean.
        step: The time between stages, which is "hour", "day", "week", "month", "quarter", "year" or a length such as
            "15min", "4h" or "10D". It must be no shorter than the history's own. On a history without weekends, "day"
            is a trading day.
        steps: How many steps ahead the forecasts are judged. Give the `steps` of the lattice that you will build.

    Returns:
        The fitted model, ready for `build`. The first of its `notes` says which model won and by how much. Its
        `summary["choice"]` has a row for each model that was scored, and is empty if there was no test. If the rows
        swing within a step, as hourly power prices do, and no column has a forward rule, every model is given the
        steps' averages.

    Raises:
        InputError: If the history is too short for the chosen model, or an argument is not valid.

    Example:
        >>> import numpy as np
        >>> import pandas as pd
        >>> import torchlattice as tl
        >>> months = pd.date_range("2020-01-01", periods=48, freq="MS")
        >>> wetness = np.random.default_rng(0).lognormal(0, 0.1, 48)
        >>> history = pd.DataFrame({"river": (900 + 600 * np.cos(months.month * np.pi / 6)) * wetness}, months)
        >>> model = tl.choose_model(history, step="month", steps=3)
        >>> model
        Seasonal(names=['river'], step='1M')
        >>> model.dates(3)
        ['2023-12-01', '2024-01-01', '2024-02-01', '2024-03-01']
    """
    steps = whole_number(steps, "steps")
    whole = checked_sample(history, columns, step, least=LEAST_SEASONAL_ROWS)
    ruled = any(column.rule != OWN_MEAN for column in whole.columns)
    # One hour's price, or one day's flood, does not stand for its month. So every model then gets the averages.
    sample = whole.of_averages() if not ruled and is_rough(whole) else whole
    too_few = len(sample.index) < LEAST_ROWS  # for the random walk

    @cache
    def fitted(name: str) -> FittedModel:
        if name == RANDOM_WALK and too_few:
            return ArimaGarch.fit(history, columns, step=step)  # on the rows, or it words the refusal
        return MODELS[name]._of(whole if MODELS[name]._averages else sample)

    table: list[dict[str, Any]] = []
    if ruled:
        name, reason = RANDOM_WALK, "it alone takes a forward rule."
    elif (contest := _contest(sample, steps)) is None:
        name, reason = _by_appearance(whole, fitted)
    else:
        name, reason = _winner(contest, lambda name: _is_believable(fitted(name), steps))
        table = [
            {"model": each, "score_above_the_best": f"{contest.excess(each, contest.ranking()[0]):.1%}"}
            | {"outcomes_in_the_90%_band": f"{contest.coverage[each]:.0%}", "chosen": each == name}
            for each in contest.ranking()
        ]
    averaged = sample is not whole and not (name == RANDOM_WALK and too_few)
    return fitted(name)._chosen(f"Chose model={name}: {reason}", table, averaged)


def _contest(sample: HistorySample, steps: int) -> Contest | None:
    """The contest of the models that suit the history, or None if it is too short to tell them apart."""
    plan, schedule = plan_for(sample, steps), sample.schedule
    finer = DAY if schedule.frequency.per_year > 1 / WEEK.years else WEEK
    if (plan is None or 2 * plan.leads[-1] < steps) and schedule.rows > 2 and finer.years < schedule.period.years:
        # The history has few steps but many rows, so it can be tested at a finer step.
        sample = replace(sample, schedule=replace(schedule, period=finer))
        plan = plan_for(sample, round(steps * schedule.dt / sample.schedule.dt))
    if plan is None:
        return None
    learnt = (sample.stages[plan.origins[0]] - sample.stages[0]) * sample.schedule.dt
    seasons = not schedule.period.timed and has_seasons(sample)
    if seasons and learnt < YEARS_TO_LEARN:
        return None
    gaps = has_many_gaps(sample)
    names = [name for name, model in MODELS.items() if model._skips_gaps or not gaps]
    if not seasons or sample.schedule.period == DAY:  # it would take every month's chance mean for a season
        names.remove("seasonal")
    return hold_contest(names, sample, plan)


def _winner(contest: Contest, believable: Callable[[str], bool]) -> tuple[str, str]:
    ranking = contest.ranking()
    best = ranking[0]
    order = [
        name for name in ranking if contest.behind(name, best) < CLEAR_LOSS or contest.coverage[name] >= LEAST_COVERAGE
    ]
    if (
        RANDOM_WALK in order
        and contest.behind(RANDOM_WALK, best) < CLEAR_LEAD / min(contest.horizons, MANY_HORIZONS)
        and contest.excess(RANDOM_WALK, best) < PLAIN_LEAD
    ):
        order.insert(0, order.pop(order.index(RANDOM_WALK)))
    name = next((name for name in order if len(order) == 1 or believable(name)), order[0])
    if name == best:
        others = ", ".join(f"{other} by {contest.excess(other, best):.1%}" for other in ranking[1:])
        margins = f" The others' scores were worse: {others}." if others else ""
        return name, f"it forecast the history best {contest}.{margins}"
    why = "which is within the noise, and a random walk gives an optimiser the least to trade on"
    if name != order[0]:
        why = f"but the scenarios of {order[0]} are not believable beside the history"
    return name, f"forecasting {contest}, its score was {contest.excess(name, best):.1%} worse than {best}'s, {why}."


@torch.inference_mode()
def _is_believable(process: Any, steps: int) -> bool:
    sample, noise = process._sample, StratifiedNoise(TAIL_PATHS, TAIL_PATHS, random_source(0))
    stages = process._replay(sample, np.array([len(sample.index) - 1]), TAIL_PATHS, steps, noise)
    figures = [[each.min(0), each.max(0), each.mean(0), each.std(0)] for each in map(np.asarray, stages)]
    return not doubts(Extent(*np.moveaxis(np.array(figures), 1, 0)), sample)


def _by_appearance(sample: HistorySample, fitted: Callable[[str], FittedModel]) -> tuple[str, str]:
    """The choice for a history that is too short for a backtest."""
    short = "the history is too short for a backtest of the models"
    likely = []
    if has_seasons(sample):
        yearly = ["seasonal"] if sample.schedule.period.years > DAY.years and not has_many_gaps(sample) else []
        likely += [(name, f"{short}, but it follows the seasons.") for name in (*yearly, "energy")]
    if is_rough(sample) or sample.schedule.period.timed:
        likely.append(("energy", f"{short}, and this one suits prices and flows that swing from row to row."))
    for name, reason in likely:
        with suppress(InputError):
            fitted(name)
            return name, reason
    return RANDOM_WALK, f"{short}, and this one assumes the least."
