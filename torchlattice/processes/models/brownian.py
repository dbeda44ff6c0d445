"""`GeometricBrownian`: correlated prices with lognormal steps, the model of Black and Scholes.

It is the simplest process here, and its closed forms are what lattices and their gradients are tested against.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.models.parameters import correlation_matrix, finite_vector, step_length, triangular_root
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import variable_names
from torchlattice.tensors.inputs import as_tensor


class GeometricBrownian:
    """The model of Black and Scholes for one or more prices, which take lognormal steps.

    Hand it to `build` as a `Process`. A price's forward is `value * exp((rate - dividend) * dt)`. `volatility`, `rate`
    and `dividend` are each one number for all assets or one for each, shape (d,). Any number may be a tensor that
    requires gradients. The arguments are kept as attributes of the same names and read anew in each build, so an
    optimiser may update them in place.

    Args:
        spot: Today's prices, as a number or with shape (d,).
        volatility: The volatility of the log price, per square root of a year, such as 0.2 for 20%.
        rate: The interest rate, as a fraction a year, continuously compounded. It sets the drift only. To discount,
            give a valuation `discount=math.exp(-rate * dt)`.
        dividend: The dividend yield, as a fraction a year, continuously compounded.
        dt: The length of a step, in years.
        correlation: The correlation matrix of the shocks, shape (d, d). With None they are independent.
        names: A name for each variable. None gives "x0", "x1" and so on.

    Raises:
        InputError: If an argument has the wrong shape or is not finite; if `spot` or `dt` is not positive, or
            `volatility` is negative; or if `correlation` is not a correlation matrix.

    Example:
        >>> import torchlattice as tl
        >>> share = tl.GeometricBrownian(100.0, volatility=0.2, rate=0.05, dt=0.5)
        >>> lattice = tl.build(share, steps=2, nodes=10)
        >>> round((lattice.probabilities[2] @ lattice.nodes[2]).item(), 4)  # 100 exp(0.05), a year on
        105.1271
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
        # Every build begins here, so the parameters are checked here. At each step that would make a GPU wait.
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
