"""`Seasonal`: a periodic autoregression, for inflows, demand and other series that follow the seasons.

Each season, such as a month of the year, has its own mean, variance and dependence on the season before.
"""

import calendar
import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.fitting.history_sample import HistorySample, checked_sample
from torchlattice.processes.fitting.statistics import correlation_of, exact_mean, ratio, shocks_of
from torchlattice.processes.market.schedule import DAY, WEEK, StageSchedule
from torchlattice.processes.models.ar1 import Ar1Step
from torchlattice.processes.models.fitted import FittedModel
from torchlattice.processes.models.parameters import triangular_root
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import OWN_MEAN

LEAST_CYCLES = 3  # times that each season must occur, to estimate its variance and its link to the one before
MOST_PERSISTENCE = 0.99  # below 1, so that a gap from the season's mean fades
POOLING = 5  # a season's correlation is drawn to the year's, as if that were seen in this many more years


class Seasonal(FittedModel):
    """A model of inflows, demand and other series that follow the seasons.

    Make one with `fit`, not with the constructor, and hand it to `build` as a `Process`. It is a periodic
    autoregression of order one: each season has the history's mean and standard deviation, and its own dependence on
    the season before. There is no trend. A variable that was never negative gets lognormal shocks and stays so, and
    others get normal shocks. A stage's value is the average over its step, in the history's units.

    Attributes:
        names: The variables' names, which are the history's columns.
        dt: The length of a step, in years.
        notes: A list of sentences that say what the fit dropped, guessed or capped. The command prints them, and saves
            them with the lattice.
        summary: The fitted parameters, as a dict of JSON data. Its keys are "fit", "means", "standard deviations" and
            "persistence". The last three have a row for each season.
    """

    _averages = _skips_gaps = True

    def __init__(self, *, sample: HistorySample) -> None:
        sample.refuse_rules("seasonal")
        self._adopt(sample)
        self.rules = [OWN_MEAN] * len(sample.columns)
        self._positive = positive = (np.array(self.lower) >= 0) & (sample.values.min(0) >= 0)
        labels = _labels(self._schedule)
        stages, firsts = np.unique(sample.stages, return_index=True)
        seasons, values = _seasons(sample.index[firsts], self._schedule), sample.averages[stages - stages[0]]
        if len(values) < len(sample.values):
            self.notes.append(sample.averaging_note())
        follows = np.flatnonzero(np.diff(stages) == 1) + 1  # rows whose predecessor is in the history
        pairs = np.bincount(seasons[follows], minlength=len(labels))
        if pairs.min() < LEAST_CYCLES - 1 or np.bincount(seasons).min() < LEAST_CYCLES:
            raise InputError(
                f"The history is too short for a seasonal model, which needs each season {LEAST_CYCLES} times: "
                f"{labels[np.bincount(seasons, minlength=len(labels)).argmin()]} is too rare. Give a longer history, "
                "or use MeanReverting (model=mean_reverting)."
            )
        self._start = values[-1]
        self._means = np.stack([exact_mean(values[seasons == season]) for season in range(len(labels))])
        units = np.where(positive, self._means, 1.0)
        gaps = ratio(values - self._means[seasons], units[seasons])
        spreads = np.stack([gaps[seasons == season].std(0, ddof=1) for season in range(len(labels))])
        before = np.roll(spreads, 1, axis=0)
        standard = ratio(gaps, spreads[seasons])

        correlations = _lag_correlations(standard[follows - 1], standard[follows], seasons[follows], pairs)
        # Above 1, a dry month would give the next a negative mean.
        self._persistence = np.minimum(
            correlations * ratio(spreads, before), np.where(positive, MOST_PERSISTENCE, np.inf)
        )
        carried = (self._persistence * before) ** 2
        logs = np.log((1 + spreads**2) / (1 + carried))
        self._deviations = np.sqrt(np.where(positive, logs, spreads**2 - carried).clip(min=0))
        now = seasons[follows]
        expected = self._means[now] + units[now] * self._persistence[now] * gaps[follows - 1]
        shocks = shocks_of(values[follows], expected, positive)
        self._root = triangular_root(torch.from_numpy(correlation_of(ratio(shocks, self._deviations[now]))))
        self.summary = {"fit": sample.record("seasonal")} | {
            title: [
                {"season": label} | dict(zip(self.names, row, strict=True))
                for label, row in zip(labels, table.tolist(), strict=True)
            ]
            for title, table in (
                ("means", self._means),
                ("standard deviations", spreads * units),
                ("persistence", self._persistence),
            )
        }

    @classmethod
    def fit(cls, history: Any, columns: Mapping[str, Any] | None = None, *, step: str = "month") -> "Seasonal":
        """Fit the model to a history, and start it from the last step.

        Args:
            history: A DataFrame with dates and a column for each variable, as `read_history` returns; a Series; or a
                file to read. Rows with a gap are dropped. Finer rows are averaged over each step.
            columns: A description of some columns, by name, with the keys `kind`, `lower` and `upper`. The kind "level"
                gives a column normal shocks, unless its `lower` is 0 or more. With None, or for a column that is left
                out, the kind is guessed. The guide "Forward rules and interest rates" has every key.
            step: The time between stages, which is also the length of a season. It is "week", "month", "2M", "quarter",
                "4M" or "6M" for the seasons of a year, or "day" for the days of the week. It must be no shorter than
                the history's own.

        Returns:
            The fitted model.

        Raises:
            InputError: If a season occurs fewer than 3 times in the history; if a column has a forward rule; or if an
                argument is not valid.
        """
        return cls(sample=checked_sample(history, columns, step, least=2 * LEAST_CYCLES))

    def initial(self) -> tuple[Tensor, None]:
        return torch.from_numpy(self._start.copy()), None

    def step(self, values: Tensor, hidden: None, t: int, noise: Noise) -> tuple[Tensor, None]:
        return self._bounded(self._law(values, *self._seasons_from(t)).step(values, noise)), None

    def forwards(self, values: Tensor, t: int) -> Tensor:
        # No market sets these: they are the model's own conditional means.
        return self._law(values, *self._seasons_from(t)).mean(values)

    def _replay(
        self, sample: HistorySample, origins: np.ndarray, paths: int, steps: int, noise: Noise
    ) -> Iterator[Tensor]:
        stages = sample.stages[origins] + np.arange(steps + 1)[:, None]
        seasons = _seasons(sample.schedule.beginnings(stages.ravel()), self._schedule).reshape(stages.shape)
        values = torch.from_numpy(sample.averages[stages[0] - sample.stages[0]]).repeat_interleave(paths, 0)
        for now, ahead in itertools.pairwise(seasons):
            values = self._bounded(self._law(values, now.repeat(paths), ahead.repeat(paths)).step(values, noise))
            yield values

    def _seasons_from(self, t: int) -> np.ndarray:
        return _seasons(self._schedule.beginnings(np.array([t, t + 1])), self._schedule)

    def _law(self, values: Tensor, now: np.ndarray, ahead: np.ndarray) -> Ar1Step:
        """From the season `now` to that `ahead`: one for all rows of `values`, or one for each."""
        parts = self._means[now], self._means[ahead], self._persistence[ahead], self._deviations[ahead]
        level, next_level, persistence, deviation, positive = map(values.new_tensor, (*parts, self._positive))
        return Ar1Step(level, next_level, persistence, deviation, self._root.to(values), positive.bool())

    def __repr__(self) -> str:
        return f"Seasonal(names={self.names}, step='{self._schedule.period}')"


