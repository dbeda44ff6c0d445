"""`Chronos`: the pretrained forecaster Chronos-Bolt as a process.

The network reads one variable at a time and gives quantiles, not paths. `rollout.py` turns those into steps.
Here the variables are joined by a copula, and a variable with a forward rule is centred on its forward.
"""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from scipy.stats import rankdata
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.history.common.messages import listed
from torchlattice.processes.choice.appearance import is_rough
from torchlattice.processes.fitting.history_sample import LEAST_ROWS, HistorySample, checked_sample
from torchlattice.processes.fitting.statistics import correlation_of, ratio
from torchlattice.processes.market.columns import ModelColumn
from torchlattice.processes.models.fitted import MarketModel
from torchlattice.processes.noise import Noise
from torchlattice.processes.pretrained.bolt import Bolt, load_bolt
from torchlattice.processes.pretrained.regression import MEMORY
from torchlattice.processes.pretrained.rollout import Rollout
from torchlattice.processes.protocol import OWN_MEAN
from torchlattice.tensors.inputs import whole_number

# On prices and river flows it did a little better than tiny and mini, and as well as base in a quarter of the time.
PRETRAINED = "amazon/chronos-bolt-small"
CONTEXT = 512  # steps that the network reads: three weeks of hours, or ten years of weeks. Its cost grows with them
PROBES = 64  # paths put to the network for each stage and variable
LEAST_PROBES = 16  # fewer cannot tell the regression's slopes
ORIGINS = 256  # the latest one-step forecasts that are made; they tell a correlation to 0.06 or better
LEAST_CONTEXT = 8  # values before the first of them
SEVERAL_ROWS = 1.5  # in a step; with fewer, each row is a step of its own, however its date falls
_LEAST_PRICE = 1e-300  # a node may lie on its bound of zero, which has no log


