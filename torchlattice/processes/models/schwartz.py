"""`Schwartz`: prices whose logarithm is drawn back to a level, which is the usual one-factor model of a commodity.

    d log S = reversion (mean - log S) dt + volatility dW

With a forward curve the mean varies in time, so that each stage's expected price is its forward.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.fitting.history_sample import HistorySample, checked_sample
from torchlattice.processes.models.ar1 import Ar1Step, LogAr1Step, Reversion, reversion_to
from torchlattice.processes.models.mean_reverting import MeanReverting, ReversionParameters
from torchlattice.processes.models.parameters import finite_vector
from torchlattice.processes.protocol import OWN_MEAN
from torchlattice.tensors.inputs import CPU


class Schwartz(MeanReverting):
    """The usual one-factor model of a commodity's price, whose logarithm is drawn back to a level.

    Make one from parameters, or from a history with `fit`, and hand it to `build` as a `Process`. Prices stay positive.
    `volatility`, `reversion` and `level` are each one number for all variables or one for each, shape (d,). Any number
    may be a tensor that requires gradients. The arguments are kept as attributes of the same names.

    Args:
        spot: Today's prices, as a number or with shape (d,).
        volatility: The volatility of the log price, per square root of a year, such as 0.7 for 70%.
        reversion: The speed of reversion, per year. A gap in the log halves in `log(2) / reversion` years.
        dt: The length of a step, in years.
        curve: Forward prices for stages 1, 2 and so on, which become the lattice's stage means. Give an array of shape
            (steps, d), a list if there is one variable, or a dict with a list for each of some names. `build` refuses a
            lattice that goes past its end. With None, `level` sets the means.
        level: The mean price in the long run, for a variable without a curve. With None, every stage's mean is the
            `spot`.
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
        InputError: If an argument has the wrong shape or is not finite; if a price or `dt` is not positive; if
            `volatility` or `reversion` is negative; if `level` is given with a `reversion` of 0; or if `correlation` is
            not a correlation matrix.
    """

    _gives_dates = True
    _TITLE = "Schwartz"
    _NOT_POSITIVE = "For prices that may be zero or negative, use MeanReverting or Energy."

    def __init__(
        self,
        spot: Any,
        volatility: Any,
        reversion: Any,
        *,
        dt: Any,
        curve: Any = None,
        level: Any = None,
        correlation: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        shared = {"dt": dt, "curve": curve, "level": level, "correlation": correlation, "names": names}
        super().__init__(spot, volatility, reversion, positive=True, **shared)
        if level is not None and bool((finite_vector(reversion, "reversion", len(self.names), CPU) == 0).any()):
            raise InputError("A price whose reversion is 0 tends to no level. Leave out level, or give a reversion.")

    @classmethod
    def fit(
        cls, history: Any, columns: Mapping[str, Any] | None = None, *, step: str = "month", curve: Any = None
    ) -> "Schwartz":
        """Fit the model to a history of positive prices, and start it from the last row.

        Each log price is regressed on its value one step earlier. A stage's value is the value on its date.

        Args:
            history: A DataFrame with dates and a column for each variable, as `read_history` returns; a Series; or a
                file to read. Rows with a gap are dropped.
            columns: A description of some columns, by name, with the keys `kind`, `lower` and `upper`. Every column is
                modelled in logs, whatever its kind. With None, the only bound is 0. The guide "Forward rules and
                interest rates" has every key.
            step: The time between stages, which is "hour", "day", "week", "month", "quarter", "year" or a length such
                as "15min", "4h" or "10D". It must be no shorter than the history's own. On a history without weekends,
                "day" is a trading day.
            curve: Forward prices for stages 1, 2 and so on, in the history's units and in any form that the constructor
                takes. With None, or for a variable that it leaves out, the log price reverts to its mean in the
                history.

        Returns:
            The fitted model.

        Raises:
            InputError: If the history has a value of 0 or less, has fewer than 30 complete rows, or spans fewer than 4
                steps; if a column has a forward rule; or if an argument is not valid.
        """
        return cls._of(checked_sample(history, columns, step), curve)

    @staticmethod
    def _estimates(sample: HistorySample) -> tuple[Reversion, np.ndarray, np.ndarray, dict[str, Any]]:
        for name, least in zip(sample.names, sample.values.min(0), strict=True):
            if least <= 0:
                raise InputError(
                    f"The Schwartz model takes logs, but {name!r} reaches {least:g}. Use Energy (model=energy) or "
                    "MeanReverting (model=mean_reverting)."
                )
        logs = np.log(sample.values)
        fit = reversion_to(logs, sample)
        shocks = logs[fit.lag :] - fit.means
        volatility = fit.volatility((shocks**2).mean(0))
        return fit, shocks, volatility, {"level": np.exp(fit.level + volatility**2 / (4 * fit.reversion))}

    def stage_means(self, t: int) -> Tensor:
        # The forwards are not linear in the price, so they alone would let the stage's mean drift.
        parameters = self._checked or self._parameters(self.initial()[0].device)
        spot, first, last = parameters.spot, self._law(parameters, 0), self._law(parameters, t - 1)
        gap = first.persistence**t * (spot.log() - first.level)
        means = (last.next_level + gap + _variance(first, t) / 2).exp()
        # Bounds of the user's own move the mean, unless a market sets it.
        known = [
            rule != OWN_MEAN or (lower, upper) == (0, math.inf)
            for rule, lower, upper in zip(self.rules, self.lower, self.upper, strict=True)
        ]
        return torch.where(torch.tensor(known, device=spot.device), means, math.nan)

    def _law(self, parameters: ReversionParameters, t: int) -> Ar1Step:
        law = super()._law(parameters, t)
        now, ahead = _variance(law, t), _variance(law, t + 1)
        if self.level is not None:  # which is the mean in the long run, and not today
            follows = now.new_tensor([index in parameters.curves for index in range(len(self.names))], dtype=torch.bool)
            now, ahead = (torch.where(follows, part, _variance(law, None)) for part in (now, ahead))
        return LogAr1Step(law.level.log() - now / 2, law.next_level.log() - ahead / 2, *law[2:])


def _variance(law: Ar1Step, steps: int | None) -> Tensor:
    """Of the log, after `steps` steps or in the long run."""
    limits = torch.finfo(torch.float64)
    rate = law.persistence.square().clamp(limits.tiny, 1 - limits.eps).log()
    return law.deviation.square() * (-1.0 if steps is None else torch.expm1(steps * rate)) / torch.expm1(rate)