def _labels(schedule: StageSchedule) -> list[str]:
    period = schedule.period
    if period == DAY:
        return list(calendar.day_name)[: 5 if schedule.business_days else 7]
    if period == WEEK:
        return [f"week {week}" for week in range(1, 53)]
    if period.unit != "M" or period.length not in (1, 2, 3, 4, 6):
        raise InputError(f"A seasonal model's step must be day, week, month, 2M, quarter, 4M or 6M; got {period}.")
    return list(calendar.month_name)[1 :: period.length]


def _seasons(dates: pd.DatetimeIndex, schedule: StageSchedule) -> np.ndarray:
    """The season that each date falls in."""
    count = len(_labels(schedule))
    if schedule.period == WEEK:
        return np.minimum(dates.isocalendar().week.to_numpy(np.int64), count) - 1
    if schedule.period == DAY:
        return np.minimum(dates.day_of_week.to_numpy(), count - 1)
    return (dates.month.to_numpy() - 1) // schedule.period.length


def _lag_correlations(before: np.ndarray, after: np.ndarray, seasons: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """Each season's correlation with the one before it, (seasons, d)."""

    def correlation(rows: np.ndarray | slice) -> np.ndarray:
        sizes = np.linalg.norm(before[rows], axis=0) * np.linalg.norm(after[rows], axis=0)
        return ratio((before[rows] * after[rows]).sum(0), sizes)

    own = np.stack([correlation(seasons == season) for season in range(len(pairs))])
    weight = pairs[:, None]
    return ((weight * own + POOLING * correlation(slice(None))) / (weight + POOLING)).clip(0, MOST_PERSISTENCE)
