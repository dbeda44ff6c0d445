"""What every solver returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError
from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import TOLERANCE, Problem

Status = Literal["converged", "stalled", "iteration_limit"]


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
    residual: float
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
        from torchlattice.stage.stationarity import stationarity

        return stationarity(self._problem.detach(), self.nodes.detach(), self._plan.detach())


def parent_costs(problem: Problem, nodes: Tensor, plan: Plan) -> Tensor:
    """Each parent's mean squared distance from its samples to their nodes, (K,)."""
    # Measured from the forward, so that large levels do not cancel.
    samples = (problem.samples - problem.forwards[:, None]) @ problem.root
    targets = (nodes - problem.forwards[:, None]) @ problem.root
    moments = plan.average(torch.cat([samples, torch.ones_like(samples[..., :1])], 2))
    cross = (targets * (moments[..., -1:] * targets - 2 * moments[..., :-1])).sum((1, 2))
    return (samples.square().sum(2).mean(1) + cross).clamp_min(0)


def objective(problem: Problem, nodes: Tensor, plan: Plan) -> Tensor:
    return problem.weights @ parent_costs(problem, nodes, plan)


def make_solution(
    problem: Problem,
    nodes: Tensor,
    plan: Plan,
    status: Status,
    solver: str,
    history: list[Iterate],
    transitions: Tensor | None = None,
) -> Solution:
    """The one way to a `Solution`: it refuses a point that breaks a constraint."""
    transitions = plan.transitions() if transitions is None else transitions
    residual = problem.residual(nodes, transitions)
    rows = float((transitions.sum(1) - 1).abs().max())
    inside = bool((transitions >= 0).all() & (nodes >= problem.lower).all() & (nodes <= problem.upper).all())
    if not (residual <= TOLERANCE and rows <= 1e-12 and inside):
        raise ConvergenceError(
            f"The {solver} solver ended at an infeasible point (forward error {residual:.1e}, row error {rows:.1e}"
            f"{'' if inside else ', a bound broken'}). Try more nodes, another seed or another solver."
        )
    value = objective(problem, nodes, plan)
    return Solution(nodes, transitions, value, residual, status, solver, tuple(history), problem, plan)
