"""A stage under `forward: bond`, where it is the bonds' expected prices that must be exact.

The stage is solved in the user's quotes as any other is, so its variance is the model's. Two things are added.

1. Before: each parent's mean rates are set to those at which its samples price the bonds rightly.
2. After: the nodes differ from the samples in their convexity, which leaves a small error. Gauss-Newton steps remove
   it, by the least change of nodes and transitions, as `stage/feasibility/restoration.py` does for the forwards.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchlattice.autograd import first_order, solved_on_return
from torchlattice.errors import ConvergenceError
from torchlattice.processes.protocol import move_mean
from torchlattice.stage.feasibility.restoration import Features, LeastChange, tilted
from torchlattice.stage.problem import TOLERANCE, Problem

if TYPE_CHECKING:  # it loads pandas, which most builds do not need
    from torchlattice.processes.market.bonds import Bonds

_MEAN_ROUNDS = 2  # the second leaves far less than the nodes' own convexity adds
_MOBILITY = 0.1  # of the stage's covariance: how readily a node moves, against a change of transitions
_STEPS = 30  # it takes about four; more are needed only where bounds hold many nodes
_BACKTRACKS = 10
_ACTIVE_SET_CHANGES = 4
_ROUNDING = 4e-15  # of a bond's price
_WATCHED_MASS = 1.5  # times the least probability: such a node's probability is held
_MASS_DAMPING = 1e-3
_CORRECTIONS = 2  # each makes one more order of derivatives exact


def convex_means(
    bonds: Bonds, samples: Tensor, means: Tensor, forwards: Tensor, lower: Tensor, upper: Tensor
) -> Tensor:
    """The means (K, d) onto which samples must be moved, for their bonds to have the prices of the `forwards`."""
    is_bond = torch.zeros_like(lower, dtype=torch.bool)
    is_bond[bonds.variables] = True
    bonds.require_priced(forwards, "as a forward")
    wanted = forwards
    for _ in range(_MEAN_ROUNDS):
        moved = move_mean(samples, means[:, None], wanted[:, None], lower)
        bonds.require_priced(moved, "in the model's scenarios")
        wanted = torch.where(is_bond, wanted + forwards - bonds.quotes(bonds.prices(moved).mean(1)), forwards)
    # A forward that is itself out of bounds is left so, for the stage to refuse.
    return wanted.clamp(torch.minimum(lower, forwards.detach()), torch.maximum(upper, forwards.detach()))


@dataclass(frozen=True)
class BondTargets:
    bonds: Bonds
    prices: Tensor  # (K, d): the forward price of each bond, and the forward of each other variable


class BondCorrection:
    """Makes a solved stage's bonds exact, and then their derivatives."""

    def __init__(self, targets: BondTargets, problem: Problem, covariance: Tensor, scale: Tensor, least: float) -> None:
        """`covariance` is the stage's, `scale` the same with a ridge, and `least` the least probability of a node."""
        self._bonds, self._targets, self._problem, self._least = targets.bonds, targets.prices, problem, least
        varies = covariance.detach().diagonal() > 0
        self._freedom = scale * (varies & varies[:, None])
        # What one standard deviation of each quote does to its price: at each parent, and on average.
        self._units = self._bonds.slopes(problem.forwards).diagonal(dim1=1, dim2=2).abs() * scale.diagonal().sqrt()
        self._unit = problem.weights @ self._units
        self._sizes = problem.size.repeat(len(self._targets), 1)
        self._sizes[:, self._bonds.variables] = self._targets.detach()[:, self._bonds.variables]

    def exact(self, nodes: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor]:
        errors = self._errors(nodes, transitions)
        for _ in range(_STEPS):
            if self._worst(errors) <= _ROUNDING or (better := self._step(nodes, transitions, errors)) is None:
                break
            nodes, transitions, errors = better
        if not (worst := self._worst(errors)) <= TOLERANCE:
            raise ConvergenceError(
                f"No nodes were found that give every bond its forward price (error {worst:.1e}). Use more nodes or "
                "shorter steps, widen the rates' bounds, or use forward: curve."
            )
        return nodes, transitions

    def differentiable(self, nodes: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor]:
        """The same exact stage, with derivatives along which it stays exact."""
        fixed, arcs = nodes.detach(), transitions.detach()
        held = (fixed <= self._problem.lower) | (fixed >= self._problem.upper)
        system, into_quotes, watched = self._system(fixed, arcs, held)
        for _ in range(_CORRECTIONS):
            errors = first_order(self._errors(nodes, transitions) / self._unit).flatten()
            effects = torch.nn.functional.pad(-errors, (0, watched))
            tilts, moves = system.change(solved_on_return(effects, system.solve))
            nodes, transitions = nodes + (into_quotes @ moves[..., None])[..., 0], transitions + arcs * tilts
        return nodes, transitions

    def _errors(self, nodes: Tensor, transitions: Tensor) -> Tensor:
        return transitions @ self._bonds.prices(nodes) - self._targets

    def _worst(self, errors: Tensor) -> float:
        return float((errors / self._sizes).abs().max())

    def _step(self, nodes: Tensor, transitions: Tensor, errors: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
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

    def _system(self, nodes: Tensor, transitions: Tensor, held: Tensor) -> tuple[LeastChange, Tensor, int]:
        """The linear step among the prices, the map from its moves to the quotes', and how many nodes it watches."""
        slopes = self._bonds.slopes(nodes) / self._unit[:, None]
        free = slopes * ~held[:, None]
        rare = (self._problem.weights @ transitions < _WATCHED_MASS * self._least).nonzero()[:, 0]
        indicators = torch.eye(len(nodes), dtype=nodes.dtype, device=nodes.device)[:, rare] / (self._least or 1.0)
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
