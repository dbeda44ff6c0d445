"""The result of a stage problem, and the record of how a solver got there."""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import TOLERANCE, Problem, objective, require_feasible
from torchlattice.stage.stationarity import stationarity

Status = Literal["converged", "stalled", "iteration_limit"]
_SAME_NODE = TOLERANCE / 20  # merging nodes this close, as a share of the sizes, leaves the forwards within tolerance


class Iterate(NamedTuple):
    """One line of a solver's history."""

    objective: float
    residual: float
    seconds: float
    merit_before: float | None = None  # SQP only: the merit on both sides of this step, at one penalty
    merit_after: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """Nodes and transitions that hold every constraint of a stage problem.

    `status` says why the solver stopped; `stationarity` says whether it stopped at a stationary point.
    """

    nodes: Tensor  # (n, d)
    transitions: Tensor  # (K, n)
    objective: Tensor  # a scalar
    residual: float  # the worst forward error, as a share of its variable's size
    status: Status
    solver: str
    history: tuple[Iterate, ...] = field(repr=False)
    _problem: Problem = field(repr=False)
    _plan: Plan = field(repr=False)
    _shifts: Tensor | None = field(default=None, repr=False)  # (K, d): the multipliers, for the recentred samples
    _flows: Plan | None = field(default=None, repr=False)  # zeros that carry the assignments' derivative

    @property
    def assignments(self) -> Tensor:
        """The share of each sample that goes to each node, (K, L, n). Made dense on each access."""
        return self._plan.dense() if self._flows is None else self._plan.dense() + self._flows.dense()

    @cached_property
    def stationarity(self) -> float:
        """The relative KKT residual: 0 at a stationary point."""
        return stationarity(self._problem.detach(), self.nodes.detach(), self._plan.detach())


def make_solution(
    problem: Problem,
    nodes: Tensor,
    plan: Plan,
    status: Status,
    solver: str,
    *,
    transitions: Tensor | None = None,
    shifts: Tensor | None = None,
) -> Solution:
    """The one way to a `Solution`: it refuses a point that breaks a constraint. It has no history yet."""
    transitions = plan.transitions() if transitions is None else transitions
    require_feasible(problem, nodes, transitions, solver)
    value = objective(problem, nodes, plan)
    residual = problem.residual(nodes, transitions)
    return Solution(nodes, transitions, value, residual, status, solver, (), problem, plan, shifts)


def start_nodes(start: Solution | Tensor | None) -> Tensor | None:
    return start.nodes.detach() if isinstance(start, Solution) else start


def without_spare_nodes(problem: Problem, nodes: Tensor, plan: Plan) -> tuple[Tensor, Plan]:
    """Drop the nodes that nothing reaches, and merge those that differ only by rounding."""
    used = plan.transitions().sum(0) > 0
    same = torch.cdist(nodes / problem.size, nodes / problem.size, p=math.inf) <= _SAME_NODE
    first = (same & used).to(torch.uint8).argmax(1)
    kept, number = first[used].unique(return_inverse=True)
    if len(kept) == len(nodes):
        return nodes, plan
    if plan.kept is not None:
        plan = Plan.from_dense(plan.dense())
    renumbered = torch.zeros_like(first).masked_scatter(used, number)
    return nodes[kept], Plan(renumbered[plan.index], plan.share, len(kept))


class History:
    """The clock of one solve, and its iterates so far."""

    def __init__(self) -> None:
        self._began = time.perf_counter()
        self.iterates: list[Iterate] = []

    def record(self, value: float, residual: float, *merits: float) -> None:
        self.iterates.append(Iterate(value, residual, time.perf_counter() - self._began, *merits))

    def close_with(self, solution: Solution) -> Solution:
        """The solution with this history, whose last line is the solution itself."""
        self.record(float(solution.objective), solution.residual)
        return replace(solution, history=tuple(self.iterates))
