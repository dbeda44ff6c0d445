"""`RateMarket`: what a lattice must know to price bonds and to discount at its nodes.

A lattice with interest rates keeps one, and saves it as JSON data. There are two kinds: `ForwardRules`, whose curves
are quoted among the variables, and `HullWhiteCurve`, whose curve follows from one rate.
"""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.market.bonds import Bonds
from torchlattice.processes.market.columns import LONGEST_MATURITY
from torchlattice.processes.market.schedule import parse_period


class RateMarket(ABC):
    names: list[str]  # of all variables
    has_rates = True
    dt: float  # the step in years
    bonds: Bonds  # of the rates under `forward: bond`
    all_bonds: Bonds  # and of those under `forward: curve` too

    @abstractmethod
    def forwards(self, values: Tensor, t: int, own: Tensor) -> Tensor:
        """The forwards of `values` (K, d), and `own` where there is no rule. A rate's is its bond's forward price's."""

    @abstractmethod
    def bond_prices(self, values: Tensor, t: int, years: np.ndarray, curve: str | None) -> Tensor:
        """The prices (K, maturities), in home money, of one unit that is paid `years` after stage `t`."""

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "RateMarket":
        """The market with `function` applied to any tensors that it holds."""
        return self

    @abstractmethod
    def record(self) -> dict[str, Any]:
        """JSON data with a `kind`, from which `from_record` of that kind makes the same market."""


def maturities_in_years(maturities: Any) -> np.ndarray:
    """One or more lengths of time, each in years or written as 6M. The result is flat."""
    listed = maturities.tolist() if hasattr(maturities, "tolist") else maturities
    years = []
    for item in [listed] if isinstance(listed, str) or not hasattr(listed, "__iter__") else listed:
        length = parse_period(item, "maturity").years if isinstance(item, str) else item
        if (
            isinstance(length, bool)
            or not isinstance(length, numbers.Real)
            or not 0 <= float(length) <= LONGEST_MATURITY
        ):
            raise InputError(f"A maturity is a length such as 6M, or years from 0 to {LONGEST_MATURITY}; got {item!r}.")
        years.append(float(length))
    return np.array(years)
