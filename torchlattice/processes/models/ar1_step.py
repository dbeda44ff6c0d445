"""One step of a first-order autoregression, which the mean-reverting, Schwartz and seasonal models share.

A variable keeps a share of its gap from a level, and receives a shock. The conditional mean is linear in the value, for
positive variables too. So a lattice that keeps each node's mean also keeps each stage's, and follows a forward curve or
the seasons however few its nodes. `LogAr1Step` takes the same step in logs, where that does not hold.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.processes.noise import Noise


class Ar1Step(NamedTuple):
    level: Tensor  # (d,), at this stage
    next_level: Tensor
    persistence: Tensor  # the share of a gap from the level that is left after the step
    deviation: Tensor  # of the shock; of its log for a positive variable
    root: Tensor  # the `triangular_root` of the shocks' correlations
    positive: Tensor | None  # bool: gaps and shocks are factors. None if no variable's are, which saves work

    def mean(self, values: Tensor) -> Tensor:
        if self.positive is None:
            return self.next_level + self.persistence * (values - self.level)
        scaled = self.positive & (self.level > 0)
        growth = torch.where(scaled, self.next_level / torch.where(scaled, self.level, 1.0), 1.0)
        return self.next_level + self.persistence * growth * (values - self.level)

    def step(self, values: Tensor, noise: Noise) -> Tensor:
        shocks = self.deviation * (noise.normal(len(self.root)) @ self.root.T)
        mean = self.mean(values)
        if self.positive is None:
            return mean + shocks
        factors = torch.where(self.positive, shocks - self.deviation**2 / 2, 0.0).exp()
        return torch.where(self.positive, mean * factors, mean + shocks)


class LogAr1Step(Ar1Step):
    """The levels are the means of the logs."""

    def mean(self, values: Tensor) -> Tensor:
        return (self.next_level + self.persistence * (values.log() - self.level) + self.deviation**2 / 2).exp()
