"""`GeometricBrownian`: correlated prices with lognormal steps, the model of Black and Scholes.

It is the simplest process here, and its closed forms are what lattices and their gradients are tested against.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor
from torchlattice.processes.models.parameters import correlation_matrix, finite_vector, step_length, triangular_root
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import variable_names


class _Law(NamedTuple):
    spot: Tensor
    growth: Tensor  # the forward of one step, over the price
    deviation: Tensor  # of one step's log return
    correlation: Tensor


class GeometricBrownian:
    """Prices with lognormal steps of `dt` years, growing on average at `rate - dividend`.

    `volatility`, `rate` and `dividend` are fractions a year, continuously compounded: one number, or one per asset.
    Any of them, `spot`, `dt` and `correlation` may be tensors that require grad. They are read anew at each step,
    so one process serves many builds while an optimiser updates them in place.
    """

    def __init__(
        self,
        spot: Any,
        volatility: Any,
        rate: Any = 0.0,
        dividend: Any = 0.0,
        *,
        dt: Any,
        correlation: Any = None,
        names: Sequence[str] | None = None,
    ) -> None:
        self.spot = spot
        self.volatility = volatility
        self.rate = rate
        self.dividend = dividend
        self.dt = dt
        self.correlation = correlation
        dim = len(self._law().spot)
        self.names = variable_names(names, dim)
        self.lower = [0.0] * dim
        self.rules = ["carry"] * dim

    def initial(self) -> tuple[Tensor, None]:
        return self._law().spot.clone(), None

    def step(self, values: Tensor, hidden: None, t: int, noise: Noise) -> tuple[Tensor, None]:
        law = self._law(values.device)
        shocks = noise.normal(len(law.spot))
        if self.correlation is not None:
            shocks = shocks @ triangular_root(law.correlation).T
        return values * law.growth * torch.exp(law.deviation * shocks - law.deviation**2 / 2), None

    def forwards(self, values: Tensor, t: int) -> Tensor:
        return values * self._law(values.device).growth

    def _law(self, device: torch.device | None = None) -> _Law:
        spot = torch.atleast_1d(as_tensor(self.spot, "spot", device))
        if spot.ndim != 1 or len(spot) == 0 or not bool((spot.isfinite() & (spot > 0)).all()):
            raise InputError(f"spot must be one positive, finite price per asset; got {spot.tolist()}.")
        dim = len(spot)
        device = spot.device
        dt = step_length(self.dt, device)
        drift = finite_vector(self.rate, "rate", dim, device) - finite_vector(self.dividend, "dividend", dim, device)
        volatility = finite_vector(self.volatility, "volatility", dim, device, least=0.0)
        correlation = correlation_matrix(self.correlation, dim, device)
        return _Law(spot, torch.exp(drift * dt), volatility * dt.sqrt(), correlation)
