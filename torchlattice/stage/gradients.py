"""Derivatives of a solution, from its optimality conditions alone. How it was found plays no part.

The nodes and shifts x solve R(x, data) = 0, so dx = -(dR/dx)^-1 (dR/d data). Autograd gives the second factor, and
`Curvature` the first, in the backward pass. All else is an explicit function of x and the data.

Hard assignments have no derivative, and freezing them would leave out the movement of the cell boundaries. So a cold
solution keeps its own assignments, and takes their derivative from smoothed ones.
"""

from dataclasses import replace
from functools import cache

import torch
from torch import Tensor

from torchlattice.stage.frame import Frame
from torchlattice.stage.linearising import first_order, solved_on_return
from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import Problem
from torchlattice.stage.smoothed.assigning import soft_plan
from torchlattice.stage.smoothed.curvature import Curvature
from torchlattice.stage.solution import Solution, objective, parent_costs

_SLACK = 1e-7  # keeps the multipliers of a parent on the hull finite


def differentiable(problem: Problem, solution: Solution, temperature: float) -> Solution:
    """The same solution, joined to the autograd graph of `problem`. A temperature of 0 means a cold solution."""
    fixed, plan = problem.detach(), solution._plan
    shifts = _shifts(fixed, solution)
    offsets = fixed.forwards - fixed.samples.mean(1)
    distortion = max(float(solution.objective - fixed.weights @ (offsets @ fixed.root).square().sum(1)), 0.0)
    dim = solution.nodes.shape[1]
    frame = Frame.metric(
        fixed, max(distortion / dim, temperature, (1e-9 * float((fixed.size @ fixed.root).norm())) ** 2) ** 0.5
    )
    nodes = frame.enter(solution.nodes)
    free = frame.free(frame.touching(nodes))
    if not temperature:
        shifts = _fitted(fixed, solution, shifts, ~frame.touching(nodes).any(1))
    shifted = shifts @ frame.into

    centred, forwards = (
        (problem.samples - problem.samples.mean(1, keepdim=True)) @ frame.into,
        frame.enter(problem.forwards),
    )
    drift, growth = torch.zeros_like(frame.centre), nodes.new_zeros(())
    if temperature:
        heat = temperature * float((frame.into.norm() / fixed.root.norm()) ** 2)
        soft, faint, damping, refinements = replace(plan, keep=None, spill=None), 1e-13, 0.0, 5
    else:
        # Few samples a node make the boundaries noisy: blur them more, and damp the softest moves of the nodes.
        crowd = centred.shape[1] / float(fixed.weights.square().sum()) / len(nodes)
        heat, damping = 2 * min(200 / crowd, 2.0) ** 0.4 / dim**0.5, min(0.3 / crowd**0.5, 0.2)
        soft = soft_plan(centred.detach(), nodes - (forwards.detach() + shifted)[:, None], heat, min(dim + 2, 6))
        faint, refinements = 1e-3, 0
        if free is None:  # Moving or scaling all data does the same to the nodes. Taken out, that stays exact.
            drift, growth = _similarity(centred, forwards, problem.weights)
            centred, forwards = centred - growth * centred.detach(), forwards - drift - growth * forwards.detach()

    def flows(seen: Tensor) -> Plan:
        """Zeros, with the derivative of the smoothed assignments."""
        near = seen.flatten(0, 1).index_select(0, slots).view(*soft.index.shape, dim)
        gaps = near - centred[:, :, None]
        scores = (gaps.detach() * first_order(gaps)).sum(3) * (-2 / heat)
        return replace(soft, share=soft.share * (scores - (soft.share * scores).sum(2, keepdim=True)))

    slots = (soft.index + len(nodes) * torch.arange(len(forwards), device=nodes.device)[:, None, None]).flatten()
    seen = nodes - (forwards + shifted)[:, None]
    values = torch.cat([centred, torch.ones_like(centred[..., :1])], 2)
    moments = plan.average(values) + flows(seen).average(values.detach())
    pulls = torch.einsum("k,kia->ia", problem.weights, moments[..., -1:] * seen - moments[..., :-1])
    conditions = torch.cat([pulls, forwards - moments[..., -1] @ nodes])

    @cache
    def curvature() -> Curvature:
        found = Curvature(centred.detach(), seen.detach(), soft, solution.transitions, fixed.weights, heat, faint)
        found.factorise(_SLACK, damping, free)
        return found

    def solve(cotangent: Tensor) -> Tensor:
        return torch.cat(curvature().solve_transposed(cotangent[: len(nodes)], cotangent[len(nodes) :], refinements))

    moves, shift_moves = solved_on_return(-conditions, solve).split([len(nodes), len(forwards)])
    flowing = flows(seen + moves - shift_moves[:, None])
    new_nodes = solution.nodes + (moves + drift + growth * nodes) @ frame.back
    if temperature:
        value = objective(problem, new_nodes, replace(soft, share=soft.share + flowing.share))
    else:  # the envelope theorem, where a forward's multiplier is twice its samples' whole shift
        prices = 2 * fixed.weights[:, None] * (shifts + offsets) @ fixed.root @ fixed.root.T
        costs = parent_costs(replace(problem, forwards=fixed.forwards), solution.nodes, plan)
        value = problem.weights @ costs + (prices * problem.forwards).sum()
    return replace(
        solution,
        nodes=new_nodes,
        transitions=solution.transitions + flowing.transitions(),
        objective=solution.objective + first_order(value),
        _flows=flowing,
    )


def _similarity(centred: Tensor, forwards: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros, with the derivatives of the data's mean and of the logarithm of its spread."""
    weights = weights.detach()
    mean = weights @ forwards
    spread = weights @ (centred.square().sum(2).mean(1) + (forwards - mean).square().sum(1))
    return first_order(mean), first_order((spread + 1e-30).log()) / 2


def _fitted(problem: Problem, solution: Solution, shifts: Tensor, inside: Tensor) -> Tensor:
    """Hard assignments leave the shifts some play. Take those that make the nodes `inside` the bounds stationary."""
    transitions, weights = solution.transitions, problem.weights
    seen = solution.nodes - (problem.forwards + shifts)[:, None]
    sums = solution._plan.average(problem.samples - problem.samples.mean(1, keepdim=True))
    pulls = torch.einsum("k,kia->ia", weights, transitions[..., None] * seen - sums)[inside]
    arcs = transitions[:, inside]
    gram = arcs.T * weights @ arcs + torch.diag(0.01 * weights @ arcs + 1e-14)
    shifts = shifts + arcs @ torch.linalg.solve(gram, pulls)
    return shifts - weights @ shifts if bool(inside.all()) else shifts  # moving all the data costs nothing


def _shifts(problem: Problem, solution: Solution) -> Tensor:
    if solution._shifts is not None:
        return solution._shifts
    from torchlattice.stage.assignment import assign

    found = assign(problem, solution.nodes)
    return torch.where(found.solved[:, None], found.shifts - problem.forwards + problem.samples.mean(1), 0.0)
