"""The forward of each variable: the price agreed today for delivery one step later.

A lattice is free of arbitrage when each node's expected successor is its forward. The rule for an exchange rate is
covered interest parity, for an asset the cost of carry, and for an interest rate the forward rate of its curve. Under
`forward: bond` it is the rate's bond that must have its forward price; see `bonds.py`.
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.history.common.messages import listed
from torchlattice.processes.market.bonds import Bond, Bonds
from torchlattice.processes.market.columns import BOND, RATE_RULES, ModelColumn, Quote
from torchlattice.processes.market.rates import RateMarket
from torchlattice.processes.market.yield_curve import YieldCurve

_PRICE_RULES = ("parity", "carry")


class ForwardRules(RateMarket):
    """The forwards, one step of `dt` years ahead, that each row's own prices and rates imply."""

    def __init__(self, columns: Sequence[ModelColumn], dt: float) -> None:
        self._columns = list(columns)
        self.names, self.dt = [column.name for column in columns], dt
        quotes = {index: column.quote for index, column in enumerate(columns) if column.quote is not None}
        members: dict[str, list[int]] = {}
        for index, quote in quotes.items():
            members.setdefault(quote.curve or columns[index].name, []).append(index)
        self.curves = {
            name: YieldCurve(name, variables, [quotes[index] for index in variables], dt)
            for name, variables in members.items()
        }
        self.has_rates = bool(self.curves)
        alone = {columns[index].name: YieldCurve("", [index], [quote], dt) for index, quote in quotes.items()}
        self._sources = alone | self.curves
        self._curve_of = {columns[index].name: name for name, variables in members.items() for index in variables}
        self._curve_of |= {name: name for name in self.curves}
        for column in columns:
            for source in (column.funding, column.income):
                if isinstance(source, str) and source not in self._sources:
                    raise InputError(
                        f"Column {column.name!r} takes a rate from {source!r}, which is neither a curve nor a column "
                        f"of kind: rate. Those are: {', '.join(self._sources) or 'none'}."
                    )
        for index in quotes:
            if columns[index].rule == BOND and (cause := self._without_home_price(self._curve_of[self.names[index]])):
                raise InputError(f"Column {self.names[index]!r} has forward: bond, but {cause}, or use forward: curve.")
        self.bonds, self.all_bonds = self._bonds([BOND]), self._bonds(RATE_RULES)

    def forwards(self, values: Tensor, t: int, own: Tensor) -> Tensor:
        forwards = list(own.T)
        for curve in self.curves.values():
            for index, rate in zip(curve.variables, curve.forward_rates(values).T, strict=True):
                if self._columns[index].rule in RATE_RULES:
                    forwards[index] = rate
        for index, column in enumerate(self._columns):
            if column.rule in _PRICE_RULES:
                growth = self._growth(column.funding, values) - self._growth(column.income, values)
                forwards[index] = values[:, index] * torch.exp(growth)
        return torch.stack(forwards, dim=1)

    def bond_prices(self, values: Tensor, t: int, years: np.ndarray, curve: str | None) -> Tensor:
        source = self._home() if curve is None else curve
        if not isinstance(source, str) and curve is None:
            return values.new_tensor(np.exp(-source * years)).expand(len(values), -1)
        if source not in self.curves:
            raise InputError(f"There is no curve {source!r}. The curves are {listed(self.curves)}.")
        if cause := self._without_home_price(source):
            raise InputError(f"The bonds of curve {source!r} have no one price: {cause}.")
        prices = torch.exp(-self.curves[source].growth(values, years))
        return math.prod((values[:, spot, None] for spot in self._spots(source)), start=prices)

    def record(self) -> dict[str, Any]:
        kept = ("name", "kind", "rule", "quote", "funding", "income")
        columns = [{key: asdict(column)[key] for key in kept} for column in self._columns]
        return {"kind": "curves", "dt": self.dt, "columns": columns}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "ForwardRules":
        columns = [
            ModelColumn(
                **column | {"quote": column["quote"] and Quote(**column["quote"])}, lower=-math.inf, upper=math.inf
            )
            for column in record["columns"]
        ]
        return cls(columns, record["dt"])

    def _growth(self, source: str | float, values: Tensor) -> Tensor:
        if isinstance(source, str):
            return self._sources[source].growth(values, np.array([self.dt]))[:, 0]
        return values.new_tensor(source * self.dt)

    def _money(self, source: str | float) -> str | float:
        """The curve that a source of rates belongs to, or the constant."""
        return self._curve_of[source] if isinstance(source, str) else source

    def _spots(self, curve: str) -> list[int]:
        """The prices for which this curve is the foreign one."""
        return [index for index, column in enumerate(self._columns) if self._money(column.income) == curve]

    def _home(self) -> str | float:
        funding = {self._money(column.funding) for column in self._columns if column.rule in _PRICE_RULES}
        homes = {money for money in funding or self.curves if not isinstance(money, str) or not self._spots(money)}
        homes = homes & set(self.curves) or homes
        if len(homes) != 1:
            raise InputError(f"It is not plain which curve is the home one. Give curve=, from {listed(self.curves)}.")
        return homes.pop()

    def _without_home_price(self, curve: str) -> str | None:
        """Why a bond of this curve has no one price in home money, with a remedy; None if it has."""
        spots = self._spots(curve)
        if len(spots) > 1:
            names = listed(self.names[spot] for spot in spots)
            return f"its curve is the foreign one of several prices, {names}. Keep one of those"
        if spots and isinstance(money := self._money(self._columns[spots[0]].funding), str) and self._spots(money):
            return (
                f"{self.names[spots[0]]!r} prices it in the money of curve {money!r}, which is itself foreign. Quote "
                "every exchange rate in one home currency"
            )
        return None

    def _bonds(self, rules: Collection[str]) -> Bonds:
        bonds = []
        for name, curve in self.curves.items():
            if self._without_home_price(name) is None:
                spot = next(iter(self._spots(name)), None)
                quoted = zip(curve.variables, curve.quotes, curve.maturities, strict=True)
                bonds += [
                    Bond(self.names[each[0]], *each, spot) for each in quoted if self._columns[each[0]].rule in rules
                ]
        return Bonds(bonds)
