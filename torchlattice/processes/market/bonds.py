"""The zero-coupon bonds behind quoted rates. They, and not the rates, are what can be bought and sold.

A bond's price is convex in its rate. So a lattice in which each rate's mean is its forward rate pays for holding
bonds, and `forward: bond` holds the bonds' mean prices instead. A foreign bond is bought with home money, at the spot
times its own price, which also brings in the covariance of the two (the quanto term).
"""

from collections import UserList
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.market.columns import PAYMENTS, Quote
from torchlattice.processes.market.yield_curve import log_growth, quoted_rate


class Bond(NamedTuple):
    name: str
    variable: int  # that holds its rate
    quote: Quote
    years: float
    spot: int | None = None  # the variable that turns its currency into home money

    def price(self, rate: Tensor) -> Tensor:
        """In its own money."""
        return torch.exp(-log_growth(rate, self.quote, self.years))

    @property
    def payments(self) -> float:
        """Of interest, in a year."""
        return PAYMENTS[self.quote.compounding] or 1 / self.years


class Bonds(UserList[Bond]):
    """A change of coordinates, from rows of quotes (..., d) to rows in which bonds' prices stand for their rates."""

    @property
    def variables(self) -> list[int]:
        return [bond.variable for bond in self]

    def prices(self, values: Tensor) -> Tensor:
        columns = list(values.unbind(-1))
        for bond in self:
            price = bond.price(columns[bond.variable])
            columns[bond.variable] = price if bond.spot is None else price * columns[bond.spot]
        return torch.stack(columns, -1)

    def quotes(self, prices: Tensor) -> Tensor:
        """The inverse of `prices`."""
        columns = list(prices.unbind(-1))
        for _, variable, quote, years, spot in self:
            price = columns[variable] if spot is None else columns[variable] / columns[spot]
            columns[variable] = quoted_rate(-price.log(), quote, years)
        return torch.stack(columns, -1)

    def slopes(self, values: Tensor) -> Tensor:
        """The derivatives (n, d, d) of each row of `prices` in its row of `values`."""
        prices = self.prices(values)
        slopes = torch.diag_embed(torch.ones_like(values))
        for bond in self:
            index, unit = bond.variable, bond.quote.scale
            duration = bond.years / (1 + unit * values[:, index] / bond.payments)
            slopes[:, index, index] = -prices[:, index] * duration * unit
            if bond.spot is not None:
                slopes[:, index, bond.spot] = prices[:, index] / values[:, bond.spot]
        return slopes

    def require_priced(self, values: Tensor, where: str) -> None:
        """Refuse a rate so far below zero that its bond has no price."""
        for bond in self:
            lowest, limit = values[..., bond.variable].detach().min(), -bond.payments / bond.quote.scale
            if lowest <= limit:
                raise InputError(
                    f"Column {bond.name!r} reaches {lowest:.4g} {where}. With {bond.quote.compounding} compounding, a "
                    f"bond has no price at {limit:.4g} or below. Check the column's unit and compounding, or give it "
                    "a lower bound."
                )
