"""Derivatives of a lattice's stage in its samples, its forwards and its parents' probabilities.

A node that moved with the samples would slide over a payoff's kink, and the derivative of a price would be off by up
to half a node's probability. So the nodes stay where they are, as on a finite-difference grid, and probability flows
across the cell boundaries, by the smoothed assignments. A last linear correction, which moves nodes only where
transitions cannot do it, makes the derivatives of the forwards and of the covariance exact.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlattice.construction import targets
from torchlattice.stage.frame import Frame, identity
from torchlattice.stage.linearising import first_order, solved_on_return
from torchlattice.stage.problem import Problem
from torchlattice.stage.restore import Restoration
from torchlattice.stage.smoothed.assigning import soft_plan

_MOBILITY = 1e-3
_RIDGE = 0.02  # in units of a cloud's own variance: a parent with few arcs is left to the last correction


def attached(
    problem: Problem, target: Tensor | None, nodes: Tensor, transitions: Tensor, distortion: float
) -> tuple[Tensor, Tensor]:
    """The same nodes and transitions, joined to the autograd graph of `problem` and `target`."""
    fixed = problem.detach()
    restoration = Restoration(fixed, nodes, transitions, _MOBILITY)
    frame, points = restoration.frame, restoration.nodes
    # Where the nodes do not vary, as in a constant variable, they follow the mean forward.
    drift = first_order(problem.weights @ problem.forwards)
    following = nodes + (drift - drift @ frame.into @ frame.back)
    if frame.rank == 0:
        return following, transitions

    flows = first_order(_smoothed(problem, nodes, distortion)) * (transitions > 0)
    flowing = transitions + flows - transitions * flows.sum(1, keepdim=True)
    if target is not None:
        flowing = flowing + transitions * _own_tilts(problem, frame, points, flowing)

    mass = fixed.weights @ transitions
    goal = targets.Targets(frame, points, mass, None if target is None else target.detach(), 0.0)
    errors = (flowing @ points - frame.enter(problem.forwards)).flatten()
    if target is not None:
        errors = torch.cat([errors, goal.gap(points, problem.weights @ flowing, target)])
    tangent = restoration.tangent(goal(points, mass)[0], damping=1e-9)
    tilts, moves = tangent.change(solved_on_return(-errors, tangent.solve))

    return following + moves @ frame.back, flowing + transitions * tilts


def _own_tilts(problem: Problem, frame: Frame, points: Tensor, flowing: Tensor) -> Tensor:
    """Tilts (K, n) that give each parent's mean and total variance the derivatives of its samples', if they can.

    A variance's derivative comes from the few samples in the tails, so the smoothed assignments tell it poorly.
    """
    forwards, transitions = frame.enter(problem.forwards), flowing.detach()
    wanted = ((problem.samples - problem.forwards[:, None]) @ frame.into).square().sum(2).mean(1)
    unit = (wanted.detach() / frame.rank + 1e-30).sqrt()[:, None, None]
    offsets = (points - forwards[:, None]) / unit
    features = torch.cat([offsets, offsets.square().sum(2, keepdim=True)], 2)
    errors = first_order((flowing[:, None] @ features)[:, 0] - pad(wanted[:, None] / unit[:, 0] ** 2, (frame.rank, 0)))
    features = features.detach() - transitions[:, None] @ features.detach()
    gram = (features * transitions[..., None]).mT @ features + _RIDGE * identity(frame.rank + 1, points)
    return -(features @ (torch.linalg.inv(gram) @ errors[..., None]))[..., 0]


def _smoothed(problem: Problem, nodes: Tensor, distortion: float) -> Tensor:
    """Transitions from assignments that blur each cell boundary over about a third of a cell."""
    dim, origin, root = nodes.shape[1], nodes[0], problem.root
    samples = (problem.samples - origin) @ root
    seen = ((nodes - origin) @ root).expand(len(samples), -1, -1)
    temperature = 4 * max(distortion, 1e-12) / dim**1.5
    plan = soft_plan(samples.detach(), seen, temperature, min(2 + 2 * dim, 12))
    # To first order in the samples' moves; that needs no exponentials and little memory.
    pulls = (seen[0][plan.index] @ first_order(samples)[..., None])[..., 0] * (2 / temperature)
    shares = plan.share * (pulls - (plan.share * pulls).sum(2, keepdim=True))
    return replace(plan, share=shares).transitions()
