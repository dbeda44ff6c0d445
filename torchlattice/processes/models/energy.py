"""`Energy`: the model for power and gas prices, and for loads and river flows, fitted to their history.

`fitting/decomposition.py` takes each variable apart into shapes, factors and spikes, and `energy_step.py` simulates
those. This file ties the variables together, and centres them on a forward curve where there is one.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.history.common.messages import counted, day
from torchlattice.processes.fitting.calendar import calendar_of, checked_country
from torchlattice.processes.fitting.decomposition import Decomposition, FilteredState, decompose
from torchlattice.processes.fitting.factors import variogram_lags
from torchlattice.processes.fitting.history_sample import HistorySample, checked_sample
from torchlattice.processes.fitting.scales import scale_name
from torchlattice.processes.fitting.shapes import LEAST_YEARS
from torchlattice.processes.fitting.statistics import correlation_of
from torchlattice.processes.market.forward_curve import FUTURES, ForwardQuotes, read_curves
from torchlattice.processes.models.energy_step import MOST_FACTORS, EnergySimulator, Outlook, at_stage, outlook
from torchlattice.processes.models.fitted import FittedModel
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import OWN_MEAN

LEAST_STEPS = 6  # with fewer, not even a variance can be told
LEAST_PAIRS = 3  # of stages that follow one another
FIRST_OUTLOOK = 16  # stages; it doubles whenever a lattice looks further
SHARED_SPIKES = 0.5  # two variables spike together if they did so in this share of the rarer one's spikes


class Energy(FittedModel):
    """A model of power and gas prices, loads and river flows, with their regular shapes and their spikes.

    Make one with `fit`, not with the constructor, and hand it to `build` as a `Process`. Each variable has daily,
    weekly and yearly shapes, factors that revert at different speeds, and spikes that fade quickly. A stage's value is
    the average over its step, in the history's units. It may be negative, unless the history never was.

    Attributes:
        names: The variables' names, which are the history's columns.
        dt: The length of a step, in years.
        notes: A list of sentences that say what the fit dropped, guessed or capped. The command prints them, and saves
            them with the lattice.
        summary: The fitted parameters, as a dict of JSON data. Its keys are "fit", "variables" (the sizes of the
            shapes, and the spikes) and "factors".
    """

    _averages = _skips_gaps = _gives_dates = True
    _sample: HistorySample

    def __init__(self, *, sample: HistorySample, curve: Any = None, country: str | None = None) -> None:
        known = np.isfinite(sample.averages[:, 0])
        if known.sum() < LEAST_STEPS or (known[1:] & known[:-1]).sum() < LEAST_PAIRS:
            raise InputError(
                f"The history is too short: it covers {counted(int(known.sum()), 'step')} of {sample.schedule.period}, "
                f"and the energy model needs {LEAST_STEPS} in a row. Give a longer one, or shorten the step."
            )
        self._adopt(sample)
        self._country, schedule = country, sample.schedule
        if schedule.period.timed:  # a stage is dated by the beginning of its delivery
            self._schedule = replace(schedule, start=schedule.beginnings(np.zeros(1, int))[0])
        self._positive = np.array(self.lower) >= 0

        calendar = calendar_of(self._schedule, 1 - len(known), 0, country)
        series = sample.averages.T
        self._parts = [decompose(*each, calendar) for each in zip(series, sample.columns, strict=True)]
        states = [part.states(values, calendar) for part, values in zip(self._parts, series, strict=True)]
        self._today = [FilteredState(*(array[-1:] for array in state)) for state in states]
        self._simulator = EnergySimulator(
            self._parts, _correlation(self._parts), _spike_leaders(self._parts), self._positive
        )
        self.notes += _notes(sample, self._parts, country)
        self.summary = _summary(sample, self._parts, self._today)

        quotes = read_curves(curve, self.names, schedule, self.notes)
        self.rules = [FUTURES if index in quotes else OWN_MEAN for index in range(len(self.names))]
        self._curves: dict[int, np.ndarray] = {}
        self._outlooks = self._own_outlooks(FIRST_OUTLOOK)
        for index, quoted in quotes.items():
            self._follow(index, quoted)

    @classmethod
    def fit(
        cls,
        history: Any,
        columns: Mapping[str, Any] | None = None,
        *,
        step: str = "month",
        curve: Any = None,
        country: str | None = None,
    ) -> "Energy":
        """Fit the model to a history, and start it from the last step, even if that step is unfinished.

        Without `curve`, a lattice's means are a forecast from the history. With it, they are the market's prices.

        Args:
            history: A DataFrame with dates and a column for each variable, as `read_history` returns; a Series; or a
                file to read. Rows with a gap are dropped. Finer rows are averaged over each step.
            columns: A description of some columns, by name, with the keys `kind`, `lower` and `upper`.
                `{"power": {"kind": "level"}}` allows negative prices, and the kind "price" forces logs. With None, or
                for a column that is left out, the kind is guessed. The guide "Forward rules and interest rates" has
                every key.
            step: The time between stages, which is "hour", "day", "week", "month", "quarter", "year" or a length such
                as "15min", "4h" or "10D". It must be no shorter than the history's own. On a history without weekends,
                "day" is a trading day. For steps under a day, the history must run round the clock.
            curve: Quoted forward prices, in the history's units. Give a mapping or a Series of prices by the beginning
                of delivery, as in `{"2025-W13": 91.0, "2025-04": 84.5, "2025-05": 70.2}`; a file that `read_history`
                reads; or a list of the means of stages 1, 2 and so on. With several variables, give a DataFrame or a
                mapping by name. A quote holds until the next one begins, and the model's shapes are kept within it,
                moved so that their average is the quote. The last lasts for the period that it names, or else as long
                as the one before. A delivery that has begun counts from stage 1. Times with no zone are read on the
                history's clock. Before the first quote, or with None, the means are the model's own. `build` refuses a
                lattice that goes past the last quote.
            country: The country whose public holidays count as Sundays, in the history and ahead. It is a code of the
                `holidays` package, such as "DE", "GB" or "AU-NSW". With None, holidays are ordinary days.

        Returns:
            The fitted model.

        Raises:
            InputError: If the history covers fewer than 6 steps; if a column has a forward rule; if the curve ends
                before stage 1 is over, or leaves a column's bounds; if the country is unknown; or if an argument is not
                valid.
        """
        sample = checked_sample(history, columns, step, least=LEAST_STEPS)
        sample.refuse_rules("energy")
        return cls(sample=sample, curve=curve, country=checked_country(country))

    def initial(self) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        start = torch.from_numpy(self._sample.averages[-1].clip(self.lower, self.upper))
        spike = torch.from_numpy(np.concatenate([state.spike for state in self._today]))
        return start, (spike.new_zeros(len(spike), MOST_FACTORS), spike)

    def stage_means(self, t: int) -> Tensor:
        # A variable that has no forward curve gets NaN.
        self._reach(t)
        means = [self._curves[index][t - 1] if index in self._curves else np.nan for index in range(len(self.names))]
        return torch.from_numpy(np.array(means))

    def step(
        self, values: Tensor, hidden: tuple[Tensor, Tensor], t: int, noise: Noise
    ) -> tuple[Tensor, tuple[Tensor, Tensor]]:
        self._reach(t + 1)
        factors, spike = (part[None] for part in hidden)
        if t:
            factors, spike = self._simulator.agreeing(values[None], factors, spike, at_stage(self._outlooks, t))
        stepped, factors, spike = self._simulator.step(factors, spike, at_stage(self._outlooks, t + 1), noise)
        return self._bounded(stepped)[0], (factors[0], spike[0])

    def _replay(
        self, sample: HistorySample, origins: np.ndarray, paths: int, steps: int, noise: Noise
    ) -> Iterator[Tensor]:
        first = int(sample.stages[0])
        calendar = calendar_of(sample.schedule, first, steps, self._country)
        rows = sample.stages[origins] - first
        ahead, past = calendar.at(rows[:, None] + np.arange(steps + 1)), calendar.at(slice(rows[-1] + 1))
        outlooks = [
            outlook(part, FilteredState(*(array[rows] for array in part.states(values[: rows[-1] + 1], past))), ahead)
            for part, values in zip(self._parts, sample.averages.T, strict=True)
        ]
        spike = torch.from_numpy(at_stage(outlooks, 0).spike_mean).expand(-1, paths, -1)
        factors = spike.new_zeros(*spike.shape, MOST_FACTORS)
        for t in range(1, steps + 1):
            stepped, factors, spike = self._simulator.step(factors, spike, at_stage(outlooks, t), noise)
            yield self._bounded(stepped).flatten(0, 1)

    def _own_outlooks(self, steps: int) -> list[Outlook]:
        calendar = calendar_of(self._schedule, 0, steps, self._country).at(np.arange(steps + 1)[None])
        return [outlook(part, today, calendar) for part, today in zip(self._parts, self._today, strict=True)]

    def _follow(self, index: int, quotes: ForwardQuotes) -> None:
        """Centre a variable on its forward curve."""
        part, positive = self._parts[index], bool(self._positive[index])
        own = self._own_outlooks(quotes.last_stage(self._schedule) + 1)[index]
        means = quotes.stage_means(self._schedule, own.means(part)[0, 1:], positive)
        if len(outside := np.flatnonzero((means <= self.lower[index]) | (means >= self.upper[index]))):
            raise InputError(
                f"The curve of {self.names[index]!r} is {means[outside[0]]:g} at stage {outside[0] + 1}, which is not "
                f"between its bounds, {self.lower[index]:g} and {self.upper[index]:g}. Widen them; to allow negative "
                "prices, give the column kind: level."
            )
        self._curves[index] = means
        self._outlooks[index] = own.with_means(part, means, positive)

    def _reach(self, t: int) -> None:
        """Extend the outlooks to stage `t`."""
        for index, means in self._curves.items():
            if t > len(means):
                raise InputError(
                    f"The curve of {self.names[index]!r} ends at stage {len(means)}, "
                    f"{day(self._schedule.date(len(means)))}. Extend it, or use at most {len(means)} steps."
                )
        if any(t >= each.centre.shape[1] for each in self._outlooks):
            longer = enumerate(self._own_outlooks(2 * t))
            self._outlooks = [self._outlooks[index] if index in self._curves else own for index, own in longer]

    def __repr__(self) -> str:
        return f"Energy(names={self.names}, step='{self._schedule.period}')"


def _correlation(parts: list[Decomposition]) -> np.ndarray:
    """Of changes over a middling lag. Neighbouring markets part for hours, and yet move together over weeks."""
    gaps = pd.DataFrame(np.array([part.everyday_gaps for part in parts]).T).ffill().to_numpy()
    lag = int(np.median(variogram_lags(len(gaps))))
    return correlation_of(gaps[lag:] - gaps[:-lag])


def _spike_leaders(parts: list[Decomposition]) -> np.ndarray:
    """For each variable, the first of those that it spikes together with."""
    spiked = np.array([part.spikes.seen for part in parts], float)
    both, counts = spiked @ spiked.T, spiked.sum(1)
    together = (both > SHARED_SPIKES * np.minimum.outer(counts, counts)) | np.eye(len(parts), dtype=bool)
    leaders = together.argmax(1)
    for index, leader in enumerate(leaders):
        leaders[index] = leaders[leader]
    return leaders


def _notes(sample: HistorySample, parts: list[Decomposition], country: str | None) -> list[str]:
    period = sample.schedule.period
    notes = []
    if not np.diff(sample.stages).all():
        notes.append(sample.averaging_note())
    if not any(len(part.shape.yearly) for part in parts) and sample.schedule.dt < 1 / 2:
        notes.append(f"A yearly shape needs {LEAST_YEARS} years of history, so there is none. A curve can give one.")
    if country is None and any(part.shape.weekly.any() for part in parts):
        notes.append("Holidays are taken as ordinary days. To count them as Sundays, set `country` (model.country).")
    elif country is not None and not any(part.shape.weekly.any() for part in parts):
        notes.append(f"At steps of {period} the history has no weekly shape, so holidays change nothing.")
    return notes


def _summary(sample: HistorySample, parts: list[Decomposition], today: list[FilteredState]) -> dict[str, Any]:
    days_a_step = 365 * sample.schedule.dt

    def half_life(persistence: float) -> float:
        return days_a_step * math.log(0.5) / math.log(persistence) if persistence > 0 else 0.0

    variables, factors = [], []
    for name, part, state, values in zip(sample.names, parts, today, sample.averages.T, strict=True):
        # Sizes on the model's scale mean little to a reader, so they are given as moves from the median price.
        unit = math.hypot(part.bend, float(np.nanmedian(values)))
        variables.append(
            {"name": name, "modelled_in": scale_name(part.bend, values)}
            | {f"{kind}_shape": unit * size for kind, size in part.shape.sizes().items()}
            | {"spikes_a_year": part.spikes.a_year, "spike_half_life_days": half_life(part.spikes.persistence)}
            | {"volatility_today": math.sqrt(state.unrest[0])}
        )
        speeds = {1: ["only"], 2: ["fast", "slow"], 3: ["fast", "middle", "slow"]}[len(part.factors.shares)]
        rows = zip(speeds, part.factors.persistence, part.factors.variances, state.factors[0].tolist(), strict=True)
        factors += [
            {"name": name, "factor": speed, "half_life_days": half_life(kept)}
            | {"standard_deviation": unit * math.sqrt(variance), "today": unit * level}
            for speed, kept, variance, level in rows
        ]
    return {"fit": sample.record("energy"), "variables": variables, "factors": factors}
