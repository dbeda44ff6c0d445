"""What the paper's three algorithms share: checks of their settings, the start, the history and the finish."""

import math
import numbers
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.quantization.feasibility.enclosing import explicit_start, feasible_nodes, fill_up
from torchlattice.quantization.kmeans import kmeans
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, Problem, is_inside, objective, recentred_samples
from torchlattice.quantization.programs.assignment import best_plan
from torchlattice.quantization.solution import (
    Solution,
    SolverHistory,
    Status,
    make_solution,
    start_nodes,
    without_spare_nodes,
)
from torchlattice.tensors.inputs import whole_number
from torchlattice.tensors.neighbours.search import nearest

_STIFFNESSES = (10.0, 100.0)  # the first suits well-scaled variables, and the second those that the metric neglects
_MASS_FLOOR = 1e-3  # of an equal share, so that an empty cell's node has a place


class FeasiblePoint(NamedTuple):
    """The paper's x = (g, F), with its objective."""

    nodes: Tensor
    plan: TransportPlan
    value: float

    @staticmethod
    def at(problem: Problem, nodes: Tensor, plan: TransportPlan) -> "FeasiblePoint":
        return FeasiblePoint(nodes, plan, float(objective(problem, nodes, plan)))

    def residual(self, problem: Problem) -> float:
        return problem.residual(self.nodes, self.plan.transitions())


class SolverRun:
    """One solve, and its history."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.history = SolverHistory()

    def accept(self, point: FeasiblePoint) -> FeasiblePoint:
        self.history.record(point.value, point.residual(self.problem))
        return point

    def finish(self, point: FeasiblePoint, status: Status, solver: str) -> Solution:
        nodes, plan = without_spare_nodes(self.problem, point.nodes, point.plan)
        return replace(make_solution(self.problem, nodes, plan, status, solver), history=tuple(self.history.iterates))


def starting_point(
    problem: Problem, count: int, start: Solution | Tensor | None, initial: str, random: np.random.Generator
) -> FeasiblePoint:
    """A feasible point with `count` nodes, some of which may be unused."""
    if isinstance(start, Solution) and len(start.nodes) == count and _solves(start, problem):
        return FeasiblePoint.at(problem, start.nodes.detach(), start._plan.detach())
    guess = start_nodes(start)
    if guess is not None and len(guess) == count:
        return assignment_step(problem, *feasible_nodes(problem, guess))

    centres = kmeans(problem, count, random)
    centres = torch.cat([centres, centres[:1].expand(count - len(centres), -1)])
    if guess is not None:
        return assignment_step(problem, *feasible_nodes(problem, fill_up(problem, guess, guess[:0], centres)[0]))
    if initial == "explicit":
        nodes, transitions = fill_up(problem, *explicit_start(problem, count), centres)
        return FeasiblePoint.at(problem, nodes, _uniform_plan(problem, transitions))
    guesses = (_drawn_to_forwards(problem, centres, stiffness) for stiffness in _STIFFNESSES)
    points = (assignment_step(problem, *feasible_nodes(problem, each)) for each in guesses)
    return min(points, key=lambda point: point.value)


def assignment_step(problem: Problem, nodes: Tensor, transitions: Tensor) -> FeasiblePoint:
    """The optimum of (8)-(9), for nodes that `transitions` prove feasible."""
    return FeasiblePoint.at(problem, nodes, best_plan(problem, nodes, transitions))


def _uniform_plan(problem: Problem, transitions: Tensor) -> TransportPlan:
    """g_kji = P_ki: all samples of a parent are dealt out alike."""
    share, index = transitions.topk(int((transitions > 0).sum(1).max()))
    shape = (-1, problem.samples.shape[1], -1)
    return TransportPlan(index[:, None].expand(shape), share[:, None].expand(shape), transitions.shape[1])


def check_settings(solver: Any, *positive: str, **choices: tuple[str | None, ...]) -> None:
    """Check the settings that all three have, those that must be `positive` unless None, and the `choices`."""
    whole_number(solver.max_iterations, "max_iterations", 0)
    for name in ("tolerance", *positive):
        value = getattr(solver, name)
        if value is None and getattr(type(solver), name) is None:
            continue
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
            raise InputError(f"{name} must be a positive number; got {value!r}.")
    for name, options in (choices | {"initial": ("kmeans", "explicit")}).items():
        if getattr(solver, name) not in options:
            listed = " or ".join(repr(option) for option in options if option)
            raise InputError(f"{name} must be {listed}; got {getattr(solver, name)!r}.")


def _solves(solution: Solution, problem: Problem) -> bool:
    """Whether the solution's assignments belong to these samples, and hold these constraints."""
    nodes, samples = solution.nodes.detach(), solution._problem.samples
    if samples.device != problem.samples.device or not torch.equal(samples, problem.samples):
        return False
    return bool(is_inside(problem, nodes)) and problem.residual(nodes, solution._plan.transitions()) <= TOLERANCE / 2


def _drawn_to_forwards(problem: Problem, centres: Tensor, stiffness: float) -> Tensor:
    """k-means centres, moved so that their own cells come close to holding the forwards.

    This minimises sum_i p_i |move_i|^2 + stiffness mean_k |forward error k|^2. It puts nodes around each forward, where
    pushing alone would leave the forward on a long facet, far from all of that facet's nodes.
    """
    parents, count, _ = problem.samples.shape
    points = (recentred_samples(problem).flatten(0, 1) - centres[0]) @ problem.metric_root
    cells = nearest(points, (centres - centres[0]) @ problem.metric_root)[1].view(parents, count)
    transitions = centres.new_zeros(parents, len(centres)).scatter_add_(1, cells, centres.new_ones(cells.shape)) / count
    masses = problem.weights @ transitions + _MASS_FLOOR / len(centres)
    springs = stiffness / parents * transitions.T
    errors = problem.forwards - transitions @ centres
    return centres + torch.linalg.solve(masses.diag() + springs @ transitions, springs @ errors)
