"""`HullWhite`: one interest rate that reverts, with a drift that gives back today's yield curve.

`market/hull_white_curve.py` has the formulas. Each step is taken under the measure of its own discount factor, in which
the next rate is normal. So there is no error from the length of the step.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.market.columns import BOND
from torchlattice.processes.market.hull_white_curve import HullWhiteCurve
from torchlattice.processes.market.rates import maturities_in_years
from torchlattice.processes.models.parameters import finite_vector, step_length
from torchlattice.processes.noise import Noise
from torchlattice.tensors.inputs import CPU, as_tensor, require_finite

HIGHEST_RATE = 1.0  # a larger one is surely in percent
HIGHEST_VOLATILITY = 0.15  # a larger one is surely in percent, or is Black's


class HullWhite:
    """The interest-rate model of Hull and White, which gives back today's yield curve. It needs no history.

    Hand it to `build` as a `Process`. The short rate follows `dr = (drift(t) - reversion * r) dt + volatility * dW`,
    and each step is exact, however long. The one variable is the rate for the next step, as a fraction a year,
    continuously compounded; it may be negative. The lattice's `discount` and `bond_price` give the whole curve at each
    node. The rates of `curve`, `volatility` and `reversion` may be tensors that require gradients.

    Args:
        curve: Today's zero-coupon rates by maturity, as fractions a year, continuously compounded. A maturity is a
            length or a number of years, as in `{"6M": 0.031, 2: 0.029, "10Y": 0.033}`. The forward rate is constant
            between two maturities, and beyond the last.
        volatility: The volatility of the rate itself, per square root of a year. 0.01 is one percentage point in a
            year.
        reversion: The speed of reversion, per year. A gap halves in `log(2) / reversion` years. It may be 0.
        dt: The length of a step, in years.
        name: The variable's name.

    Attributes:
        names: A list that holds the variable's name.
        dt: The length of a step, in years.

    Raises:
        InputError: If a rate is 1 or more in size, or `volatility` is above 0.15, as numbers in percent would be; if a
            maturity is repeated, 0 or over 100 years; if `volatility` or `reversion` is negative; or if `dt` is not
            positive.
    """

    def __init__(
        self, curve: Mapping[Any, Any], volatility: Any, reversion: Any, *, dt: float, name: str = "rate"
    ) -> None:
        self.curve, self.volatility, self.reversion = curve, volatility, reversion
        self.dt = float(step_length(dt, CPU))
        self.names, self.rules = [str(name)], [BOND]
        self.initial()

    @property
    def _market(self) -> HullWhiteCurve:
        """Made afresh, so that it follows parameters that an optimiser changes."""
        if not hasattr(self.curve, "items") or len(self.curve) == 0:
            raise InputError("curve must map maturities to zero rates, as in {'1Y': 0.031, '10Y': 0.033}.")
        keys, quoted = zip(*self.curve.items(), strict=True)
        maturities, rates = maturities_in_years(keys), as_tensor(list(quoted), "The rates of curve")
        require_finite(rates, "The rates of curve", ["entry"])
        if rates.ndim != 1 or len(np.unique(maturities)) < len(maturities) or maturities.min() == 0:
            raise InputError(f"curve must have one rate for each maturity, and those above 0; got {list(keys)}.")
        if (largest := float(rates.detach().abs().max())) >= HIGHEST_RATE:
            raise InputError(f"The rates of curve are fractions, 0.03 for 3%; got {largest:g}. Divide them by 100.")
        reversion = finite_vector(self.reversion, "reversion", 1, rates.device, least=0.0)[0]
        volatility = finite_vector(self.volatility, "volatility", 1, rates.device, least=0.0)[0]
        if volatility.item() > HIGHEST_VOLATILITY:
            raise InputError(
                f"volatility is that of the rate itself, 0.01 for one point a year; got {volatility.item():g}. "
                "Divide percent by 100, and multiply a Black volatility by the rate."
            )
        order = maturities.argsort()
        return HullWhiteCurve(self.names[0], self.dt, maturities[order], rates[order], reversion, volatility)

    def initial(self) -> tuple[Tensor, None]:
        return self._market.first_rate(), None

    def forwards(self, values: Tensor, t: int) -> Tensor:
        # At this forward rate, the next step's bond has its forward price. The rate's mean lies above it.
        return self._market.forwards(values, t, values)

    def step(self, values: Tensor, hidden: None, t: int, noise: Noise) -> tuple[Tensor, None]:
        market = self._market
        deviation = market.step_deviation().to(values.device)
        return market.forwards(values, t, values) + deviation**2 * self.dt / 2 + deviation * noise.normal(1), None
