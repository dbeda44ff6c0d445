"""Volatility that fades near a floor, for variables that are modelled in levels.

Symmetric shocks of the size that a crisis left in the history would take a 7% rate to -10%. So below today's level
a shock is scaled by the distance to the floor. That changes no mean. The rates of one curve fade together, which
keeps their spreads in proportion, and the level that the curve tends to counts as one of them.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.processes.columns import UNITS, Column
from torchlattice.processes.yield_curve import YieldCurve

RATE_MARGIN = 0.01  # a rate's floor is this far below zero, or below the lowest rate seen
LEAST_SHARE = 0.05  # of a shock, so that no node is riskless


class _Group(NamedTuple):
    variables: list[int]
    gauges: np.ndarray  # (g, d): combinations of the variables that are held above the floor
    floor: float
    room: float  # above the floor, where the fading starts


class Floors:
    def __init__(
        self, columns: Sequence[Column], curves: Iterable[YieldCurve], values: np.ndarray, deviations: np.ndarray
    ) -> None:
        """`deviations` are those of one step's change."""
        identity, groups = np.eye(len(columns)), []
        for curve in curves:
            rates = identity[curve.variables] * [[UNITS[quote.unit]] for quote in curve.quotes]
            gauges = np.vstack([rates, curve.level_weights @ rates])
            today = (gauges @ values[-1]).min()
            floor = min(0.0, today, (values @ rates.T).min()) - RATE_MARGIN
            groups.append(_Group(curve.variables, gauges, floor, today - floor))
        for index, column in enumerate(columns):
            if column.kind != "price" and math.isfinite(column.lower) and deviations[index] > 0:
                room = max(values[-1, index] - column.lower, deviations[index])
                groups.append(_Group([index], identity[[index]], column.lower, room))
        self._groups = groups

    def __bool__(self) -> bool:
        return bool(self._groups)

    def shares(self, values: Tensor, shocks: Tensor) -> Tensor:
        """The share of its shock that each of `values` (d, N) takes. It is the same for the opposite shock."""
        shares = torch.ones_like(values)
        for variables, gauges, floor, room in self._groups:
            weights = values.new_tensor(gauges)
            reach = (weights @ shocks).abs().clamp(min=room)  # so that no single shock jumps the floor
            share = ((weights @ values - floor) / reach).amin(0).clamp(LEAST_SHARE, 1.0)
            for variable in variables:
                shares[variable] *= share
        return shares
