"""The yield curve of the Hull-White model at any stage, from the one rate that a node holds.

Write G(T) = -log(today's discount factor), and z for the short rate's gap from today's forward rate. At time t,

    -log P(t, t + T) = G(t + T) - G(t) + B(T) z + B(T)^2 V(t) / 2,

where B(T) = (1 - exp(-reversion T)) / reversion, and V(t) is the short rate's variance. A node holds the rate for one
step, -log P(t, t + dt) / dt, which tells z. So the factor along a step is exact, however long the step is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.market.bonds import Bond, Bonds
from torchlattice.processes.market.columns import Quote
from torchlattice.processes.market.rates import RateMarket

_SERIES_BELOW = 1e-6  # where (1 - exp(-x)) / x and its derivative would lose their digits


class HullWhiteCurve(RateMarket):
    def __init__(
        self, name: str, dt: float, maturities: np.ndarray, rates: Tensor, reversion: Tensor, volatility: Tensor
    ) -> None:
        """`rates` are today's zero rates at the rising `maturities`, continuously compounded."""
        self.names, self.dt = [name], dt
        self.bonds = self.all_bonds = Bonds([Bond(name, 0, Quote(None, dt, "fraction", "continuous", 365), dt)])
        self._maturities, self._rates, self._reversion, self._volatility = maturities, rates, reversion, volatility

    def first_rate(self) -> Tensor:
        return self._growth(np.array([self.dt])) / self.dt

    def step_deviation(self) -> Tensor:
        """Of the node's rate, over one step."""
        return self._volatility * self._faded(self.dt, 1) * self._faded(self.dt, 2).sqrt() / self.dt

    def forwards(self, values: Tensor, t: int, own: Tensor) -> Tensor:
        return self._log_prices(values, t, np.array([2, 1]) * self.dt).diff(dim=1) / self.dt

    def bond_prices(self, values: Tensor, t: int, years: np.ndarray, curve: str | None) -> Tensor:
        if curve not in (None, *self.names):
            raise InputError(f"There is no curve {curve!r}. A Hull-White lattice has one, so leave curve out.")
        return self._log_prices(values, t, years).exp()

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "HullWhiteCurve":
        numbers = map(function, (self._rates, self._reversion, self._volatility))
        return HullWhiteCurve(self.names[0], self.dt, self._maturities, *numbers)

    def record(self) -> dict[str, Any]:
        numbers = {"rates": self._rates, "reversion": self._reversion, "volatility": self._volatility}
        head = {"kind": "hull_white", "name": self.names[0], "dt": self.dt, "maturities": self._maturities.tolist()}
        return head | {key: value.tolist() for key, value in numbers.items()}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "HullWhiteCurve":
        numbers = (torch.tensor(record[key], dtype=torch.float64) for key in ("rates", "reversion", "volatility"))
        return cls(record["name"], record["dt"], np.array(record["maturities"]), *numbers)

    def _log_prices(self, values: Tensor, t: int, years: np.ndarray) -> Tensor:
        years, now = np.r_[self.dt, years], t * self.dt
        growth = self._growth(np.r_[now, now + years])
        slopes = self._faded(years, 1)
        known = growth[1:] - growth[0] + slopes**2 * self._volatility**2 * self._faded(now, 2) / 2
        known, slopes = known.to(values.device), slopes.to(values.device)
        return -(known[1:] + slopes[1:] / slopes[0] * (values * self.dt - known[0]))

    def _growth(self, years: np.ndarray) -> Tensor:
        """G, with a constant forward rate between two maturities, and the last of them beyond the longest."""
        knots = np.r_[0.0, self._maturities]
        left = (np.searchsorted(knots, years) - 1).clip(0, len(knots) - 2)
        share = self._rates.new_tensor((years - knots[left]) / np.diff(knots)[left])
        at_knots = torch.nn.functional.pad(self._rates * self._rates.new_tensor(self._maturities), (1, 0))
        return torch.lerp(at_knots[left], at_knots[left + 1], share)

    def _faded(self, years: Any, times: int) -> Tensor:
        """The integral of exp(-times reversion s), for s up to `years`."""
        length = self._rates.new_tensor(years)
        decay = times * self._reversion * length
        safe = decay.clamp_min(_SERIES_BELOW)
        return length * torch.where(decay < _SERIES_BELOW, 1 - decay / 2, -torch.expm1(-safe) / safe)
