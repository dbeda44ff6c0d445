"""The forward of each variable: the price agreed today for delivery one step later.

A lattice is free of arbitrage when each node's expected successor is its forward. The rule for an exchange rate is
covered interest parity, for an asset the cost of carry, and for an interest rate the forward rate of its curve.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.processes.market.columns import Column
from torchlattice.processes.market.yield_curve import YieldCurve


class ForwardRules:
    """The forwards, one step of `dt` years ahead, that each row's own prices and rates imply."""

    def __init__(self, columns: Sequence[Column], dt: float) -> None:
        self._columns = list(columns)
        self._dt = dt
        quotes = {index: column.quote for index, column in enumerate(columns) if column.quote is not None}
        members: dict[str, list[int]] = {}
        for index, quote in quotes.items():
            members.setdefault(quote.curve or columns[index].name, []).append(index)
        self.curves = {
            name: YieldCurve(name, variables, [quotes[index] for index in variables], dt)
            for name, variables in members.items()
        }
        alone = {columns[index].name: YieldCurve("", [index], [quote], dt) for index, quote in quotes.items()}
        self._sources = alone | self.curves
        for column in columns:
            for source in (column.funding, column.income):
                if isinstance(source, str) and source not in self._sources:
                    raise InputError(
                        f"Column {column.name!r} takes a rate from {source!r}, which is neither a curve nor a column "
                        f"of kind: rate. Those are: {', '.join(self._sources) or 'none'}."
                    )

    def __call__(self, values: Tensor, own: Tensor) -> Tensor:
        """Return the forwards of `values` (K, d), and `own` for the columns that have no market rule."""
        forwards = list(own.T)
        for curve in self.curves.values():
            for index, rate in zip(curve.variables, curve.forward_rates(values).T, strict=True):
                if self._columns[index].rule == "curve":
                    forwards[index] = rate
        for index, column in enumerate(self._columns):
            if column.rule in ("parity", "carry"):
                growth = self._growth(column.funding, values) - self._growth(column.income, values)
                forwards[index] = values[:, index] * torch.exp(growth)
        return torch.stack(forwards, dim=1)

    def _growth(self, source: str | float, values: Tensor) -> Tensor:
        if isinstance(source, str):
            return self._sources[source].step_growth(values)
        return values.new_tensor(source * self._dt)
