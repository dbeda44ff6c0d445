"""The yield curve of one currency: discount factors and forward rates, from the few quoted rates that are variables.

Write G(T) = -log(discount factor). A forward rate needs G beyond the longest maturity, so the curve is extended:

    G(T) = level T + slope D (1 - exp(-T / D)),    D = half the longest maturity,

through the longest maturity and one near half of it. What the other maturities miss is interpolated linearly, so
every quote is met exactly. A step forward in time keeps `level` and shrinks `slope` by exp(-dt / D). Hence rates
tend to `level` (a linear extension drifts for ever), and a spread fades over D (flat forwards erase it at once).
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.market.columns import PAYMENTS, Quote

DECAY_SHARE = 0.5  # D, over the longest maturity; see above


def log_growth(rate: Tensor, quote: Quote, years: float) -> Tensor:
    """The log of what one unit of money grows to in `years` at a quoted rate."""
    rate = rate * quote.scale
    payments = PAYMENTS[quote.compounding]
    if payments == math.inf:
        return rate * years
    payments = payments or 1 / years
    return years * payments * torch.log1p(rate / payments)


def quoted_rate(growth: Tensor, quote: Quote, years: float) -> Tensor:
    """The inverse of `log_growth`."""
    payments = PAYMENTS[quote.compounding] or 1 / years
    rate = growth / years if payments == math.inf else payments * torch.expm1(growth / (years * payments))
    return rate / quote.scale


class YieldCurve:
    """Zero-coupon rates of one currency, held in the columns `variables`. A single rate is a flat curve."""

    def __init__(self, name: str, variables: Sequence[int], quotes: Sequence[Quote], dt: float) -> None:
        given = {quote.maturity for quote in quotes} - {None}
        if len(quotes) > 1 and len(given) < len(quotes):
            raise InputError(f"Each column of curve {name!r} needs a maturity of its own, such as maturity: 3M.")
        self.variables = list(variables)
        self.quotes = list(quotes)
        self.maturities = [quote.maturity or dt for quote in quotes]
        self._dt, self._years = dt, np.array(self.maturities)
        self.level_weights = _level_and_slope(self._years)[0] * self._years  # on the rates, to first order

    def growth(self, values: Tensor, years: np.ndarray) -> Tensor:
        """G at any maturities, (K, maturities)."""
        rates = zip(values[:, self.variables].T, self.quotes, self.maturities, strict=True)
        quoted = torch.stack([log_growth(*rate) for rate in rates], dim=1)
        return quoted @ values.new_tensor(_interpolation(self._years, years)).T

    def forward_rates(self, values: Tensor) -> Tensor:
        """Each rate as it can be locked in today for a start one step ahead, (K, rates)."""
        growths = self.growth(values, self._dt + np.r_[0.0, self._years]).T
        rates = zip(growths[1:] - growths[0], self.quotes, self.maturities, strict=True)
        return torch.stack([quoted_rate(*rate) for rate in rates], dim=1)


def _shapes(years: np.ndarray, longest: float) -> np.ndarray:
    decay_time = DECAY_SHARE * longest
    return np.stack([years, -decay_time * np.expm1(-years / decay_time)], axis=1)


def _level_and_slope(maturities: np.ndarray) -> np.ndarray:
    """The matrix (2, rates) that takes G at `maturities` to the level and the slope."""
    longest = maturities.max()
    order = np.argsort(maturities)
    if len(maturities) == 1:
        return np.array([[1 / longest], [0.0]])
    anchors = [min(order[:-1], key=lambda index: abs(maturities[index] - longest / 2)), order[-1]]
    return np.linalg.solve(_shapes(maturities[anchors], longest), np.eye(len(maturities))[anchors])


def _interpolation(maturities: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The matrix that takes G at `maturities` to G at `times`."""
    longest = maturities.max()
    order = np.argsort(maturities)
    fitted = _level_and_slope(maturities)
    misses = np.eye(len(maturities)) - _shapes(maturities, longest) @ fitted
    between = [np.interp(times, [0, *maturities[order]], [0, *miss]) for miss in misses[order].T]
    return _shapes(times, longest) @ fitted + np.stack(between, axis=1)