class Chronos(MarketModel):
    """A model of any series, by the pretrained network Chronos-Bolt, which forecasts without being trained on it.

    Make one with `fit`, not with the constructor, and hand it to `build` as a `Process`. It needs the `chronos` extra,
    and `choose_model` never picks it. The network forecasts each variable's quantiles from 10% to 90%. The tails beyond
    those are assumed, and a Gaussian copula joins the variables. Values are in the history's units.

    Attributes:
        names: The variables' names, which are the history's columns.
        dt: The length of a step, in years.
        notes: A list of sentences that say what the network read, and what was dropped or assumed. The command prints
            them, and saves them with the lattice.
        summary: The settings, as a dict of JSON data. Its keys are "fit", "variables" and, with several variables,
            "correlation".
    """

    _skips_gaps = _gives_dates = True  # the network is told of gaps

    def __init__(
        self, *, sample: HistorySample, averaged: bool, pretrained: str | os.PathLike[str], context: int, probes: int
    ) -> None:
        columns = sample.columns
        self._adopt(sample)
        self._averages = averaged

        series = step_values(sample, context + ORIGINS)
        known = int(np.isfinite(series[-context:, 0]).sum())
        if known < LEAST_ROWS:
            raise InputError(
                f"The history is too short for Chronos: it has values for {known} of the last {context} steps of "
                f"{sample.schedule.period}, and needs {LEAST_ROWS}. Give a longer one, or use a shorter step."
            )
        self._start = series[-1].copy()
        series[:, self._logs] = np.log(series[:, self._logs])
        bolt = load_bolt(pretrained)
        if context > bolt.longest_context:
            raise InputError(f"context is {context}, but {pretrained} reads {bolt.longest_context} at most. Lower it.")
        self._rollouts = [
            Rollout(bolt, values, _scaled_bounds(column), context, probes)
            for values, column in zip(series[-context:].T, columns, strict=True)
        ]
        correlation = error_correlation(bolt, series, context)
        sizes, directions = np.linalg.eigh(correlation)
        self._root = directions * np.sqrt(sizes.clip(min=0)) @ directions.T

        name = os.fspath(pretrained)
        self.notes.append(
            f"{name} read the last {known} steps of each variable. It forecasts quantiles from {bolt.levels[0]:.0%} "
            f"to {bolt.levels[-1]:.0%}; the tails beyond them are assumed."
        )
        if ruled := [column.name for column in columns if column.rule != OWN_MEAN]:
            self.notes.append(
                f"A forward rule replaces the network's drift and reversion for {listed(ruled)}, so the later stages "
                "can be much wider than its own forecast."
            )
        settings = {"pretrained": name, "steps_read": known, "probes": probes}
        self.summary = {"fit": sample.record("Chronos-Bolt") | settings, "variables": self._variables()}
        if len(columns) > 1:
            self.summary["correlation"] = [
                {"": variable} | dict(zip(self.names, row, strict=True))
                for variable, row in zip(self.names, correlation.round(3).tolist(), strict=True)
            ]

    @classmethod
    def fit(
        cls,
        history: Any,
        columns: Mapping[str, Any] | None = None,
        *,
        step: str = "month",
        pretrained: str | os.PathLike[str] = PRETRAINED,
        average: bool | None = None,
        context: int = CONTEXT,
        probes: int = PROBES,
    ) -> "Chronos":
        """Load the network, and start it from the end of a history. No weight is changed.

        The network runs on the CPU. Its time in a build grows with the steps, the variables, `context` and `probes`,
        but not with the nodes or the samples.

        Args:
            history: A DataFrame with dates and a column for each variable, as `read_history` returns; a Series; or a
                file to read. Rows with a gap are dropped.
            columns: A description of some columns, by name, as in `{"spot": {"forward": "carry", "rate": 0.04}}`. The
                main keys are `kind` ("price", "rate" or "level"), `forward` (the rule that gives the forward price),
                and the bounds `lower` and `upper`. The guide "Forward rules and interest rates" has every key. With
                None, or for a column that is left out, the kind is guessed and the model keeps its own mean.
            step: The time between stages, which is "hour", "day", "week", "month", "quarter", "year" or a length such
                as "15min", "4h" or "10D". It must be no shorter than the history's own. On a history without weekends,
                "day" is a trading day.
            pretrained: The name of a Chronos-Bolt model on the Hugging Face hub, which is downloaded on first use, or a
                folder with its `config.json` and `model.safetensors`. No other file is read. The default is
                "amazon/chronos-bolt-small".
            average: Whether a stage's value is the average over its step, and not the value on its date. None means the
                average if the rows swing within a step or follow the seasons, and no column has a forward rule.
            context: How many of the history's last steps the network reads, from 30 to the network's limit, which is
                2,048 for Amazon's models.
            probes: How many paths the network is asked about, for each stage and variable; at least 16. A regression on
                those answers for all other paths.

        Returns:
            The model.

        Raises:
            InputError: If the `chronos` extra is not installed; if the network cannot be found, downloaded or read; if
                fewer than 30 of the last `context` steps have a value; if `average` is True and a column has a forward
                rule; or if an argument is not valid.
        """
        context = whole_number(context, "context", LEAST_ROWS)
        probes = whole_number(probes, "probes", LEAST_PROBES)
        if average is not None and not isinstance(average, bool):
            raise InputError(f"average must be true or false; got {average!r}.")
        sample = checked_sample(history, columns, step)
        ruled = [column.name for column in sample.columns if column.rule != OWN_MEAN]
        if average and ruled:
            raise InputError(
                f"The forward rule of {ruled[0]!r} holds for its value on a date, not for an average. "
                "Leave out average, or drop the rule."
            )
        averaged = not ruled and is_rough(sample) if average is None else average
        if averaged and not np.diff(sample.stages).all():
            sample = sample.of_averages()
        return cls(sample=sample, averaged=averaged, pretrained=pretrained, context=context, probes=probes)

    def regression_error(self, steps: int) -> pd.DataFrame:
        """Measure how far the regression that stands in for the network lies from the network's own forecasts.

        Args:
            steps: The number of stages to measure, from stage 1.

        Returns:
            A DataFrame with a row for each stage and a column for each variable. An entry is the mean error of a
            one-step quantile on paths that the regression has not seen, as a share of the width of the 80% band.

        Raises:
            InputError: If `steps` is not a whole number of at least 1.
        """
        stages = range(1, whole_number(steps, "steps") + 1)
        errors = [[rollout.stage(stage - 1).regression.error for rollout in self._rollouts] for stage in stages]
        return pd.DataFrame(errors, pd.Index(stages, name="stage"), self.names)

    def initial(self) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        # The hidden state is the path that the network sees: its last values (d,), and its changes (d, lags). Changes,
        # unlike earlier values, stay true when a build moves a sample to its node.
        values = torch.from_numpy(self._start.copy())
        return values, (self._scaled(values), values.new_zeros(len(values), 0))

    def step(
        self, values: Tensor, hidden: tuple[Tensor, Tensor], t: int, noise: Noise
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        own_path, changes = hidden
        ruled = [rule != OWN_MEAN for rule in self.rules]
        # Under a forward rule the network follows a path of its own, and the variable takes only its surprises.
        last = torch.where(values.new_tensor(ruled).bool(), own_path, self._scaled(values))
        uniform = torch.special.ndtr(noise.normal(len(self.names)) @ values.new_tensor(self._root))
        forwards = self.forwards(values, t)
        drawn, stepped = [], []
        for index, (rollout, logs) in enumerate(zip(self._rollouts, self._logs, strict=True)):
            path = last[:, index], changes[:, index], t
            value = rollout.step(*path, uniform[:, index])
            drawn.append(value)
            if ruled[index]:
                surprise = value - rollout.centre(*path, logs)
                stepped.append(forwards[:, index] * surprise.exp() if logs else forwards[:, index] + surprise)
            else:
                stepped.append(values[:, index] * (value - last[:, index]).exp() if logs else value)
        own_path = torch.stack(drawn, 1)
        changes = torch.cat([(own_path - last)[:, :, None], changes[:, :, : MEMORY - 1]], 2)
        return self._bounded(torch.stack(stepped, 1)), (own_path, changes)

    def _scaled(self, values: Tensor) -> Tensor:
        """As the network reads them: prices in logs, which keeps them positive."""
        return torch.where(values.new_tensor(self._logs).bool(), values.clamp_min(_LEAST_PRICE).log(), values)

    def __repr__(self) -> str:
        fit = self.summary["fit"]
        return f"Chronos(names={self.names}, pretrained={fit['pretrained']!r}, step={fit['step']!r})"


def _scaled_bounds(column: ModelColumn) -> tuple[float, float]:
    """The bounds of the path that the network sees. Under a forward rule that path is not the variable's."""
    if column.rule != OWN_MEAN:
        return -math.inf, math.inf
    if column.kind != "price":
        return column.lower, column.upper
    return math.log(max(column.lower, _LEAST_PRICE)), math.log(column.upper)


def step_values(sample: HistorySample, count: int) -> np.ndarray:
    """The values of at most `count` stages up to stage 0, (stages, d), with NaN for a gap.

    They lie whole steps before the last row. Ends of calendar months would make the last step a short one.
    """
    schedule = sample.schedule
    stages = np.arange(max(sample.stages[0], 1 - count), 1)
    if schedule.rows < SEVERAL_ROWS:
        rows = np.searchsorted(sample.stages, stages, "right") - 1
        return np.where((sample.stages[rows] == stages)[:, None], sample.values[rows], np.nan)
    table = pd.DataFrame(sample.values, sample.index)
    dates = [schedule.date(stage) for stage in stages.tolist()]
    if not schedule.period.timed:  # such dates are on the wall clock, which repeats an hour when it is put back
        table, dates = table.tz_localize(None).groupby(level=0).last(), [date.tz_localize(None) for date in dates]
    half_step = pd.Timedelta(days=365 * schedule.dt / 2).round("s")
    return table.reindex(pd.DatetimeIndex(dates), method="nearest", tolerance=half_step).to_numpy(copy=True)


def error_correlation(bolt: Bolt, series: np.ndarray, context: int) -> np.ndarray:
    """The correlation (d, d) of a Gaussian copula, from the ranks of the network's one-step errors on `series`."""
    if series.shape[1] == 1:
        return np.ones((1, 1))
    outcomes = np.flatnonzero(np.isfinite(series[:, 0]))[LEAST_CONTEXT:][-ORIGINS:]
    length = min(context, len(series))
    errors = []
    for values in series.T:
        windows = np.lib.stride_tricks.sliding_window_view(np.r_[np.full(length, np.nan), values], length)[outcomes]
        usable = np.isfinite(windows).any(1)  # the same for every variable, since gaps are whole rows
        quantiles = bolt.quantiles(windows[usable])[:, 0]
        misses = values[outcomes[usable]] - quantiles[:, np.searchsorted(bolt.levels, 0.5)]
        errors.append(ratio(misses, quantiles[:, -1] - quantiles[:, 0]))
    ranks = rankdata(errors, axis=1).T
    return correlation_of(ndtri(ranks / (len(ranks) + 1)))
