"""`GeometricBrownian`: correlated prices with lognormal steps, the model of Black and Scholes.

It is the simplest process here, and its closed forms are what lattices and their gradients are tested against.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor
from torchlattice.processes.models.parameters import correlation_matrix, finite_vector, step_length, triangular_root
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import variable_names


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
        dim = len(self._checked_spot())
        self.names = variable_names(names, dim)
        self.lower = [0.0] * dim
        self.rules = ["carry"] * dim

    def initial(self) -> tuple[Tensor, None]:
        """Every build begins here, so the parameters are checked here. At each step that would make a GPU wait."""
        return self._checked_spot().clone(), None

    def _checked_spot(self) -> Tensor:
        spot = torch.atleast_1d(as_tensor(self.spot, "spot"))
        if spot.ndim != 1 or len(spot) == 0 or not bool((spot.isfinite() & (spot > 0)).all()):
            raise InputError(f"spot must be one positive, finite price per asset; got {spot.tolist()}.")
        dim, device = len(spot), spot.device
        step_length(self.dt, device)
        finite_vector(self.rate, "rate", dim, device)
        finite_vector(self.dividend, "dividend", dim, device)
        finite_vector(self.volatility, "volatility", dim, device, least=0.0)
        correlation_matrix(self.correlation, dim, device)
        return spot

    def step(self, values: Tensor, hidden: None, t: int, noise: Noise) -> tuple[Tensor, None]:
        deviation = self._read("volatility", values) * self._read("dt", values).sqrt()
        shocks = noise.normal(values.shape[-1])
        if self.correlation is not None:
            correlation = as_tensor(self.correlation, "correlation", values.device)
            shocks = shocks @ triangular_root((correlation + correlation.T) / 2).T
        return self.forwards(values, t) * torch.exp(deviation * shocks - deviation**2 / 2), None

    def forwards(self, values: Tensor, t: int) -> Tensor:
        drift = self._read("rate", values) - self._read("dividend", values)
        return values * torch.exp(drift * self._read("dt", values))

    def _read(self, name: str, values: Tensor) -> Tensor:
        return as_tensor(getattr(self, name), name, values.device).flatten()
