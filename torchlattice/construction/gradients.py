"""The gradient of a lattice: a stage's derivatives in its samples, its forwards and its parents' probabilities.

Autograd chains the stages, and the process, together. `stage/derivatives/` has the gradient of `quantize`, which lets
the nodes move; this one does not.

A node that moved with the samples would slide over a payoff's kink, and the derivative of a price would be off by up
to half a node's probability. So the nodes stay where they are, as on a finite-difference grid, and probability flows
across the cell boundaries, by the smoothed assignments. A last linear correction, which moves nodes only where
transitions cannot do it, makes the derivatives of the forwards and of the covariance exact. As in
`stage/feasibility/restoration.py`, a tilt t changes a transition P to P (1 + t).
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlattice.autograd import first_order, solved_on_return
from torchlattice.construction.variance import MomentGoal
from torchlattice.linalg import identity
from torchlattice.stage.coordinates import Frame
from torchlattice.stage.feasibility.restoration import Restoration
from torchlattice.stage.plan import soft_plan
from torchlattice.stage.problem import Problem

_MOBILITY = 1e-3  # how readily the correction moves a node: only where no transition can do the work
_DAMPING = 1e-9  # the covariance's derivative is exact to this share, even where the forwards leave it no freedom
_RIDGE = 0.02  # in units of a cloud's own variance: a parent with few arcs is left to the last correction
_LEAST_VARIANCE = 1e-30  # for a parent whose samples are all alike
_LEAST_DISTORTION = 1e-12
_BLUR = 4  # times the distortion over d^1.5 is the temperature; it blurs a boundary over about a third of a cell
_MOST_SHARED = 12  # nodes that share a sample; further ones get too little to count


def differentiable_stage(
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

    flows = first_order(_soft_flows(problem, nodes, distortion)) * (transitions > 0)
    flowing = transitions + flows - transitions * flows.sum(1, keepdim=True)
    if target is not None:
        flowing = flowing + transitions * _own_tilts(problem, frame, points, flowing)

    mass = fixed.weights @ transitions
    goal = MomentGoal(frame, points, mass, None if target is None else target.detach(), 0.0)
    errors = (flowing @ points - frame.enter(problem.forwards)).flatten()
    if target is not None:
        errors = torch.cat([errors, goal.covariance_errors(points, problem.weights @ flowing, target)])
    correction = restoration.least_change(goal(points, mass)[0], _DAMPING)
    tilts, moves = correction.change(solved_on_return(-errors, correction.solve))
    return following + moves @ frame.back, flowing + transitions * tilts


def _own_tilts(problem: Problem, frame: Frame, points: Tensor, flowing: Tensor) -> Tensor:
    """Tilts (K, n) that give each parent's mean and total variance the derivatives of its samples', if they can.

    A variance's derivative comes from the few samples in the tails, so the smoothed assignments tell it poorly.
    """
    forwards = frame.enter(problem.forwards)
    transitions = flowing.detach()
    wanted = ((problem.samples - problem.forwards[:, None]) @ frame.into).square().sum(2).mean(1)
    unit = (wanted.detach() / frame.rank + _LEAST_VARIANCE).sqrt()[:, None, None]
    offsets = (points - forwards[:, None]) / unit
    features = torch.cat([offsets, offsets.square().sum(2, keepdim=True)], 2)
    errors = first_order((flowing[:, None] @ features)[:, 0] - pad(wanted[:, None] / unit[:, 0] ** 2, (frame.rank, 0)))
    features = features.detach() - transitions[:, None] @ features.detach()
    gram = (features * transitions[..., None]).mT @ features + _RIDGE * identity(frame.rank + 1, points)
    return -(features @ (torch.linalg.inv(gram) @ errors[..., None]))[..., 0]


def _soft_flows(problem: Problem, nodes: Tensor, distortion: float) -> Tensor:
    """Zeros, with the derivative of the transitions that soft assignments give."""
    dim = nodes.shape[1]
    samples = (problem.samples - nodes[0]) @ problem.metric_root
    offsets = ((nodes - nodes[0]) @ problem.metric_root).expand(len(samples), -1, -1)
    temperature = _BLUR * max(distortion, _LEAST_DISTORTION) / dim**1.5
    plan = soft_plan(samples.detach(), offsets, temperature, min(2 + 2 * dim, _MOST_SHARED))
    # To first order in the samples' moves; that needs no exponentials and little memory.
    pulls = (offsets[0][plan.index] @ first_order(samples)[..., None])[..., 0] * (2 / temperature)
    shares = plan.share * (pulls - (plan.share * pulls).sum(2, keepdim=True))
    return replace(plan, share=shares).transitions()
