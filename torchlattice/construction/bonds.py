"""A stage under `forward: bond`, where it is the bonds' expected prices that must be exact.

The stage is solved in the user's quotes as any other is, so its variance is the model's. Two things are added.

1. Before: each parent's mean rates are set to those at which its samples price the bonds rightly.
2. After: the nodes differ from the samples in their convexity, which leaves a small error. Gauss-Newton steps remove
   it, by the least change of nodes and transitions, as `quantization/feasibility/restoration.py` does for the forwards.

Those steps can stall where the nodes have little room: on a bound, or with more rates than factors. Such a stage is
solved again among the bonds' prices, where the constraints are linear. It is then their variance that is matched.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchlattice.quantization.feasibility.least_change import Features, LeastChange, indicators_of, tilted
from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import first_order, solved_on_return

if TYPE_CHECKING:  # it loads pandas, which most builds do not need
    from torchlattice.processes.market.bonds import Bonds

_MEAN_ROUNDS = 2  # the second leaves far less than the nodes' own convexity adds
_MOBILITY = 0.1  # of the stage's covariance: how readily a node moves, against a change of transitions
_RIDGE = 0.05  # of each variance, so that a node may move where no sample does
_CONSTANT = 1e-12  # of its size; a variable that varies by less stays still
_STEPS = 8  # it takes three or four, unless it has stalled
_BACKTRACKS = 4
_ACTIVE_SET_CHANGES = 4
_ROUNDING = 4e-15  # of a bond's price
_WATCHED_MASS = 1.5  # times the least probability: such a node's probability is held
_MASS_DAMPING = 1e-3
_CORRECTIONS = 2  # each makes one more order of derivatives exact


def convex_means(bonds: Bonds, samples: Tensor, forwards: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """The means (K, d) to which samples about the `forwards` must shift, for their bonds to have the forward prices."""
    is_bond = torch.zeros_like(lower, dtype=torch.bool)
    is_bond[bonds.variables] = True
    bonds.require_priced(samples, "in the model's scenarios")
    shift = torch.zeros_like(forwards)
    for _ in range(_MEAN_ROUNDS):
        shift = shift + is_bond * (forwards - bonds.quotes(bonds.prices(samples + shift[:, None]).mean(1)))
    # A forward that is itself out of bounds is left so, for the stage to refuse.
    return (forwards + shift).clamp(torch.minimum(lower, forwards.detach()), torch.maximum(upper, forwards.detach()))


@dataclass(frozen=True)
class BondTargets:
    bonds: Bonds
    prices: Tensor  # (K, d): the forward price of each bond, and the forward of each other variable


class PriceCoordinates:
    """Coordinates in which the constraints are linear and the bounds are a box.

    A foreign bond's bound is a multiple of the spot, so its price is measured from that, for the nearer of its bounds.
    """

    def __init__(self, bonds: Bonds, lower: Tensor, upper: Tensor, centre: Tensor) -> None:
        self._bonds, self.lower, self.upper = bonds, lower.clone(), upper.clone()
        self._shear = centre.new_zeros(len(centre), len(centre))
        for bond in bonds:
            index = bond.variable
            dearest, cheapest = bond.price(lower[index]).nan_to_num(torch.inf, torch.inf), bond.price(upper[index])
            if bond.spot is None:
                self.lower[index], self.upper[index] = cheapest, dearest
            elif upper[index] - centre[index] <= centre[index] - lower[index]:
                self._shear[bond.spot, index], self.lower[index], self.upper[index] = cheapest, 0.0, torch.inf
            else:
                self._shear[bond.spot, index], self.lower[index], self.upper[index] = dearest, -torch.inf, 0.0

    def of_prices(self, prices: Tensor) -> Tensor:
        return prices - prices @ self._shear

    def enter(self, values: Tensor) -> Tensor:
        return self.of_prices(self._bonds.prices(values))

    def leave(self, points: Tensor) -> Tensor:
        return self._bonds.quotes(points + points @ self._shear)


class BondCorrection:
    """Makes a solved stage's bonds exact, and then their derivatives."""

    def __init__(self, targets: BondTargets, problem: Problem, covariance: Tensor, least: float) -> None:
        """`covariance` is the stage's, and `least` the least probability of a node."""
        self._bonds, self._targets, self._problem, self._least = targets.bonds, targets.prices, problem, least
        variances = covariance.detach().diagonal()
        varies = variances > (_CONSTANT * problem.size).square()
        self._freedom = (covariance.detach() + _RIDGE * variances.diag()) * (varies & varies[:, None])
        spread = torch.where(varies, variances.sqrt(), problem.size)
        # What one standard deviation of each quote does to its price: at each parent, and on average.
        self._units = self._bonds.slopes(problem.forwards).diagonal(dim1=1, dim2=2).abs() * spread
        self._unit = problem.weights @ self._units
        self._sizes = problem.size.repeat(len(self._targets), 1)
        self._sizes[:, self._bonds.variables] = self._targets.detach()[:, self._bonds.variables]

    def exact(self, nodes: Tensor, transitions: Arcs) -> tuple[Tensor, Arcs] | None:
        """Nodes and transitions near these with which every bond is exact, or None if none were found."""
        nodes = nodes.clamp(self._problem.lower, self._problem.upper)
        errors = self._errors(nodes, transitions)
        for _ in range(_STEPS):
            if self._worst(errors) <= _ROUNDING or (better := self._step(nodes, transitions, errors)) is None:
                break
            nodes, transitions, errors = better
        return (nodes, transitions) if self._worst(errors) <= TOLERANCE else None

    def differentiable(self, nodes: Tensor, transitions: Arcs) -> tuple[Tensor, Arcs]:
        """The same exact stage, with derivatives along which it stays exact."""
        fixed, arcs = nodes.detach(), transitions.detach()
        held = (fixed <= self._problem.lower) | (fixed >= self._problem.upper)
        system, into_quotes, watched = self._system(fixed, arcs, held)
        for _ in range(_CORRECTIONS):
            errors = first_order(self._errors(nodes, transitions) / self._unit).flatten()
            effects = torch.nn.functional.pad(-errors, (0, watched))
            tilts, moves = system.change(solved_on_return(effects, system.solve))
            nodes = nodes + (into_quotes @ moves[..., None])[..., 0]
            transitions = arcs.with_chances(transitions.chances + arcs.chances * tilts)
        return nodes, transitions

    def _errors(self, nodes: Tensor, transitions: Arcs) -> Tensor:
        return transitions @ self._bonds.prices(nodes) - self._targets

    def _worst(self, errors: Tensor) -> float:
        return float((errors / self._sizes).abs().max())

    def _step(self, nodes: Tensor, transitions: Arcs, errors: Tensor) -> tuple[Tensor, Arcs, Tensor] | None:
        """One step with backtracking, or None if none lowers the error."""
        lower, upper = self._problem.lower, self._problem.upper
        held = torch.zeros_like(nodes, dtype=torch.bool)
        for _ in range(_ACTIVE_SET_CHANGES):
            system, into_quotes, watched = self._system(nodes, transitions, held)
            effects = torch.nn.functional.pad(-(errors / self._unit).flatten(), (0, watched))
            tilts, moves = system.change(system.solve(effects))
            moves = (into_quotes @ moves[..., None])[..., 0]
            crossing = ((nodes <= lower) & (moves < 0)) | ((nodes >= upper) & (moves > 0))
            if not bool(crossing.any()):
                break
            held = held | crossing
        for halvings in range(_BACKTRACKS if self._worst(errors) > TOLERANCE else 1):
            trial = (nodes + moves / 2**halvings).clamp(lower, upper), tilted(transitions, tilts / 2**halvings)
            left = self._errors(*trial)
            if float((left / self._units).norm()) < float((errors / self._units).norm()):
                return *trial, left
        return None

    def _system(self, nodes: Tensor, transitions: Arcs, held: Tensor) -> tuple[LeastChange, Tensor, int]:
        """The linear step among the prices, the map from its moves to the quotes', and how many nodes it watches."""
        slopes = self._bonds.slopes(nodes) / self._unit[:, None]
        free = slopes * ~held[:, None]
        rare = (transitions.reached(self._problem.weights) < _WATCHED_MASS * self._least).nonzero()[:, 0]
        indicators = indicators_of(rare, nodes) / (self._least or 1.0)
        system = LeastChange(
            self._bonds.prices(nodes) / self._unit,
            transitions,
            self._problem.weights,
            nodes.new_full((len(nodes),), _MOBILITY),
            free @ self._freedom @ free.mT,
            Features(indicators, nodes.new_zeros(*nodes.shape, len(rare))),
            _MASS_DAMPING,
        )
        moving = ~held & (self._freedom.diagonal() > 0)
        return system, torch.linalg.inv(slopes) * moving[..., None], len(rare)
