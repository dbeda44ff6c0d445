"""What the paper's three algorithms share: checks of their settings, the start, the history and the finish."""

import math
import numbers
import time
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import whole_number
from torchlattice.stage import seeding
from torchlattice.stage.assignment import assign
from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.solution import Iterate, Solution, Status, make_solution, objective
from torchlattice.stage.starts import drawn_to_forwards, explicit_start, feasible_nodes, fill_up

_STIFFNESSES = (10.0, 100.0)  # the first suits well-scaled variables, and the second those that the metric neglects


class Point(NamedTuple):
    """The paper's x = (g, F), with its objective."""

    nodes: Tensor
    plan: Plan
    value: float

    @staticmethod
    def at(problem: Problem, nodes: Tensor, plan: Plan) -> "Point":
        return Point(nodes, plan, float(objective(problem, nodes, plan)))

    def residual(self, problem: Problem) -> float:
        return problem.residual(self.nodes, self.plan.transitions())


class Run:
    """One solve: its clock and its history."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.began = problem, time.perf_counter()
        self.history: list[Iterate] = []

    def record(self, value: float, residual: float, *merits: float) -> None:
        self.history.append(Iterate(value, residual, time.perf_counter() - self.began, *merits))

    def accept(self, point: Point) -> Point:
        self.record(point.value, point.residual(self.problem))
        return point

    def finish(self, point: Point, status: Status, solver: str) -> Solution:
        nodes, plan = _without_spare_nodes(self.problem, point.nodes, point.plan)
        return make_solution(self.problem, nodes, plan, status, solver, self.history)


def starting_point(
    problem: Problem, count: int, start: Solution | Tensor | None, initial: str, random: np.random.Generator
) -> Point:
    """A feasible point with `count` nodes, some of which may be unused."""
    if isinstance(start, Solution) and len(start.nodes) == count and _solves(start, problem):
        return Point.at(problem, start.nodes.detach(), _detached(start._plan))
    guess = start.nodes.detach() if isinstance(start, Solution) else start
    if guess is not None and len(guess) == count:
        return best_plan(problem, *feasible_nodes(problem, guess))

    centres = seeding.kmeans(problem, count, random)
    centres = torch.cat([centres, centres[:1].expand(count - len(centres), -1)])
    if guess is not None:
        return best_plan(problem, *feasible_nodes(problem, fill_up(problem, guess, guess[:0], centres)[0]))
    if initial == "explicit":
        nodes, transitions = fill_up(problem, *explicit_start(problem, count), centres)
        return Point.at(problem, nodes, blind_plan(problem, transitions))
    guesses = (drawn_to_forwards(problem, centres, stiffness) for stiffness in _STIFFNESSES)
    return min((best_plan(problem, *feasible_nodes(problem, each)) for each in guesses), key=lambda point: point.value)


def best_plan(problem: Problem, nodes: Tensor, transitions: Tensor) -> Point:
    """The assignment step for nodes that `transitions` prove feasible. They also stand in if rounding defeats it."""
    assignment = assign(problem, nodes)
    if bool(assignment.solved.all()):
        return Point.at(problem, nodes, assignment.plan)
    wanted = torch.where(assignment.solved[:, None], assignment.plan.transitions(), transitions)
    return Point.at(problem, nodes, assignment.plan.rerouted(wanted))


def blind_plan(problem: Problem, transitions: Tensor) -> Plan:
    """g_kji = P_ki: all samples of a parent are dealt out alike."""
    share, index = transitions.topk(int((transitions > 0).sum(1).max()))
    shape = (-1, problem.samples.shape[1], -1)
    return Plan(index[:, None].expand(shape), share[:, None].expand(shape), transitions.shape[1])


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
    inside = bool(((nodes >= problem.lower) & (nodes <= problem.upper)).all())
    return inside and problem.residual(nodes, solution._plan.transitions()) <= TOLERANCE / 2


def _detached(plan: Plan) -> Plan:
    keep, spill = (part if part is None else part.detach() for part in (plan.keep, plan.spill))
    return replace(plan, share=plan.share.detach(), keep=keep, spill=spill)


def _without_spare_nodes(problem: Problem, nodes: Tensor, plan: Plan) -> tuple[Tensor, Plan]:
    """Drop the nodes that nothing reaches, and merge those that differ only by rounding."""
    used = plan.transitions().sum(0) > 0
    same = torch.cdist(nodes / problem.size, nodes / problem.size, p=math.inf) <= TOLERANCE / 20
    first = (same & used).to(torch.uint8).argmax(1)
    kept, number = first[used].unique(return_inverse=True)
    if len(kept) == len(nodes):
        return nodes, plan
    if plan.keep is not None:
        plan = Plan.from_dense(plan.dense())
    renumbered = torch.zeros_like(first).masked_scatter(used, number)
    return nodes[kept], Plan(renumbered[plan.index], plan.share, len(kept))
