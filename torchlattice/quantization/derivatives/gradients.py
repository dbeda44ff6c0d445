"""The gradient of `quantize`, by implicit differentiation. How the solution was found plays no part.

At a solution, the nodes F and the shifts s make these optimality conditions zero:

    for node i:    sum_k w_k (1/L) sum_j g_kji (F_i - f_kj - s_k)      half the objective's derivative in F_i
    for parent k:  m_k - sum_i P_ki F_i                                the paper's (7)

Write them R(x, data) = 0, with x = (F, s). Then dx = -(dR/dx)^-1 (dR/d data). Autograd gives the second factor, and
`Curvature` applies the first in the backward pass. All else is an explicit function of x and the data.

A cold solution, which is one without a temperature, has hard assignments. They have no derivative, and freezing them
would leave out the movement of the cell boundaries. So it keeps its own assignments, and takes their derivative from
soft ones.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.batches import times
from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.derivatives.curvature import Curvature
from torchlattice.quantization.plan import TransportPlan, soft_plan
from torchlattice.quantization.problem import Problem, objective, parent_costs, recentring_cost
from torchlattice.quantization.programs.assignment import assign
from torchlattice.quantization.solution import Solution
from torchlattice.tensors.autograd import derivative_guard, first_order, solved_on_return
from torchlattice.tensors.linalg import weighted

_PROXIMAL = 1e-7  # keeps finite the multipliers of a parent whose forward is on the nodes' hull
_LEAST_UNIT = 1e-9  # of the variables' sizes: the frame's unit for a solution with no distortion
_LEAST_VARIANCE = 1e-30  # keeps the logarithm finite when all the data are one point

# At a temperature the derivative is exact: only shares that are rounding are left out, and the proximal term's error
# is refined away.
_EXACT_NEGLIGIBLE = 1e-13
_EXACT_REFINEMENTS = 5

# A cold solution's cell boundaries are estimated from the samples near them, as a density is. With N samples a node
# the best bandwidth falls like N^(-1/5), and so the temperature like N^(-2/5).
_BANDWIDTH_POWER = 0.4
_FEW_SAMPLES = 200  # a node; with these, the temperature is twice the distortion per variable, over sqrt(d)
_COLD_NEGLIGIBLE = 1e-3  # smaller shares are below the sampling noise
_COLD_WIDTH = 6  # the most nodes that share a sample
# The softest joint moves of the nodes are mostly sampling noise. They are damped by this over sqrt(N), up to a limit.
_NOISE_DAMPING = 0.3
_MOST_DAMPING = 0.2
_FIT_RIDGE = 0.01  # of a node's mass: the shifts are fitted only in directions that the transitions determine
_LEAST_MASS = 1e-14


class _Smoothing(NamedTuple):
    """The soft assignments that give a derivative, and how to solve with their curvature."""

    plan: TransportPlan
    temperature: Tensor  # per problem, in the frame
    negligible: float
    damping: Tensor
    refinements: int


def differentiable(problem: Problem, solution: Solution, temperature: float) -> Solution:
    """The same solution, joined to the autograd graph of `problem`, which may be a batch.

    A temperature of 0 means a cold solution.
    """
    fixed = problem.detach()
    unit = _unit(fixed, solution, temperature)
    frame = Frame.metric(fixed, unit)
    nodes = frame.enter(solution.nodes)
    touching = frame.touching(nodes)
    free, inside = frame.free_moves(touching), ~touching.any(-1)  # a node on a bound stays on it
    shifts = _shifts(fixed, solution)
    centred = times(problem.samples - problem.samples.mean(-2, keepdim=True), frame.into)
    forwards = frame.enter(problem.forwards)
    following: Tensor | float = 0.0  # the nodes' move with all the data
    if not temperature:
        shifts = _stationary_shifts(fixed, solution, shifts, inside)
        # Moving or scaling all data does the same to the nodes. Taken out here, that stays exact in spite of damping.
        unbound = inside.all(-1)[..., None, None]
        drift, growth = (part * unbound for part in _drift_and_growth(centred, forwards, problem.weights))
        centred = centred - growth[..., None] * centred.detach()
        forwards = forwards - drift - growth * forwards.detach()
        following = drift + growth * nodes
    offsets = nodes[..., None, :, :] - (forwards + shifts @ frame.into)[..., None, :]
    if temperature:
        plan, undamped = solution._plan.without_rerouting(), torch.zeros_like(unit)
        soft = _Smoothing(plan, temperature / unit.square(), _EXACT_NEGLIGIBLE, undamped, _EXACT_REFINEMENTS)
    else:
        soft = _cold_smoothing(centred.detach(), offsets.detach(), fixed.weights)

    # R, as a function of the data at the solution's x.
    values = torch.cat([centred, torch.ones_like(centred[..., :1])], -1)
    moments = solution._plan.average(values) + _flows(soft, centred, offsets).average(values.detach())
    of_nodes = weighted(problem.weights, moments[..., -1:] * offsets - moments[..., :-1])
    conditions = torch.cat([of_nodes, forwards - moments[..., -1] @ nodes], -2)
    counts = [nodes.shape[-2], forwards.shape[-2]]

    @cache
    def curvature() -> Curvature:
        point = centred.detach(), offsets.detach(), soft.plan, solution.transitions
        matrix = Curvature(*point, fixed.weights, soft.temperature, soft.negligible)
        matrix.factorise(_PROXIMAL, soft.damping, free)
        return matrix

    def solve(cotangent: Tensor) -> Tensor:
        for_nodes, for_shifts = cotangent.split(counts, -2)
        return torch.cat(curvature().solve_transposed(for_nodes, for_shifts, soft.refinements), -2)

    moves, shift_moves = solved_on_return(-conditions, solve).split(counts, -2)
    flows = _flows(soft, centred, offsets + moves[..., None, :, :] - shift_moves[..., None, :])
    moving_nodes = solution.nodes + (moves + following) @ frame.back
    if temperature:
        value = objective(problem, moving_nodes, replace(soft.plan, share=soft.plan.share + flows.share))
    else:
        value = _lagrangian(problem, solution, shifts)
    guard = derivative_guard(problem.samples.sum() + problem.forwards.sum() + problem.weights.sum())
    flows = replace(flows, share=flows.share + guard)
    return replace(
        solution,
        nodes=moving_nodes + guard,
        transitions=solution.transitions + flows.transitions(),
        objective=solution.objective + first_order(value) + guard,
        _flows=flows,
    )


def _unit(problem: Problem, solution: Solution, temperature: float) -> Tensor:
    """Of the frame: the root distortion per variable, or the root temperature if that is larger."""
    distortion = (solution.objective - recentring_cost(problem)) / solution.nodes.shape[-1]
    least = _LEAST_UNIT * (problem.size @ problem.metric_root).norm(dim=-1)
    return torch.maximum(distortion.clamp_min(temperature).sqrt(), least)


def _cold_smoothing(centred: Tensor, offsets: Tensor, weights: Tensor) -> _Smoothing:
    nodes, dim = offsets.shape[-2:]
    samples_per_node = centred.shape[-2] / weights.square().sum(-1) / nodes
    temperature = 2 * (_FEW_SAMPLES / samples_per_node).clamp_max(2) ** _BANDWIDTH_POWER / dim**0.5
    damping = (_NOISE_DAMPING / samples_per_node.sqrt()).clamp_max(_MOST_DAMPING)
    unit = temperature.sqrt()[..., None, None, None]
    plan = soft_plan(centred / unit, offsets / unit, 1.0, min(dim + 2, _COLD_WIDTH))
    return _Smoothing(plan, temperature, _COLD_NEGLIGIBLE, damping, 0)


def _flows(soft: _Smoothing, centred: Tensor, offsets: Tensor) -> TransportPlan:
    """Zeros, with the derivative of the soft assignments in the samples and in the nodes' offsets."""
    plan = soft.plan
    if plan.is_dense:  # a sample's own square changes no share
        halved = centred @ offsets.mT - offsets.square().sum(-1)[..., None, :] / 2
        scores = first_order(halved)
    else:
        gaps = plan.listed(offsets) - centred[..., None, :]
        scores = -(gaps.detach() * first_order(gaps)).sum(-1)
    scores = scores * (2 / soft.temperature[..., None, None, None])
    return replace(plan, share=plan.share * (scores - (plan.share * scores).sum(-1, keepdim=True)))


