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

from torchlattice.autograd import derivative_guard, first_order, solved_on_return
from torchlattice.stage.coordinates import Frame
from torchlattice.stage.derivatives.curvature import Curvature
from torchlattice.stage.plan import Plan, soft_plan
from torchlattice.stage.problem import Problem, objective, parent_costs
from torchlattice.stage.programs.assignment import assign
from torchlattice.stage.solution import Solution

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

    plan: Plan
    temperature: float  # in the frame
    negligible: float
    damping: float
    refinements: int


def differentiable(problem: Problem, solution: Solution, temperature: float) -> Solution:
    """The same solution, joined to the autograd graph of `problem`. A temperature of 0 means a cold solution."""
    fixed = problem.detach()
    frame = _frame(fixed, solution, temperature)
    nodes = frame.enter(solution.nodes)
    free = frame.free_moves(frame.touching(nodes))  # a node on a bound stays on it
    shifts = _shifts(fixed, solution)
    if not temperature:
        shifts = _stationary_shifts(fixed, solution, shifts, ~frame.touching(nodes).any(1))

    centred = (problem.samples - problem.samples.mean(1, keepdim=True)) @ frame.into
    forwards = frame.enter(problem.forwards)
    drift = torch.zeros_like(frame.centre)
    growth = nodes.new_zeros(())
    if not temperature and free is None:
        # Moving or scaling all data does the same to the nodes. Taken out here, that stays exact in spite of damping.
        drift, growth = _drift_and_growth(centred, forwards, problem.weights)
        centred = centred - growth * centred.detach()
        forwards = forwards - drift - growth * forwards.detach()
    offsets = nodes - (forwards + shifts @ frame.into)[:, None]
    if temperature:
        in_frame = temperature * float((frame.into.norm() / fixed.metric_root.norm()) ** 2)
        soft = _Smoothing(solution._plan.without_rerouting(), in_frame, _EXACT_NEGLIGIBLE, 0.0, _EXACT_REFINEMENTS)
    else:
        soft = _cold_smoothing(centred.detach(), offsets.detach(), fixed.weights)

    # R, as a function of the data at the solution's x.
    values = torch.cat([centred, torch.ones_like(centred[..., :1])], 2)
    moments = solution._plan.average(values) + _flows(soft, centred, offsets).average(values.detach())
    of_nodes = torch.einsum("k,kia->ia", problem.weights, moments[..., -1:] * offsets - moments[..., :-1])
    conditions = torch.cat([of_nodes, forwards - moments[..., -1] @ nodes])

    @cache
    def curvature() -> Curvature:
        point = centred.detach(), offsets.detach(), soft.plan, solution.transitions
        matrix = Curvature(*point, fixed.weights, soft.temperature, soft.negligible)
        matrix.factorise(_PROXIMAL, soft.damping, free)
        return matrix

    def solve(cotangent: Tensor) -> Tensor:
        parts = cotangent[: len(nodes)], cotangent[len(nodes) :]
        return torch.cat(curvature().solve_transposed(*parts, soft.refinements))

    moves, shift_moves = solved_on_return(-conditions, solve).split([len(nodes), len(forwards)])
    flows = _flows(soft, centred, offsets + moves - shift_moves[:, None])
    moving_nodes = solution.nodes + (moves + drift + growth * nodes) @ frame.back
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


def _frame(problem: Problem, solution: Solution, temperature: float) -> Frame:
    """The frame whose unit is the root distortion per variable, or the root temperature if that is larger."""
    recentring = (problem.forwards - problem.samples.mean(1)) @ problem.metric_root
    distortion = max(float(solution.objective - problem.weights @ recentring.square().sum(1)), 0.0)
    least = _LEAST_UNIT * float((problem.size @ problem.metric_root).norm())
    return Frame.metric(problem, max(distortion / solution.nodes.shape[1], temperature, least**2) ** 0.5)


def _cold_smoothing(centred: Tensor, offsets: Tensor, weights: Tensor) -> _Smoothing:
    _, nodes, dim = offsets.shape
    samples_per_node = centred.shape[1] / float(weights.square().sum()) / nodes
    temperature = 2 * min(_FEW_SAMPLES / samples_per_node, 2.0) ** _BANDWIDTH_POWER / dim**0.5
    damping = min(_NOISE_DAMPING / samples_per_node**0.5, _MOST_DAMPING)
    plan = soft_plan(centred, offsets, temperature, min(dim + 2, _COLD_WIDTH))
    return _Smoothing(plan, temperature, _COLD_NEGLIGIBLE, damping, 0)


def _flows(soft: _Smoothing, centred: Tensor, offsets: Tensor) -> Plan:
    """Zeros, with the derivative of the soft assignments in the samples (K, L, d) and the nodes' offsets (K, n, d)."""
    parents, nodes, dim = offsets.shape
    index, share = soft.plan.index, soft.plan.share
    slots = (index + nodes * torch.arange(parents, device=index.device)[:, None, None]).flatten()
    gaps = offsets.flatten(0, 1).index_select(0, slots).view(*index.shape, dim) - centred[:, :, None]
    scores = (gaps.detach() * first_order(gaps)).sum(3) * (-2 / soft.temperature)
    return replace(soft.plan, share=share * (scores - (share * scores).sum(2, keepdim=True)))


def _lagrangian(problem: Problem, solution: Solution, shifts: Tensor) -> Tensor:
    """The Lagrangian's terms in the data. By the envelope theorem they have the optimal objective's derivative."""
    fixed = problem.detach()
    whole_shifts = shifts + (fixed.forwards - fixed.samples.mean(1))  # of the samples as given, not recentred
    multipliers = 2 * fixed.weights[:, None] * whole_shifts @ fixed.metric_root @ fixed.metric_root.T
    costs = parent_costs(replace(problem, forwards=fixed.forwards), solution.nodes, solution._plan)
    return problem.weights @ costs + (multipliers * problem.forwards).sum()


def _drift_and_growth(centred: Tensor, forwards: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros, with the derivatives of the data's mean and of the logarithm of its spread."""
    weights = weights.detach()
    mean = weights @ forwards
    variance = weights @ (centred.square().sum(2).mean(1) + (forwards - mean).square().sum(1))
    return first_order(mean), first_order((variance + _LEAST_VARIANCE).log()) / 2


def _shifts(problem: Problem, solution: Solution) -> Tensor:
    """The solver's own multipliers, or else those of the assignment step."""
    if solution._shifts is not None:
        return solution._shifts
    found = assign(problem, solution.nodes)
    return torch.where(found.solved[:, None], found.shifts - problem.forwards + problem.samples.mean(1), 0.0)


def _stationary_shifts(problem: Problem, solution: Solution, shifts: Tensor, inside: Tensor) -> Tensor:
    """Hard assignments leave the shifts some play. Take those that make the nodes `inside` the bounds stationary."""
    transitions, weights = solution.transitions, problem.weights
    offsets = solution.nodes - (problem.forwards + shifts)[:, None]
    sums = solution._plan.average(problem.samples - problem.samples.mean(1, keepdim=True))
    gradient = torch.einsum("k,kia->ia", weights, transitions[..., None] * offsets - sums)[inside]
    arcs = transitions[:, inside]
    gram = arcs.T * weights @ arcs + torch.diag(_FIT_RIDGE * weights @ arcs + _LEAST_MASS)
    shifts = shifts + arcs @ torch.linalg.solve(gram, gradient)
    return shifts - weights @ shifts if bool(inside.all()) else shifts  # moving all the data costs nothing
