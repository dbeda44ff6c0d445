"""Published values to measure against, read from third-party copies of the tables."""

import math
from typing import NamedTuple

from torch import Tensor

from torchlattice.decisions.pricing.valuation import BermudanValue, bermudan
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.models.brownian import GeometricBrownian


class Option(NamedTuple):
    """A Bermudan put on one asset, or a call on the greatest of several independent ones."""

    kind: str
    assets: int
    spot: float
    strike: float
    rate: float
    dividend: float
    volatility: float
    years: int
    steps: int
    published: float

    @property
    def name(self) -> str:
        if self.kind == "put":
            return f"put {self.spot:g}, vol {self.volatility:g}, {self.years}y"
        return f"max-call on {self.assets}"

    def process(self) -> GeometricBrownian:
        spot = [self.spot] * self.assets
        return GeometricBrownian(spot, self.volatility, self.rate, self.dividend, dt=self.years / self.steps)

    def payoff(self, values: Tensor, t: int) -> Tensor:
        return self.strike - values[:, 0] if self.kind == "put" else values.amax(1) - self.strike

    def valued(self, lattice: Lattice) -> BermudanValue:
        return bermudan(lattice, self.payoff, discount=math.exp(-self.rate * self.years / self.steps))

    def price(self, lattice: Lattice) -> float:
        return self.valued(lattice).value.item()

    def variance(self) -> float:
        """Of each asset at the last stage."""
        forward = self.spot * math.exp((self.rate - self.dividend) * self.years)
        return forward**2 * math.expm1(self.volatility**2 * self.years)


# Longstaff and Schwartz (2001), Table 1, finite differences.
_PUT_COLUMNS = [(0.2, 1), (0.2, 2), (0.4, 1), (0.4, 2)]
_PUT_ROWS = {
    36: [4.478, 4.840, 7.101, 8.508],
    38: [3.250, 3.745, 6.148, 7.670],
    40: [2.314, 2.885, 5.312, 6.920],
    42: [1.617, 2.212, 4.582, 6.248],
    44: [1.110, 1.690, 3.948, 5.647],
}
PUTS = [
    Option("put", 1, spot, 40, 0.06, 0.0, volatility, years, 50 * years, price)
    for spot, prices in _PUT_ROWS.items()
    for (volatility, years), price in zip(_PUT_COLUMNS, prices, strict=True)
]

# Andersen and Broadie (2004): the binomial value for two assets; for five, the middle of Broadie and Cao's interval.
# Beside each is half the width of a 95% interval, which for two assets is from Becker, Cheridito and Jentzen (2019).
_MAX_CALL_ROWS = {
    2: {90: (8.075, 0.011), 100: (13.902, 0.015), 110: (21.345, 0.009)},
    5: {90: (16.637, 0.017), 100: (26.140, 0.025), 110: (36.754, 0.044)},
}
MAX_CALL_UNCERTAINTY = {
    Option("max-call", assets, spot, 100, 0.05, 0.1, 0.2, 3, 9, price): uncertainty
    for assets, row in _MAX_CALL_ROWS.items()
    for spot, (price, uncertainty) in row.items()
}
MAX_CALLS = [option for option in MAX_CALL_UNCERTAINTY if option.spot == option.strike]

# The least mean squared error of n points for N(0, I_d), by (d, n). For d = 1 it comes from Lloyd's iteration on the
# exact density; otherwise from the grids of Pagès and Printems.
_LINE = {2: 0.3633802, 4: 0.1174818, 8: 0.03454776, 10: 0.02293705, 16: 0.009501008, 20: 0.00620779, 32: 0.002504668}
_GRIDS = {
    2: [0.32901, 0.17818, 0.07522, 0.03874],
    3: [0.92587, 0.61626, 0.35411, 0.22939],
    5: [2.53529, 1.98769, 1.42984, 1.10906],
}
QUANTIZERS = {(1, nodes): error for nodes, error in _LINE.items()} | {
    (dim, nodes): error
    for dim, errors in _GRIDS.items()
    for nodes, error in zip((10, 20, 50, 100), errors, strict=True)
}
