"""The gradient of a lattice: a stage's derivatives in its samples, its forwards and its parents' probabilities.

Autograd chains the stages, and the process, together. The gradient of `quantize` is another, in
`quantization/derivatives/`.

A node that moved with the samples would slide over a payoff's kink, and the derivative of a price would be off by up
to half a node's probability. So the derivative has three parts.

1. `soft_flows`. The nodes stay where they are, as on a finite-difference grid, and probability flows across the cell
   boundaries. The assignments are smoothed for this, so that the samples near a boundary carry the flow.
2. `Dilation`. In several variables the nodes also spread out together.
3. A last linear correction makes the derivatives of the forwards and of the covariance exact. As in
   `quantization/feasibility/restoration.py`, a tilt t changes a transition P to P (1 + t).
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchlattice.construction.tails import StageBody
from torchlattice.construction.variance import MomentGoal, model_covariance
from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.feasibility.restoration import Restoration
from torchlattice.quantization.plan import nearest_plan
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import derivative_guard, first_order, solved_on_return
from torchlattice.tensors.linalg import TINY, identity, matrix_power
from torchlattice.tensors.neighbours.search import shared

# How readily the correction moves a node. On a line, only where no transition can do the work. In several variables a
# parent has too few arcs for that, and tilts that are forced on them put deltas a third off.
_MOBILITY_ON_A_LINE = 1e-3
_MOBILITY = 30.0
_CORRECTIONS = 2  # each makes one more order of derivatives exact, and gamma is the second
_DAMPING = 1e-9  # the covariance's derivative is exact to this share, even where the forwards leave it no freedom
_RIDGE = 0.02  # in units of a cloud's own variance: a parent with few arcs is left to the last correction
_ROOT_MOMENTS = 4  # the root has the samples and the arcs for more than a mean and a variance
_LEAST_OWN_VARIANCE = 1e-30  # for a parent whose samples are all alike

# The flows.
_LEAST_DISTORTION = 1e-12
_BLUR = 4  # times the distortion over d^1.5 is the temperature; it blurs a boundary over about a third of a cell
_MOST_SHARED = 12  # nodes that share a sample; further ones get too little to count
_SAMPLES_AT_ONCE = 2**14  # their nodes then fit a CPU's cache

_LEAST_VARIANCE = 1e-8  # in the frame; keeps the whitening finite where the model does not vary


def differentiable_stage(
    problem: Problem, body: StageBody, floor: Tensor, nodes: Tensor, transitions: Arcs, distortion: float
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
    unit = (own.detach().square().mean(1, keepdim=True) + _LEAST_OWN_VARIANCE).sqrt()
    order = _ROOT_MOMENTS if len(own) == 1 else 2
    features = _powers((flowing.seen(nodes) - means) @ into / unit, order)
    errors = first_order((flowing.chances[:, None] @ features)[:, 0] - _powers(own / unit, order).mean(1))
    features = features.detach() - transitions[:, None] @ features.detach()
    gram = (features * transitions[..., None]).mT @ features + _RIDGE * identity(order, nodes)
    return -(features @ (torch.linalg.inv(gram) @ errors[..., None]))[..., 0]


def _powers(values: Tensor, order: int) -> Tensor:
    return torch.cat([values**power for power in range(1, order + 1)], -1)


def soft_flows(problem: Problem, nodes: Tensor, arcs: Arcs, distortion: float, curved: bool) -> Tensor:
    """A zero for each arc, with the derivative of the chance that soft assignments give; the second too if `curved`."""
    dim = nodes.shape[1]
    samples = (problem.samples - nodes[0]) @ problem.metric_root
    points = (nodes - nodes[0]) @ problem.metric_root
    temperature = _BLUR * max(distortion, _LEAST_DISTORTION) / dim**1.5
    width = min(2 + 2 * dim, _MOST_SHARED)
    if arcs.targets is not None:
        return _ListedFlows.apply(samples, points, arcs.targets, temperature, width)
    plan = nearest_plan(samples.detach(), points, points.new_zeros(len(points)), temperature, width)
    # A series in the samples' moves needs no exponentials and little memory.
    pulls = (points[plan.index] @ first_order(samples)[..., None])[..., 0] * (2 / temperature)
    pulls = pulls - (plan.share * pulls).sum(2, keepdim=True)
    if curved:
        pulls = pulls + (pulls.square() - (plan.share * pulls.square()).sum(2, keepdim=True)) / 2
    return first_order(replace(plan, share=plan.share * pulls).transitions())


class _ListedFlows(torch.autograd.Function):
    """The same first derivative for a large step. It is worked out on the way back, a few parents at a time."""

    generate_vmap_rule = True

    @staticmethod
    def forward(samples: Tensor, nodes: Tensor, targets: Tensor, temperature: float, width: int) -> Tensor:
        return samples.new_zeros(targets.shape)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.save_for_backward(*inputs[:3])
        context.settings = inputs[3:]

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None, None, None]:
        samples, nodes, targets = (tensor.detach() for tensor in context.saved_tensors)
        temperature, width = context.settings
        count = samples.shape[1]
        parts = []
        runs = (tensor.split(max(_SAMPLES_AT_ONCE // count, 1)) for tensor in (samples, targets, cotangent))
        for clouds, ends, worth in zip(*runs, strict=True):
            index, share = shared(clouds.flatten(0, 1), nodes, nodes.new_zeros(len(nodes)), temperature, width)
            gains = Arcs(worth, ends, len(nodes)).dense().gather(1, index.view(len(clouds), -1)).view_as(share)
            gains = share * (gains - (share * gains).sum(1, keepdim=True))
            parts.append(Arcs(gains, index.int(), len(nodes)) @ nodes)
        return torch.cat(parts).view_as(samples) * (2 / temperature / count), None, None, None, None


class Dilation:
    """The part of a stage's derivative that moves its nodes: they all spread out from their mean, as the samples do.

    In several variables the nodes lie near a shell, with few inside it or outside. Probability then has nowhere to flow
    as the variance grows, and a vega taken from flows alone is up to twice too large. So the nodes carry the growth of
    the stage's total variance, and flows carry the rest. A price spreads in its logarithm, which gives its skew's
    growth too.

    Calling it gives the moves of points (..., d): zeros, with the derivative of the spreading.
    """

    def __init__(
        self, problem: Problem, body: StageBody, frame: Frame, floor: Tensor, nodes: Tensor, mass: Tensor
    ) -> None:
        """`floor` is each variable's own lower bound. One that has such a bound is taken for a price."""
        self._frame = frame
        self._mean = mass @ nodes
        self._is_price = floor.isfinite() & (self._mean > floor)
        self._floor = torch.where(self._is_price, floor, self._mean - 1)
        heights = self._heights(nodes)
        self._mean_log = mass @ torch.xlogy(heights, heights)  # taking it out leaves the mean where it is

        # A delta must flow in full. So leave out the variance that comes of parents' weights or of a price's level.
        weights = problem.weights.detach()
        level = torch.where(self._is_price, weights @ problem.forwards - self._floor, 1.0)
        samples = body.enter(problem.samples - first_order(level.log()) * (problem.samples - self._floor).detach())
        placed = body.enter(nodes)
        into = Frame.whitening(body.problem.detach(), placed).into
        variance = into.T @ model_covariance(samples, samples.mean(1), weights) @ into
        precision = matrix_power(variance.detach(), -1.0, least=_LEAST_VARIANCE)
        speeds = self._velocities(nodes) @ frame.back * body.slope(nodes)
        effect = 2 * mass @ ((placed - mass @ placed) @ into @ precision * (speeds @ into)).sum(1)
        self._rate = first_order((precision * variance).sum()) / effect.clamp_min(TINY) * (effect > _LEAST_VARIANCE)

    def __call__(self, points: Tensor) -> Tensor:
        return self._rate * (self._velocities(points.detach()) @ self._frame.back)

    def ease(self, nodes: Tensor) -> Tensor:
        """How far any further move may take each node, (n, d): a low price must move in proportion to itself."""
        return torch.where(self._is_price, self._heights(nodes).clamp_max(1), 1.0)

    def _heights(self, points: Tensor) -> Tensor:
        return ((points - self._floor) / (self._mean - self._floor)).clamp_min(0)

    def _velocities(self, points: Tensor) -> Tensor:
        heights = self._heights(points)
        in_logs = (torch.xlogy(heights, heights) - self._mean_log * heights) * (self._mean - self._floor)
        return torch.where(self._is_price, in_logs, points - self._mean) @ self._frame.into
