"""Holding a lattice to its bonds' forward prices, and measuring what a trader in bonds would earn where it is not."""

from typing import Any

import torch
from torch import Tensor

from torchlattice.audit.constraints import StepAudit, audit_step
from torchlattice.audit.means import LatticeArrays
from torchlattice.tensors.arcs import Arcs

BASIS_POINTS = 1e4
WORTH_A_WARNING = 1.0  # basis points a year, which is about what a liquid bond costs to trade


def audit_with_bonds(
    market: Any,
    built: LatticeArrays,
    targets: list[Tensor],
    stored: list[Tensor],
    traded: list[int],
    tolerance: float,
) -> tuple[list[StepAudit], Tensor]:
    """Measure each step of a lattice that has rates, and return the profit (steps, d) on their bonds too.

    Under `forward: bond` a rate has no target for its mean but the `stored` one, and it is its bond that is tested.
    """
    bonds, rates = market.bonds, market.bonds.variables
    steps, profits = [], []
    for t, arcs in enumerate(built.transitions):
        reach, successors = built.reach[t], built.nodes[t + 1]
        fair, means = market.forwards(built.nodes[t], t, targets[t]), targets[t].clone()
        means[:, rates] = stored[t][:, rates]
        found = audit_step(reach, arcs, successors, means, traded, tolerance)
        if bonds:
            prices = bonds.prices(successors)
            expected, forward_prices = arcs @ prices, bonds.prices(fair)
            errors = torch.maximum(found.forward_error, (expected / forward_prices - 1).abs())
            found.forward_error[:, rates] = errors[:, rates]
            found.phantom_profit[rates] = (reach @ (bonds.quotes(expected) - fair).abs())[rates]
            among_prices = audit_step(reach, arcs, prices, forward_prices, traded, tolerance)
            found = found._replace(interior=among_prices.interior)
        steps.append(found)
        profits.append(_profit(market.all_bonds, reach, arcs, successors, fair))
    return steps, torch.stack(profits)


def _profit(bonds: Any, reach: Tensor, arcs: Arcs, successors: Tensor, forwards: Tensor) -> Tensor:
    """The expected gain (d,) on one unit of money, long or short, in basis points. NaN but for rates."""
    gains = reach @ (arcs @ bonds.prices(successors) / bonds.prices(forwards) - 1).abs()
    profit = torch.full_like(gains, torch.nan)
    profit[bonds.variables] = BASIS_POINTS * gains[bonds.variables]
    return profit


def bond_warnings(names: list[str], rules: list[str], profit: Tensor, years: float) -> list[str]:
    """For the worst of the rates under `forward: curve`. `profit` is (steps, d), over `years` in all."""
    totals = zip(names, rules, profit.sum(0).tolist(), strict=True)
    large = {name: total for name, rule, total in totals if rule == "curve" and total > WORTH_A_WARNING * years}
    if not large:
        return []
    name = max(large, key=large.__getitem__)
    return [
        f"Under forward: curve, the bond of {name!r} earns a phantom profit of {large[name]:,.1f} basis points in "
        f"{years:.3g} years, since its price is convex in its rate. If the decisions hold bonds or deposits, give the "
        "rates forward: bond."
    ]
