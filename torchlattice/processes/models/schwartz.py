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
from torchlattice.processes.fitting.reversion import reversion_to
from torchlattice.processes.fitting.statistics import correlation_of, exact_mean
from torchlattice.processes.models.ar1_step import Ar1Step, LogAr1Step
from torchlattice.processes.models.mean_reverting import MeanReverting


class Schwartz(MeanReverting):
    """Positive prices whose log reverts at `reversion` a year.

    Numbers are one for all variables or one for each, and may be tensors that require grad.

    Args:
        spot: Today's prices.
        volatility: Of the log, per square root of a year.
        reversion: The speed; a gap in the log halves in log(2) / reversion years.
        dt: The step in years.
        curve: Market forwards for stages 1, 2, ...: an array (steps, d), or a list for each of some names.
            They become the stage means.
        level: The mean that a price without a curve tends to. By default every stage's mean is the spot.
    """

    _gives_dates = True  # to its lattices, if it was fitted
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

    @classmethod
    def fit(
        cls, history: Any, columns: Mapping[str, Any] | None = None, *, step: str = "month", curve: Any = None
    ) -> "Schwartz":
        """Fit by regressing each log on its value a step earlier, and start from the last row.

        The arguments are those of `MeanReverting.fit`.
        """
        return cls._of(checked_sample(history, columns, step), curve)

    @classmethod
    def _of(cls, sample: HistorySample, curve: Any = None) -> "Schwartz":
        sample.refuse_rules("Schwartz")
        for name, least in zip(sample.names, sample.values.min(0), strict=True):
            if least <= 0:
                raise InputError(
                    f"The Schwartz model takes logs, but {name!r} reaches {least:g}. Use Energy (model=energy) or "
                    "MeanReverting (model=mean_reverting)."
                )
        logs = np.log(sample.values)
        fit = reversion_to(exact_mean(logs), logs, sample)
        shocks = logs[fit.lag :] - fit.means
        volatility = fit.volatility((shocks**2).mean(0))
        process = cls(
            sample.values[-1].copy(),
            volatility,
            fit.reversion,
            dt=sample.schedule.dt,
            curve=curve,
            level=np.exp(fit.level + volatility**2 / (4 * fit.reversion)),
            correlation=correlation_of(shocks),
            names=sample.names,
        )
        process._describe(sample, fit, "Schwartz")
        process.lower = [max(bound, 0.0) for bound in process.lower]
        return process

    def stage_means(self, t: int) -> Tensor:
        """The forward curve at stage `t`, and NaN for a variable that has none."""
        means = super()._law(t - 1, self.initial()[0].device).next_level
        return torch.where(self._has_curve(means.device), means, math.nan)

    def _has_curve(self, device: torch.device) -> Tensor:
        curves = self._curves(device)
        return torch.tensor([index in curves for index in range(len(self.names))], device=device)

    def _law(self, t: int, device: torch.device) -> Ar1Step:
        law = super()._law(t, device)
        # The log's variance, in units of one step's: after t steps, after t + 1, and in the long run.
        limits = torch.finfo(torch.float64)
        squared = law.persistence.square().clamp(limits.tiny, 1 - limits.eps)
        now, ahead = (-torch.expm1(steps * squared.log()) / (1 - squared) for steps in (t, t + 1))
        if self.level is not None:
            follows = self._has_curve(device)
            now, ahead = (torch.where(follows, part, 1 / (1 - squared)) for part in (now, ahead))
        half = law.deviation.square() / 2
        return LogAr1Step(law.level.log() - half * now, law.next_level.log() - half * ahead, *law[2:])
