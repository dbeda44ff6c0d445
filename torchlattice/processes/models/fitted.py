"""`FittedModel`: what every model that is fitted to a history offers, beside the methods of a `Process`."""

import math
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.market.forward_rules import ForwardRules
from torchlattice.processes.noise import Noise
from torchlattice.tensors.inputs import as_bound
from torchlattice.tensors.nested import each_tensor


class FittedModel:
    """The base of the package's fitted models, on which the command, the report and `choose_model` rely.

    A subclass has a public `fit`, which starts from `checked_sample`. It passes the result to `_adopt`, adds to
    `notes`, and sets `rules` and `summary`. To take part in `choose_model`, it overrides `_of` and
    `_replay` where these do not suit it.
    """

    names: list[str]
    dt: float  # the step in years
    rules: list[str]  # each variable's forward rule
    notes: list[str]  # sentences that say what the fit dropped, guessed or capped
    summary: dict[str, Any]  # the fitted parameters, as JSON data

    _averages = False  # whether a stage's value is the average over its step, and not the value on its date
    _skips_gaps = False  # whether it takes no change across a gap in the history, which then needs no note
    _gives_dates = False  # whether `build` dates its lattices even where a step is a day or longer
    _sample: HistorySample | None = None  # None in a model that was made from parameters

    @classmethod
    def _of(cls, sample: HistorySample) -> Self:
        """Fit a history that has been checked, with the default settings."""
        return cls(sample=sample)  # type: ignore[call-arg]

    def _replay(
        self, sample: HistorySample, origins: np.ndarray, paths: int, steps: int, noise: Noise
    ) -> Iterator[Tensor]:
        """Yield the values (origins x paths, d) of stages 1 to `steps`, simulated from all the `origins` at once.

        `origins` are rows of a sample that may go on past the fit. The model follows it to each of them with the fitted
        parameters, and must not look further. This one serves a model whose `step` is the same at every date.
        """
        state = torch.from_numpy(sample.values[origins]), self._hidden_at(sample, origins)
        values, hidden = each_tensor(lambda part: part.repeat_interleave(paths, 0), state)
        for t in range(steps):
            values, hidden = self.step(values, hidden, t, noise)  # type: ignore[attr-defined]
            yield values

    def _hidden_at(self, sample: HistorySample, origins: np.ndarray) -> Tensor | None:
        """The hidden state at each of those `origins`."""
        return None

    def dates(self, steps: int) -> list[str]:
        """Return the date of each stage of a lattice that is built from this model.

        Stage 0 has the date of the history's last row, except that `Energy` dates a stage of under a day by its
        beginning. `build` gives the lattice these dates if a step is under a day, or if the model is an `Energy`, a
        `Schwartz` or a `Chronos`, or came from `choose_model`. Otherwise
        `dataclasses.replace(lattice, dates=model.dates(lattice.steps))` adds them.

        Args:
            steps: The number of steps after stage 0.

        Returns:
            A list of `steps + 1` dates in ISO form, such as "2025-01-31". If a step is under a day they have times,
            with the offset from UTC if the history has a time zone.

        Raises:
            InputError: If the model was made from parameters and not by `fit`, or if `steps` is not a whole number of
                at least 0.
        """
        if self._sample is None:
            raise InputError(f"Only a model from {type(self).__name__}.fit has dates.")
        return self._schedule.dates(steps)

    def _adopt(self, sample: HistorySample) -> None:
        """Take the variables, the bounds, the calendar and the notes of the history."""
        self._sample, self._schedule = sample, sample.schedule
        self.names, self.dt = sample.names, sample.schedule.dt
        self.lower = [column.lower for column in sample.columns]
        self.upper = [column.upper for column in sample.columns]
        self.notes = [note for note in sample.notes if not (self._skips_gaps and "long gap" in note)]

    def _chosen(self, note: str, scores: list[dict[str, Any]], averaged: bool) -> Self:
        """Record why `choose_model` took this model, and whether it gave it the steps' averages for rows."""
        self.notes = [note, *self.notes]
        self.summary = self.summary | {"choice": scores}
        self._averages |= averaged
        self._gives_dates = True
        return self

    def _bounded(self, values: Tensor) -> Tensor:
        lower = as_bound(self.lower, "lower", len(self.names), -math.inf, values.device)
        upper = as_bound(self.upper, "upper", len(self.names), math.inf, values.device)
        return values.clamp(lower.to(values.dtype), upper.to(values.dtype))


class MarketModel(FittedModel):
    """A fitted model that takes its columns' forward rules, and moves its prices in logs."""

    def _adopt(self, sample: HistorySample) -> None:
        super()._adopt(sample)
        self.rules = [column.rule for column in sample.columns]
        self._logs = np.array([column.kind == "price" for column in sample.columns])
        self._market = ForwardRules(sample.columns, self.dt)
        self._market.bonds.require_priced(torch.from_numpy(sample.values.copy()), "in its history")

    def forwards(self, values: Tensor, t: int) -> Tensor:
        # A column whose rule is `mean` has no forward, and is returned as it is. Under `forward: bond`, a rate's mean
        # lies above its forward, by the convexity of its bond.
        return self._market.forwards(values, t, values)

    def _variables(self) -> list[dict[str, str]]:
        """The table of the variables in `summary`."""
        return [
            {"name": name, "modelled_in": "logs" if logs else "levels", "forward": rule}
            for name, logs, rule in zip(self.names, self._logs, self.rules, strict=True)
        ]
