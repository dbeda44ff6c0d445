"""Newton's method on the smoothed problem, in float64, from the end of a search down to rounding."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError
from torchlattice.stage.frame import Frame
from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.restore import restore
from torchlattice.stage.smoothed.assigning import whole_plan
from torchlattice.stage.smoothed.curvature import Curvature
from torchlattice.stage.smoothed.dense import DenseKernel
from torchlattice.stage.smoothed.search import Search, search_weights
from torchlattice.stage.smoothed.shifts import Shifted
from torchlattice.stage.solution import Solution, make_solution
from torchlattice.stage.starts import explicit_start

_SLACK = 1e-3  # each update of the multipliers then gains about three digits
_STEPS = 100


def rounded(problem: Problem) -> Problem:
    """The data on a coarse grid. A search on these ends in the same basin after a tiny change of the true data."""
    spread = (problem.samples - problem.samples.mean(1, keepdim=True)).abs().mean((0, 1))
    grid = torch.exp2((spread + 1e-9 * problem.size).log2().round() - 7)
    samples, forwards = ((values / grid).round() * grid for values in (problem.samples, problem.forwards))
    weights = torch.exp2((64 * problem.weights.log2()).round() / 64)
    forwards = forwards.clamp(problem.lower, problem.upper)
    return replace(problem, samples=samples, forwards=forwards, weights=weights / weights.sum())


def polished(problem: Problem, search: Search, temperature: float) -> Solution:
    """The solution, with its nodes in an order that a small change of the data leaves alone."""
    unit = max(float((search.frame.back[0] @ problem.root).norm()), temperature**0.5)
    frame, heat, weights = Frame.metric(problem, unit), temperature / unit**2, search_weights(problem.weights)
    centred, forwards = (
        (problem.samples - problem.samples.mean(1, keepdim=True)) @ frame.into,
        frame.enter(problem.forwards),
    )
    nodes, shifts = (
        frame.confine(frame.enter(search.frame.leave(search.nodes))),
        search.shifts @ search.frame.back @ frame.into,
    )
    kernel, slack = DenseKernel(centred, torch.float64), torch.full_like(weights, _SLACK)

    def evaluate(nodes: Tensor, start: Tensor, anchors: Tensor) -> Shifted:
        return kernel.solve(
            nodes - forwards[:, None], torch.zeros_like(nodes[:, 0]), start, anchors, slack, heat, 2.0, 1e-25
        )

    converged, damping, found = False, 0.0, evaluate(nodes, shifts, shifts)
    for _ in range(_STEPS):
        gradient = torch.einsum("k,kia->ia", weights, found.gradient)
        downhill = nodes - 1e-6 * torch.nn.functional.normalize(gradient, dim=1, eps=1e-300)
        free = frame.free(frame.touching(nodes) & frame.touching(downhill))
        seen = nodes - (forwards + found.shifts)[:, None]
        curvature = Curvature(centred, seen, whole_plan(centred, seen, heat), found.transitions, weights, heat, 1e-7)
        curvature.factorise(_SLACK, damping / 10 if damping > 1e-6 else 0.0, free)
        step, damping = -curvature.solve(gradient), curvature.damping
        length = float(step.abs().max())
        if length < 1e-10 and problem.residual(frame.leave(nodes), found.transitions) < TOLERANCE / 10:
            converged = True
            break
        step, value = step * min(1.0, 0.3 / max(length, 1e-300)), float(weights @ found.value)
        for _ in range(8):
            trial = frame.confine(nodes + step)
            moved = evaluate(trial, found.shifts + curvature.shifts_after(trial - nodes), shifts)
            if float(weights @ moved.value) <= value + 1e-12 * (1 + abs(value)):
                nodes, found = trial, moved
                break
            step, damping = step / 3, max(3 * damping, 1e-3)
        if float(step.abs().max()) < 1e-3 * heat:  # any sooner, and nodes and multipliers can chase each other
            shifts = found.shifts
            found = evaluate(nodes, shifts, shifts)
    shifts = found.shifts

    nodes = nodes[(nodes @ nodes.new_tensor(1 / np.sqrt(np.arange(1, frame.rank + 1)))).argsort()]
    plan = whole_plan(centred, nodes - (forwards + shifts)[:, None], heat)
    nodes, transitions = frame.leave(nodes), plan.transitions()
    if problem.residual(nodes, transitions) > TOLERANCE:
        if (restored := restore(problem, nodes, transitions)) is None:
            explicit_start(problem, len(nodes))  # names the cause, if it is that the nodes are too few
            raise ConvergenceError(
                f"Found no {len(nodes)} nodes that hold the forwards at temperature {temperature:.3g}. "
                "Use more nodes or another temperature."
            )
        (nodes, transitions), converged = restored, False
        plan = plan.rerouted(transitions)
    solution = make_solution(
        problem, nodes, plan, "converged" if converged else "stalled", "lagrangian", [], transitions
    )
    return replace(solution, _shifts=shifts @ frame.back)
