"""The result of a stage problem, and the record of how a solver got there."""

import math
import time
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, Problem, objective, require_feasible
from torchlattice.quantization.stationarity import stationarity

Status = Literal["converged", "stalled", "iteration_limit"]
_SAME_NODE = TOLERANCE / 20  # merging nodes this close, as a share of the sizes, leaves the forwards within tolerance


class Iterate(NamedTuple):
    """One entry of a `Solution`'s `history`.

    Attributes:
        objective: The objective at that point.
        residual: The worst forward error at that point, as a share of its variable's size.
        seconds: The time since the solve began.
        merit_before: For a step of `SQP`, its merit function before the step. Otherwise None.
        merit_after: The same after the step, at the same penalty.
    """

    objective: float
    residual: float
    seconds: float
    merit_before: float | None = None
    merit_after: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """The nodes and transitions of one stage, as `quantize` returns them. They hold every forward and bound.

    There are K parents with L samples each, n nodes and d variables. Tensors are float64, on the samples' device.
    `nodes`, `transitions`, `assignments` and `objective` carry gradients. A solver of your own makes its solution with
    `Solver.complete`, and not with this class's constructor.

    Attributes:
        nodes: The nodes' values (n, d), in the samples' units.
        transitions: The probability (K, n) of moving from each parent to each node. Each row sums to 1.
        objective: The mean squared scaled distance from the samples to their nodes, with the parents weighted, as a
            scalar tensor. It has no entropy term, even at a temperature.
        residual: The worst forward error as a share of its variable's size, at most 1e-11. That size is the largest
            absolute forward or the samples' spread, whichever is larger.
        status: Why the solver stopped, which is `"converged"`, `"stalled"` or `"iteration_limit"`. The solution is
            feasible in each case, and `stationarity` tells how near it is to a stationary point.
        solver: The name of the solver that ran.
        history: A tuple with an `Iterate` for each of the solver's rounds, which has its `objective`, `residual` and
            `seconds`.
    """

    nodes: Tensor
    transitions: Tensor
    objective: Tensor
    residual: float
    status: Status
    solver: str
    history: tuple[Iterate, ...] = field(repr=False)
    _problem: Problem = field(repr=False)
    _plan: TransportPlan = field(repr=False)
    _shifts: Tensor | None = field(default=None, repr=False)  # (K, d): the multipliers, for the recentred samples
    _flows: TransportPlan | None = field(default=None, repr=False)  # zeros that carry the assignments' derivative

    @property
    def assignments(self) -> Tensor:
        """The share (K, L, n) of each sample that goes to each node. It is made dense on each access."""
        return self._plan.dense() if self._flows is None else self._plan.dense() + self._flows.dense()

    @cached_property
    def stationarity(self) -> float:
        """How far the solution is from a stationary point, where it is 0. It is computed on first use.

        This is the relative KKT residual, the share of the objective that the Lagrangian would lose if the assignments,
        and separately the nodes, were made optimal. It has no unit. If it is large, try another seed or more nodes, or
        pass the solution to `quantize` as `start`.
        """
        return stationarity(self._problem.detach(), self.nodes.detach(), self._plan.detach())


def make_solution(
    problem: Problem,
    nodes: Tensor,
    plan: TransportPlan,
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


def without_spare_nodes(problem: Problem, nodes: Tensor, plan: TransportPlan) -> tuple[Tensor, TransportPlan]:
    """Drop the nodes that nothing reaches, and merge those that differ only by rounding."""
    used = plan.transitions().sum(0) > 0
    same = torch.cdist(nodes / problem.size, nodes / problem.size, p=math.inf) <= _SAME_NODE
    first = (same & used).to(torch.uint8).argmax(1)
    kept, number = first[used].unique(return_inverse=True)
    if len(kept) == len(nodes):
        return nodes, plan
    if plan.kept is not None:
        plan = TransportPlan.from_dense(plan.dense())
    renumbered = torch.zeros_like(first).masked_scatter(used, number)
    return nodes[kept], TransportPlan(renumbered[plan.index], plan.share, len(kept))


class SolverHistory:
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
