"""`ArimaGarch`: the model for exchange rates, shares and interest rates, fitted to their history.

The changes of the variables are split into principal components. Each component has an ARIMA model for its mean and a
GARCH model for its variance, from `fitting/`. A step of the lattice simulates every row of history that it spans, with
`arima_garch_step.py`, and is centred on the market's forwards where a column has a rule for them.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.history.common.messages import day, listed
from torchlattice.processes.fitting.arima import Arima, fit_arima
from torchlattice.processes.fitting.garch import ORDERS, Garch, fit_garch, most_persistence, variance_path
from torchlattice.processes.fitting.history_sample import LEAST_ROWS, HistorySample, checked_sample
from torchlattice.processes.fitting.principal_components import Components, principal_components
from torchlattice.processes.models.arima_garch_step import ComponentSimulator, floors_of
from torchlattice.processes.models.fitted import MarketModel
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import OWN_MEAN
from torchlattice.tensors.inputs import whole_number

MOST_SUBSTEPS = 400  # rows simulated for one step: a year of daily data fits, and finer data is thinned
MOST_ORDER = 30  # lags of each kind; every lag adds to the hidden state that each sample carries
ROWS_PER_LAG = 5  # of history that each lag asks for, on top of LEAST_ROWS
DOMINANT_SHARE = 0.5  # of a column's variance; one change that makes more is likely a fault in the data


class ArimaGarch(MarketModel):
    """A model of exchange rates, shares and interest rates, whose volatility comes in calm and rough spells.

    Make one with `fit`, not with the constructor, and hand it to `build` as a `Process`. The history's changes (in logs
    for prices, in levels otherwise) are split into principal components. Each is an ARIMA process with GARCH variance
    and Student's t shocks. Where a column has a forward rule, the forward replaces the model's drift. A stage's value
    is the value on its date, in the history's units.

    Attributes:
        names: The variables' names, which are the history's columns.
        dt: The length of a step, in years.
        notes: A list of sentences that say what the fit dropped, guessed or capped. The command prints them, and saves
            them with the lattice.
        summary: The fitted parameters, as a dict of JSON data. Its keys are "fit", "variables" and "components".
    """

    def __init__(
        self,
        *,
        sample: HistorySample,
        components: int | None = None,
        lags: tuple[int, ...] = (),
        volatility: tuple[int, ...] = (),
        criterion: str = "bic",
        drift: bool = True,
    ) -> None:
        whole, sample = sample, _thinned(sample)
        changes = _changes(sample)
        sizes = np.where([column.kind == "price" for column in sample.columns], 1.0, np.abs(sample.values).max(0))
        parts = principal_components(changes, sizes, components)
        penalty = math.log(len(changes)) if criterion == "bic" else 2.0
        most = most_persistence(sample.schedule.frequency.per_year)
        means = [fit_arima(series, lags, penalty, most) for series in parts.scores.T]
        means = [arima if drift or not arima.differences else replace(arima, mean=0.0) for arima in means]
        residuals = [arima.residuals / (math.sqrt(np.mean(arima.residuals**2)) or 1.0) for arima in means]
        variances = [fit_garch(series, volatility, penalty, most) for series in residuals]
        self._adopt(sample)
        self._sample = whole
        self.notes += _notes(sample, parts, means, variances)
        table = _components(parts, means, variances)
        self.summary = {"fit": sample.record("ARIMA-GARCH"), "variables": self._variables(), "components": table}
        self._start = sample.values[-1].copy()
        self._parts, self._means, self._variances = parts, means, variances
        self._simulator = ComponentSimulator(parts.scores, means, variances, self._schedule.rows)
        deviations = np.linalg.norm(parts.loadings, axis=0) * math.sqrt(self._schedule.rows)
        self._floors = list(floors_of(sample, self._market.curves.values(), deviations))

    @classmethod
    def fit(
        cls,
        history: Any,
        columns: Mapping[str, Any] | None = None,
        *,
        step: str = "month",
        components: int | None = None,
        order: Sequence[int] | None = None,
        garch: Sequence[int] | None = None,
        criterion: str = "bic",
    ) -> "ArimaGarch":
        """Fit the model to a history, and start it from the last row.

        Estimates that would give absurd scenarios, such as a variance that never reverts, are capped. The model's
        `notes` name each one.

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
            components: How many principal components to keep. None keeps all. A constant or duplicate column adds none.
            order: The ARIMA order `(p, d, q)` of every component, with `d` up to 2, and `p` and `q` up to 30. With
                None, `d` is 0 if a Dickey-Fuller test rejects a unit root at 0.1%, and otherwise 1; `criterion` then
                picks `p` and `q`, up to 2.
            garch: The GARCH order of every component, which is `(1, 1)`, `(1, 0)` or `(0, 0)`. With None, `criterion`
                picks it.
            criterion: "bic" or "aic", the information criterion that picks the orders. It also decides whether a
                component has a drift.

        Returns:
            The fitted model.

        Raises:
            InputError: If the history has fewer than 30 complete rows, plus 5 for each lag in `order`; if a column's
                description does not suit its values; or if an argument is not valid.

        Example:
            >>> import numpy as np
            >>> import pandas as pd
            >>> import torchlattice as tl
            >>> walk = np.random.default_rng(0).normal(0, 0.01, 250).cumsum()
            >>> history = pd.DataFrame({"share": 100 * np.exp(walk)}, pd.bdate_range(end="2024-12-31", periods=250))
            >>> model = tl.ArimaGarch.fit(history, {"share": {"forward": "carry", "rate": 0.04}}, step="month")
            >>> model.dates(2)
            ['2024-12-31', '2025-01-31', '2025-02-28']
        """
        lags, volatility = _whole_numbers(order, "order"), _whole_numbers(garch, "garch")
        if order is not None and (len(lags) != 3 or lags[1] > 2 or max(lags) > MOST_ORDER):
            raise InputError(
                f"order must be [p, d, q], with d at most 2 and p and q at most {MOST_ORDER}; got {order!r}."
            )
        if garch is not None and volatility not in ORDERS:
            raise InputError(f"garch must be [1, 1], [1, 0] or [0, 0]; got {garch!r}.")
        if criterion not in ("bic", "aic"):
            raise InputError(f"criterion must be bic or aic; got {criterion!r}.")
        least = LEAST_ROWS + (ROWS_PER_LAG * (lags[0] + lags[2]) if lags else 0)
        sample = checked_sample(history, columns, step, least)
        return cls(sample=sample, components=components, lags=lags, volatility=volatility, criterion=criterion)

    def initial(self) -> tuple[Tensor, Tensor]:
        return torch.from_numpy(self._start.copy()), self._simulator.start.clone()

    def step(self, values: Tensor, hidden: Tensor, t: int, noise: Noise) -> tuple[Tensor, Tensor]:
        # The samples go on the last axis, since torch is slow along a short one.
        values, hidden = values.T.contiguous(), hidden.permute(1, 2, 0).contiguous()
        loadings = values.new_tensor(self._parts.loadings.T)
        expected, memory = self._simulator.expected(self._levels(values), hidden)
        drift = loadings @ expected + values.new_tensor(self._parts.drift[:, None] * self._schedule.rows)
        # A market rule replaces the model's drift, so that paths and lattice follow the same forwards.
        centre = self._market.forwards(values.T, t, self._moved(values, drift).T).T.contiguous()
        change = torch.zeros_like(centre)

        def add(innovation: Tensor) -> None:
            """Take one substep, whose shock fades near the floors."""
            nonlocal change
            shock, shares = loadings @ innovation, torch.ones_like(centre)
            for floor in self._floors:
                shares[floor.variables] *= floor.share(centre + change, shock)
            change = change + shock * shares

        shocks = self._simulator.shocks(hidden, noise, add if self._floors else None)
        change = change if self._floors else loadings @ shocks.change
        convex = values.new_tensor(self._logs & [rule != OWN_MEAN for rule in self.rules])[:, None]
        stepped = self._moved(centre, change - (convex * loadings**2 / 2) @ shocks.change_variance)
        stepped = self._bounded(stepped.T).T
        hidden = torch.cat([shocks.variance[:, None], self._levels(stepped)[:, None], memory + shocks.memory], 1)
        return stepped.T.contiguous(), hidden.permute(2, 0, 1)

    def _hidden_at(self, sample: HistorySample, origins: np.ndarray) -> Tensor:
        fitted = _thinned(sample)
        rows = fitted.index.searchsorted(sample.index[origins], "right") - 1
        levels = self._levels(torch.from_numpy(fitted.values[: rows[-1] + 1].T.copy())).numpy()
        hidden = self._simulator.start.expand(len(origins), -1, -1).clone()
        hidden[:, :, 1] = self._levels(torch.from_numpy(sample.values[origins].T)).T
        for index, (arima, garch) in enumerate(zip(self._means, self._variances, strict=True)):
            shocks, memory = arima.follow(levels[index], rows)
            size = math.sqrt(np.mean(arima.residuals**2)) or 1.0
            hidden[:, index, 0] = torch.from_numpy(variance_path(shocks / size, garch.alpha, garch.beta)[rows])
            hidden[:, index, 2 : 2 + memory.shape[1]] = torch.from_numpy(memory)
        return hidden

    def _levels(self, values: Tensor) -> Tensor:
        """The components (c, N) of `values` (d, N), counted from today."""
        changes = [
            (row / start).clamp(min=1e-300).log() if in_logs else row - start
            for row, start, in_logs in zip(values, self._start.tolist(), self._logs, strict=True)
        ]
        return values.new_tensor(self._parts.weights.T) @ torch.stack(changes)

    def _moved(self, values: Tensor, changes: Tensor) -> Tensor:
        """`values` (d, N) after `changes`, which for a price are in its log."""
        rows = zip(values, changes, self._logs, strict=True)
        return torch.stack([row * change.exp() if in_logs else row + change for row, change, in_logs in rows])

    def __repr__(self) -> str:
        return f"ArimaGarch(names={self.names}, components={len(self._parts.shares)}, step='{self._schedule.period}')"


def _whole_numbers(value: Any, name: str) -> tuple[int, ...]:
    if isinstance(value, str) or not isinstance(value, Sequence | np.ndarray):
        return ()
    return tuple(whole_number(item, f"Each entry of {name}", 0) for item in value)


def _thinned(sample: HistorySample) -> HistorySample:
    """Keep every few rows of an intraday history, since each row is simulated."""
    schedule = sample.schedule
    stride = math.ceil(schedule.rows / MOST_SUBSTEPS)
    if stride == 1:
        return sample
    kept = slice((len(sample.index) - 1) % stride, None, stride)
    if len(sample.index[kept]) < LEAST_ROWS:
        raise InputError(f"The history is too short for a step of {schedule.period}. Give more, or shorten the step.")
    schedule = replace(schedule, frequency=schedule.frequency._replace(per_year=schedule.frequency.per_year / stride))
    notes = [*sample.notes, f"A step spans {sample.schedule.rows:.0f} rows, so one row in {stride} was fitted."]
    return HistorySample(sample.values[kept], sample.index[kept], sample.columns, schedule, notes)


def _changes(sample: HistorySample) -> np.ndarray:
    changes = np.diff(sample.values, axis=0)
    logs = [column.kind == "price" for column in sample.columns]
    changes[:, logs] = np.log(sample.values[1:, logs] / sample.values[:-1, logs])
    return changes


def _notes(sample: HistorySample, parts: Components, means: list[Arima], variances: list[Garch]) -> list[str]:
    notes = []
    guesses = [
        f"{scale} of {listed(names)}"
        for kind, scale in (("price", "logs"), ("level", "levels"))
        if (names := [column.name for column in sample.columns if column.guessed and column.kind == kind])
    ]
    if guesses:
        notes.append(f"With no kind given, the model takes {' and '.join(guesses)}. Give an interest rate kind: rate.")
    for name, squares in zip(sample.names, _changes(sample).T ** 2, strict=True):
        if squares.max() > DOMINANT_SHARE * squares.sum():
            notes.append(
                f"One change, on {day(sample.index[squares.argmax() + 1])}, makes {squares.max() / squares.sum():.0%} "
                f"of the variance of {name!r}. If it is a slip, a split or a new unit, correct the history."
            )
    if len(parts.shares) < parts.rank:
        notes.append(f"{len(parts.shares)} of {parts.rank} components keep {parts.shares.sum():.1%} of the variance.")
    capped = [
        f"component {index + 1}: {caps}" for index, caps in enumerate(map(_caps, means, variances)) if caps != "none"
    ]
    if capped:
        notes.append(f"The fit was capped, to keep far scenarios plausible ({'; '.join(capped)}).")
    return notes


def _caps(arima: Arima, garch: Garch) -> str:
    return ", ".join([*(["autoregressive roots"] if arima.capped else []), *garch.caps]) or "none"


def _components(parts: Components, means: list[Arima], variances: list[Garch]) -> list[dict[str, Any]]:
    """The table of the components in `summary`."""
    return [
        {
            "component": index + 1,
            "variance_share": float(share),
            "arima": list(arima.order),
            "ar": (-arima.ar[1:]).round(4).tolist(),
            "ma": arima.ma[1:].round(4).tolist(),
            "garch": list(garch.order),
            "alpha": garch.alpha,
            "beta": garch.beta,
            "degrees_of_freedom": garch.freedom,
            "volatility_today": math.sqrt(garch.variance),
            "caps": _caps(arima, garch),
        }
        for index, (share, arima, garch) in enumerate(zip(parts.shares, means, variances, strict=True))
    ]
