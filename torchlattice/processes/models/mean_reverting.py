"""`MeanReverting`: variables that are drawn back to a forward curve or a level, as energy prices are.

It is made from parameters, or fitted to a history by regression.
"""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.fitting.history_sample import HistorySample, checked_sample
from torchlattice.processes.fitting.statistics import correlation_of, ratio, shocks_of
from torchlattice.processes.market.forward_curve import FUTURES, warn_if_not_by_stage, warn_if_not_from_stage_one
from torchlattice.processes.models.ar1 import Ar1Step, Reversion, reversion_to
from torchlattice.processes.models.fitted import FittedModel
from torchlattice.processes.models.parameters import correlation_matrix, finite_vector, step_length, triangular_root
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import OWN_MEAN, variable_names
from torchlattice.tensors.autograd import as_numbers
from torchlattice.tensors.inputs import as_tensor, require_finite


class ReversionParameters(NamedTuple):
    """What all steps share, checked."""

    spot: Tensor
    law: Ar1Step  # of a step in which no variable follows a curve
    curves: dict[int, Tensor]


class MeanReverting(FittedModel):
    """A model of prices, spreads or flows that are drawn back to a forward curve, or to a level.

    Make one from parameters, or from a history with `fit`, and hand it to `build` as a `Process`. It has no spikes and
    no seasons: put the seasons in `curve`, or use `Energy`. `volatility`, `reversion`, `level` and `positive` are each
    one number for all variables or one for each, shape (d,). Any number may be a tensor that requires gradients. The
    arguments are kept as attributes of the same names.

    Args:
        spot: Today's values, as a number or with shape (d,).
        volatility: The size of the shocks, in the variable's own units per square root of a year. For a `positive`
            variable it is a fraction instead, such as 0.8 for 80%.
        reversion: The speed of reversion, per year. A gap halves in `log(2) / reversion` years. It may be 0.
        dt: The length of a step, in years.
        curve: Forward prices for stages 1, 2 and so on, which become the lattice's stage means. Give an array of shape
            (steps, d), a list if there is one variable, or a dict with a list for each of some names. `build` refuses a
            lattice that goes past its end. The dates of a Series or a DataFrame are not read, and there is a warning if
            they do not fit the stages. With None, every variable reverts to its `level`.
        level: The value that a variable without a curve reverts to. None means its `spot`.
        positive: Whether the shocks are lognormal factors, which keep the variable above 0. Otherwise they are normal,
            and values may be negative.
        correlation: The correlation matrix of the shocks, shape (d, d). With None they are independent.
        names: A name for each variable. None gives "x0", "x1" and so on.

    Attributes:
        names: The variables' names.
        dt: The length of a step, in years.
        notes: A list of sentences that say what `fit` dropped, guessed or capped. It is empty for a model that was made
            from parameters.
        summary: The parameters that `fit` found, as a dict of JSON data with the keys "fit" and "variables". It is
            empty for a model that was made from parameters.

    Raises:
        InputError: If an argument has the wrong shape or is not finite; if `volatility` or `reversion` is negative, or
            `dt` is not positive; if a `positive` variable has a spot, level or curve that is not; or if `correlation`
            is not a correlation matrix.

    Example:
        >>> import torchlattice as tl
        >>> power = tl.MeanReverting(42.0, volatility=120.0, reversion=12.0, dt=1 / 12, curve=[45.0, 38.0, 31.0])
        >>> lattice = tl.build(power, steps=3, nodes=10)
        >>> round((lattice.probabilities[3] @ lattice.nodes[3]).item(), 6)  # the mean is on the curve
        31.0
    """

    _TITLE = "mean-reverting"
    _NOT_POSITIVE = "To allow negative values set positive=False, or in a fit give the column kind: level."
    _checked: ReversionParameters | None = None  # only the copy for one run has them

    def __init__(
        self,
        spot: Any,
        volatility: Any,
        reversion: Any,
        *,
        dt: Any,
        curve: Any = None,
        level: Any = None,
        positive: bool | Sequence[bool] = False,
        correlation: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.spot = spot
        self.volatility = volatility
        self.reversion = reversion
        self.dt = dt
        self.curve = curve
        self.level = level
        self.positive = positive
        self.correlation = correlation
        spot = self.initial()[0]
        self.names = variable_names(names, len(spot))
        _, law, curves = self._parameters(spot.device)
        for index, forwards in curves.items():
            if law.positive[index] and bool((forwards <= 0).any()):
                raise InputError(
                    f"The curve of {self.names[index]!r} must be positive, as that variable is. {self._NOT_POSITIVE}"
                )
        warn_if_not_by_stage(curve, step_length(dt, spot.device).item())
        self.rules = [FUTURES if index in curves else OWN_MEAN for index in range(len(spot))]
        self.lower = [0.0 if factor else -math.inf for factor in as_numbers(law.positive)]
        self.upper = [math.inf] * len(spot)
        self.notes, self.summary = [], {}

    @classmethod
    def fit(
        cls, history: Any, columns: Mapping[str, Any] | None = None, *, step: str = "month", curve: Any = None
    ) -> "MeanReverting":
        """Fit the model to a history, and start it from the last row.

        Each variable is regressed on its value one step earlier. A stage's value is the value on its date.

        Args:
            history: A DataFrame with dates and a column for each variable, as `read_history` returns; a Series; or a
                file to read. Rows with a gap are dropped.
            columns: A description of some columns, by name, with the keys `kind`, `lower` and `upper`. A column of the
                kind "price" is `positive`. With None, or for a column that is left out, the kind is guessed. The guide
                "Forward rules and interest rates" has every key.
            step: The time between stages, which is "hour", "day", "week", "month", "quarter", "year" or a length such
                as "15min", "4h" or "10D". It must be no shorter than the history's own. On a history without weekends,
                "day" is a trading day.
            curve: Forward prices for stages 1, 2 and so on, in the history's units and in any form that the constructor
                takes. With None, or for a variable that it leaves out, the variable reverts to the history's mean.

        Returns:
            The fitted model.

        Raises:
            InputError: If the history has fewer than 30 complete rows, or spans fewer than 4 steps; if a column has a
                forward rule; or if an argument is not valid.
        """
        return cls._of(checked_sample(history, columns, step), curve)

    @classmethod
    def _of(cls, sample: HistorySample, curve: Any = None) -> Self:
        sample.refuse_rules(cls._TITLE)
        fit, shocks, volatility, own = cls._estimates(sample)
        own |= {"dt": sample.schedule.dt, "correlation": correlation_of(shocks), "names": sample.names}
        process = cls(sample.values[-1].copy(), volatility, fit.reversion, curve=curve, **own)
        process._describe(sample, fit)
        return process

    @staticmethod
    def _estimates(sample: HistorySample) -> tuple[Reversion, np.ndarray, np.ndarray, dict[str, Any]]:
        """The regression, its shocks, their yearly volatility, and the constructor's other arguments."""
        values = sample.values
        positive = np.array([column.kind == "price" for column in sample.columns])
        fit = reversion_to(values, sample)
        squares = ((values[fit.lag :] - fit.means) ** 2).mean(0)
        volatility = fit.volatility(np.where(positive, np.log1p(ratio(squares, (fit.means**2).mean(0))), squares))
        shocks = shocks_of(values[fit.lag :], fit.means, positive)
        return fit, shocks, volatility, {"level": fit.level, "positive": positive.tolist()}

    def _describe(self, sample: HistorySample, fit: Reversion) -> None:
        """Take on the history that this was fitted to, and sum up the fit."""
        own = self.lower  # 0 for a positive variable, whatever its column allows
        self._adopt(sample)
        self.lower = list(map(max, self.lower, own))
        warn_if_not_from_stage_one(self.curve, sample.schedule)
        for name in np.array(sample.names)[fit.capped].tolist():
            self.notes.append(f"{name!r} shows no mean reversion, so it moves almost as a random walk.")
        positive = np.broadcast_to(self.positive, len(self.names))
        numbers = (np.asarray(part).tolist() for part in (self.level, self.reversion, self.volatility))
        variables = [
            {"name": name, "shocks": "lognormal" if logs else "normal", "mean": mean}
            | {"reversion": speed, "half_life_days": 365 * math.log(2) / speed, "volatility": size}
            for name, logs, mean, speed, size in zip(self.names, positive, *numbers, strict=True)
        ]
        self.summary = {"fit": sample.record(self._TITLE), "variables": variables}

    def initial(self) -> tuple[Tensor, None]:
        spot = torch.atleast_1d(as_tensor(self.spot, "spot"))
        if spot.ndim != 1 or len(spot) == 0 or not bool(spot.isfinite().all()):
            raise InputError(f"spot must be one finite number per variable; got {spot.tolist()}.")
        return spot.clone(), None

    def step(self, values: Tensor, hidden: None, t: int, noise: Noise) -> tuple[Tensor, None]:
        return self._bounded(self._law(self._parameters(values.device), t).step(values, noise)), None

    def forwards(self, values: Tensor, t: int) -> Tensor:
        return self._law(self._parameters(values.device), t).mean(values)

    def _for_one_run(self, device: torch.device) -> "MeanReverting":
        """A copy that has checked its parameters once and for all. Doing so takes longer than a step does."""
        run = copy.copy(self)
        run._checked = self._parameters(device)
        return run

    def _law(self, parameters: ReversionParameters, t: int) -> Ar1Step:
        spot, law, curves = parameters
        now, ahead = list(law.level), list(law.level)
        for index, forwards in curves.items():
            if t >= len(forwards):
                raise InputError(
                    f"The curve of {self.names[index]!r} ends at stage {len(forwards)}. Extend it, or use at most "
                    f"{len(forwards)} steps."
                )
            now[index], ahead[index] = forwards[t - 1] if t else spot[index], forwards[t]
        return law._replace(level=torch.stack(now), next_level=torch.stack(ahead))

    def _parameters(self, device: torch.device) -> ReversionParameters:
        if self._checked is not None:
            return self._checked
        spot = self.initial()[0].to(device)
        dt = step_length(self.dt, device)
        dim = len(spot)
        level = spot if self.level is None else finite_vector(self.level, "level", dim, device)
        positive = finite_vector(self.positive, "positive", dim, device) != 0
        if bool((positive & (torch.minimum(spot, level) <= 0)).any()):
            raise InputError(f"A positive variable needs a positive spot and level. {self._NOT_POSITIVE}")
        curves = self._curves(device)
        decay = (finite_vector(self.reversion, "reversion", dim, device, least=0.0) * dt).clamp(min=1e-300)
        volatility = finite_vector(self.volatility, "volatility", dim, device, least=0.0)
        deviation = volatility * torch.sqrt(dt * -torch.expm1(-2 * decay) / (2 * decay))
        root = triangular_root(correlation_matrix(self.correlation, dim, device))
        return ReversionParameters(spot, Ar1Step(level, level, torch.exp(-decay), deviation, root, positive), curves)

    def _curves(self, device: torch.device) -> dict[int, Tensor]:
        """The forwards of stages 1, 2, ... for each variable that has some."""
        given = {} if self.curve is None else self.curve
        if isinstance(given, str | os.PathLike):
            raise InputError(
                "This model's curve lists a forward for each stage. For a file, use Energy (model=energy)."
            )
        if not hasattr(given, "items") or hasattr(given, "to_frame"):  # a DataFrame goes by name, a Series by order
            table = as_tensor(given, "curve", device)
            table = table[:, None] if table.ndim == 1 else table
            if table.shape[1:] != (len(self.names),):
                raise InputError(
                    f"curve must have a row for each stage from 1, and a column for each of the {len(self.names)} "
                    f"variables; got shape {tuple(table.shape)}. For a constant, use level."
                )
            given = dict(zip(self.names, table.T, strict=True))
        curves = {}
        for name, forwards in given.items():
            if str(name) not in self.names:
                raise InputError(f"curve names {name!r}, but the variables are {self.names}.")
            forwards = as_tensor(forwards, f"The curve of {name!r}", device)
            if forwards.ndim != 1 or len(forwards) == 0:
                raise InputError(f"The curve of {name!r} must be a list of forwards, for stages 1, 2 and so on.")
            require_finite(forwards, f"The curve of {name!r}", ["entry"])
            curves[self.names.index(str(name))] = forwards
        return curves
