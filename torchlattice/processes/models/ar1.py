"""The first-order autoregression that the mean-reverting, Schwartz and seasonal models share.

A variable keeps a share of its gap from a level, and receives a shock. The conditional mean is linear in the value, for
positive variables too. So a lattice that keeps each node's mean also keeps each stage's, and follows a forward curve or
the seasons however few its nodes. `LogAr1Step` takes the same step in logs, where that does not hold.

`reversion_to` estimates the share that is kept, by regressing each variable on its value a step earlier.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.fitting.history_sample import HistorySample
from torchlattice.processes.fitting.statistics import exact_mean, ratio
from torchlattice.processes.noise import Noise

PERSISTENCE = (1e-3, 0.9999)  # the range of a fit, for one step; inside (0, 1), so the speed is finite and positive
LEAST_STEPS = 4  # that a history must span


class Ar1Step(NamedTuple):
    level: Tensor  # (d,), at this stage
    next_level: Tensor
    persistence: Tensor  # the share of a gap from the level that is left after the step
    deviation: Tensor  # of the shock; of its log for a positive variable
    root: Tensor  # the `triangular_root` of the shocks' correlations
    positive: Tensor  # bool: gaps and shocks are factors

    def mean(self, values: Tensor) -> Tensor:
        scaled = self.positive & (self.level > 0)
        growth = torch.where(scaled, self.next_level / torch.where(scaled, self.level, 1.0), 1.0)
        return self.next_level + self.persistence * growth * (values - self.level)

    def step(self, values: Tensor, noise: Noise) -> Tensor:
        shocks = self.deviation * (noise.normal(len(self.root)) @ self.root.T)
        mean = self.mean(values)
        factors = torch.where(self.positive, shocks - self.deviation**2 / 2, 0.0).exp()
        return torch.where(self.positive, mean * factors, mean + shocks)


class LogAr1Step(Ar1Step):
    """The levels are the means of the logs."""

    def mean(self, values: Tensor) -> Tensor:
        return (self.next_level + self.persistence * (values.log() - self.level) + self.deviation**2 / 2).exp()


class Reversion(NamedTuple):
    level: np.ndarray
    lag: int  # the rows in a step
    persistence: np.ndarray  # over those rows
    reversion: np.ndarray  # a year
    means: np.ndarray  # expected, of each row from `lag` on
    capped: np.ndarray  # bool: the regression found no reversion

    def volatility(self, variance: np.ndarray) -> np.ndarray:
        """The yearly volatility under which a step's shock has this variance."""
        return np.sqrt(variance * 2 * self.reversion / (1 - self.persistence**2))


def reversion_to(values: np.ndarray, sample: HistorySample) -> Reversion:
    """The reversion of `values` to their mean. They are the sample's, or their logs."""
    level, lag = exact_mean(values), max(round(sample.schedule.rows), 1)
    if len(values) < LEAST_STEPS * lag:
        raise InputError(
            f"The history is too short: it has {len(values)} rows, and steps of {sample.schedule.period} need "
            f"{LEAST_STEPS * lag}. Give a longer one, or shorten the step."
        )
    before, after = values[:-lag] - level, values[lag:] - level
    slope = ratio((before * after).sum(0), (before**2).sum(0))
    persistence = slope.clip(*PERSISTENCE)
    reversion = -np.log(persistence) * sample.schedule.frequency.per_year / lag
    return Reversion(level, lag, persistence, reversion, level + persistence * before, slope > PERSISTENCE[1])
