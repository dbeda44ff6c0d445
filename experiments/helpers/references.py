"""True prices and Greeks of European options on correlated lognormal assets, from Sobol paths."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchlattice.processes.noise import SobolNoise
from torchlattice.tensors.inputs import random_source


class SobolReference:
    """Final prices that are differentiable in `spot` and `volatility`, with a weight for each. Rates are zero.

    A wide asset's value lies in paths too rare to draw. So the points are taken once as they are, and once under each
    asset's own measure, which makes every weighted payoff bounded.
    """

    def __init__(self, spot: Tensor, volatility: Tensor, correlation: Tensor, years: float, points: int) -> None:
        deviation = volatility * math.sqrt(years)
        normal = SobolNoise(points, points, random_source(0), spot.device, spot.dtype).normal(len(spot))
        normal = normal @ torch.linalg.cholesky(correlation).T
        shocks = torch.cat([normal, *(normal + shift for shift in deviation.detach()[:, None] * correlation)])
        growth = torch.exp(deviation * shocks - deviation**2 / 2)
        self.prices = spot * growth
        self.plain = self.prices[:points].detach()  # equally likely
        self._weights = 1 / (points * (1 + growth.detach().sum(1)))

    def mean(self, payoff: Callable[[Tensor], Tensor]) -> Tensor:
        return self._weights @ payoff(self.prices)