def _lagrangian(problem: Problem, solution: Solution, shifts: Tensor) -> Tensor:
    """The Lagrangian's terms in the data. By the envelope theorem they have the optimal objective's derivative."""
    fixed = problem.detach()
    whole_shifts = shifts + (fixed.forwards - fixed.samples.mean(-2))  # of the samples as given, not recentred
    multipliers = 2 * fixed.weights[..., None] * whole_shifts @ fixed.metric_root @ fixed.metric_root.T
    costs = parent_costs(replace(problem, forwards=fixed.forwards), solution.nodes, solution._plan)
    return weighted(problem.weights, costs) + (multipliers * problem.forwards).sum((-2, -1))


def _drift_and_growth(centred: Tensor, forwards: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros, with the derivatives of the data's mean (..., 1, d) and of the logarithm of its spread (..., 1, 1)."""
    weights = weights.detach()
    mean = weighted(weights, forwards)[..., None, :]
    variance = weighted(weights, centred.square().sum(-1).mean(-1) + (forwards - mean).square().sum(-1))
    return first_order(mean), first_order((variance + _LEAST_VARIANCE).log())[..., None, None] / 2


def _shifts(problem: Problem, solution: Solution) -> Tensor:
    """The solver's own multipliers, or else those of the assignment step."""
    if solution._shifts is not None:
        return solution._shifts
    found = assign(problem, solution.nodes)
    return torch.where(found.solved[:, None], found.shifts - problem.forwards + problem.samples.mean(1), 0.0)


def _stationary_shifts(problem: Problem, solution: Solution, shifts: Tensor, inside: Tensor) -> Tensor:
    """Hard assignments leave the shifts some play. Take those that make the nodes `inside` the bounds stationary."""
    transitions, weights = solution.transitions, problem.weights
    offsets = solution.nodes[..., None, :, :] - (problem.forwards + shifts)[..., None, :]
    sums = solution._plan.average(problem.samples - problem.samples.mean(-2, keepdim=True))
    gradient = weighted(weights, transitions[..., None] * offsets - sums) * inside[..., None]
    arcs = transitions * inside[..., None, :]
    gram = arcs.mT * weights[..., None, :] @ arcs + torch.diag_embed(_FIT_RIDGE * weighted(weights, arcs) + _LEAST_MASS)
    shifts = shifts + arcs @ torch.linalg.solve_ex(gram, gradient).result
    mean = weighted(weights, shifts)[..., None, :]
    return shifts - mean * inside.all(-1)[..., None, None]  # moving all the data costs nothing, unless a bound resists
