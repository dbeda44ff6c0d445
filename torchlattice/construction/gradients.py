"""The gradient of a lattice: a stage's derivatives in its samples, its forwards and its parents' probabilities.

Autograd chains the stages, and the process, together. The gradient of `quantize` is another, in
`quantization/derivatives/`.

A node that moved with the samples would slide over a payoff's kink, and the derivative of a price would be off by up
to half a node's probability. So the nodes stay where they are, as on a finite-difference grid, and probability flows
across the cell boundaries, by the smoothed assignments. In several variables the nodes also spread out together, for
the reason in `dilation.py`. A last linear correction makes the derivatives of the forwards and of the covariance exact.
As in `quantization/feasibility/restoration.py`, a tilt t changes a transition P to P (1 + t).
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchlattice.construction.dilation import Dilation
from torchlattice.construction.flows import soft_flows
from torchlattice.construction.tails import Body
from torchlattice.construction.variance import MomentGoal
from torchlattice.quantization.feasibility.restoration import Restoration
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import derivative_guard, first_order, solved_on_return
from torchlattice.tensors.linalg import identity

# How readily the correction moves a node. On a line, only where no transition can do the work. In several variables a
# parent has too few arcs for that, and tilts that are forced on them put deltas a third off.
_MOBILITY_ON_A_LINE = 1e-3
_MOBILITY = 30.0
_CORRECTIONS = 2  # each makes one more order of derivatives exact, and gamma is the second
_DAMPING = 1e-9  # the covariance's derivative is exact to this share, even where the forwards leave it no freedom
_RIDGE = 0.02  # in units of a cloud's own variance: a parent with few arcs is left to the last correction
_ROOT_MOMENTS = 4  # the root has the samples and the arcs for more than a mean and a variance
_LEAST_VARIANCE = 1e-30  # for a parent whose samples are all alike


def differentiable_stage(
    problem: Problem, body: Body, floor: Tensor, nodes: Tensor, transitions: Arcs, distortion: float
) -> tuple[Tensor, Arcs]:
    """The same nodes and transitions, joined to the autograd graph of `problem` and of its `body`.

    `floor` is the variables' own lower bound, which the problem's may lie above. `distortion` is the body's.
    """
    fixed = problem.detach()
    restoration = Restoration(fixed, nodes, transitions, _MOBILITY_ON_A_LINE)
    frame, points = restoration.frame, restoration.nodes
    mass, chances = transitions.reached(fixed.weights), transitions.chances
    # Where the nodes do not vary, as in a constant variable, they follow the mean forward.
    drift = first_order(problem.weights @ problem.forwards)
    moving = nodes + (drift - drift @ frame.into @ frame.back)
    if frame.rank == 0:
        return moving, transitions

    samples, ease = problem.samples, None
    if frame.rank > 1:
        restoration = Restoration(fixed, nodes, transitions, _MOBILITY)
        dilation = Dilation(problem, body, frame, floor, nodes, mass)
        ease = None if body.compression is None else dilation.ease(nodes)
        moving, samples = moving + dilation(nodes), samples - dilation(samples)
    placed = replace(body.problem, samples=body.enter(samples))
    # A gamma arises in the step from the root. On a line the cells are too narrow for it, and the moments give it.
    curved = len(samples) == 1 and frame.rank > 1
    flows = soft_flows(placed, body.enter(nodes), transitions, distortion, curved) * (chances > 0)
    flowing = transitions.with_chances(chances + flows - chances * flows.sum(1, keepdim=True))
    if frame.rank == 1:
        seen = _square_roots(problem.samples, nodes, floor) if len(samples) == 1 and body.compression is None else None
        seen = seen or (body.problem.samples, body.enter(nodes))
        flowing = flowing.with_chances(flowing.chances + chances * _own_tilts(*seen, frame.into, flowing))

    goal = MomentGoal(frame, points, mass, body.detach(), 0.0)
    correction = restoration.least_change(goal(points, mass)[0], _DAMPING, ease)
    for _ in range(_CORRECTIONS):
        at = frame.enter(moving)
        of_forwards = (flowing @ at - frame.enter(problem.forwards)).flatten()
        errors = torch.cat([of_forwards, goal.covariance_errors(at, flowing.reached(problem.weights), body.covariance)])
        tilts, moves = correction.change(solved_on_return(-errors, correction.solve))
        moving, flowing = moving + moves @ frame.back, flowing.with_chances(flowing.chances + chances * tilts)
    return moving, flowing


def guarded(nodes: list[Tensor], transitions: list[Arcs], parameters: Tensor | None) -> tuple[list[Tensor], list[Arcs]]:
    """A lattice's arrays, which now refuse a second derivative.

    Given `parameters`, which depends on all that the steps do but for the root, they allow one in the root alone.
    """
    tracked = [array.sum() for array in (*nodes[1:], *(step.chances for step in transitions)) if array.requires_grad]
    if not tracked:
        return nodes, transitions
    guard = derivative_guard(torch.stack(tracked)) if parameters is None else derivative_guard(parameters, nodes[0])
    steps = [step.with_chances(step.chances + guard) for step in transitions]
    return [nodes[0], *(stage + guard for stage in nodes[1:])], steps


def _square_roots(samples: Tensor, nodes: Tensor, floor: Tensor) -> tuple[Tensor, Tensor] | None:
    """Those of prices; None for other variables. Their powers are the mean, the variance and two that tell the body."""
    if not bool(floor.isfinite().all() & (samples > floor).all() & (nodes > floor).all()):
        return None
    return (samples - floor).sqrt(), (nodes - floor).sqrt()


def _own_tilts(samples: Tensor, nodes: Tensor, into: Tensor, flowing: Arcs) -> Tensor:
    """On a line, tilts that give each parent's moments the derivatives of its samples', if they can.

    A variance's derivative comes from the few samples in the tails, so the smoothed assignments tell it poorly.
    """
    transitions = flowing.chances.detach()
    means = samples.mean(1, keepdim=True)
    if len(samples) == 1:  # moments about a fixed point are linear in the transitions, so gamma's come out right too
        means = means.detach()
    own = (samples - means) @ into
    unit = (own.detach().square().mean(1, keepdim=True) + _LEAST_VARIANCE).sqrt()
    order = _ROOT_MOMENTS if len(own) == 1 else 2
    features = _powers((flowing.seen(nodes) - means) @ into / unit, order)
    errors = first_order((flowing.chances[:, None] @ features)[:, 0] - _powers(own / unit, order).mean(1))
    features = features.detach() - transitions[:, None] @ features.detach()
    gram = (features * transitions[..., None]).mT @ features + _RIDGE * identity(order, nodes)
    return -(features @ (torch.linalg.inv(gram) @ errors[..., None]))[..., 0]


def _powers(values: Tensor, order: int) -> Tensor:
    return torch.cat([values**power for power in range(1, order + 1)], -1)
