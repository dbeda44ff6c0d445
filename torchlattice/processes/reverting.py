"""The step that the mean-reverting and seasonal models share.

The conditional mean is linear in the value, for positive variables too. So a lattice that keeps each node's mean
also keeps each stage's, and follows a forward curve or the seasons however few its nodes.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.processes.noise import Noise
from torchlattice.processes.parameters import triangular_root


class Reversion(NamedTuple):
    level: Tensor  # (d,), at this stage
    next_level: Tensor
    persistence: Tensor  # the share of a gap from the level that is left after the step
    deviation: Tensor  # of the shock; of its log for a positive variable
    correlation: Tensor
    positive: Tensor  # bool: gaps and shocks are factors

    def mean(self, values: Tensor) -> Tensor:
        scaled = self.positive & (self.level > 0)
        growth = torch.where(scaled, self.next_level / torch.where(scaled, self.level, 1.0), 1.0)
        return self.next_level + self.persistence * growth * (values - self.level)

    def step(self, values: Tensor, noise: Noise) -> Tensor:
        shocks = self.deviation * (noise.normal(len(self.level)) @ triangular_root(self.correlation).T)
        mean, factors = self.mean(values), torch.where(self.positive, shocks - self.deviation**2 / 2, 0.0).exp()
        return torch.where(self.positive, mean * factors, mean + shocks)


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


def exact_mean(values: np.ndarray) -> np.ndarray:
    """The mean of the rows. That of a constant column has no rounding, which a fit would take for a signal."""
    return values[0] + (values - values[0]).mean(0)


def shocks_of(outcomes: np.ndarray, means: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """The shocks that took conditional `means` to `outcomes`. A dry spell counts as a tenth of the mean."""
    logs = np.log(np.maximum(1 + ratio(outcomes - means, means), 0.1))
    return np.where(positive, logs, outcomes - means)


def correlation_of(shocks: np.ndarray) -> np.ndarray:
    centred = shocks - exact_mean(shocks)
    standard = ratio(centred, np.linalg.norm(centred, axis=0))
    correlation = standard.T @ standard
    np.fill_diagonal(correlation, 1.0)
    return correlation
