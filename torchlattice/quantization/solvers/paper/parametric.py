"""Algorithm 1.2 of the paper: descent on the nodes, which are the parameters of the linear program (8)-(9).

A trial is F - beta sum_k (w_k / L) sum_j g_kji (F_i - f_kj), held within the bounds. The true gradient has f_kj + s_k
in place of f_kj. The letters in the comments are the algorithm's steps.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.problem import Problem
from torchlattice.quantization.programs.assignment import assign
from torchlattice.quantization.solution import Solution, Status
from torchlattice.quantization.solvers.base import Solver
from torchlattice.quantization.solvers.paper.common import (
    FeasiblePoint,
    SolverRun,
    assignment_step,
    check_settings,
    starting_point,
)


@dataclass(frozen=True, kw_only=True)
class ParametricDescent(Solver):
    """A solver that moves the nodes towards their samples, and halves its step whenever that does not pay.

    This is Algorithm 1.2 of Golembiovsky, Denisov and Antonov, for study and comparison. The default solver is faster
    and usually ends lower. Its direction ignores the forwards and need not descend, so read the solution's
    `stationarity`. The command calls it `solver=parametric`.

    Args:
        step: The first step length, which is the paper's beta times the number of all samples. None means the number of
            nodes, which takes a node of average probability to the centre of its samples.
        min_step: The step length at which a failed trial ends the search, which is the paper's least beta in the same
            unit. None means `step / 1000`.
        tolerance: The paper's epsilon, as the share of the objective that a trial must gain. The status is
            `"converged"` if the last trial changed it by no more than this, and `"stalled"` if that trial was worse or
            infeasible.
        max_iterations: The most trial steps, after which the status is `"iteration_limit"`. The paper has no limit.
        initial: Where to begin if there is no `start`. `"kmeans"` moves k-means centres until they surround the
            forwards. `"explicit"` is the paper's feasible point, with nodes at or around the forwards.

    Raises:
        InputError: If a setting is invalid.
    """

    step: float | None = None
    min_step: float | None = None
    tolerance: float = 1e-4
    max_iterations: int = 100
    initial: Literal["kmeans", "explicit"] = "kmeans"

    def __post_init__(self) -> None:
        check_settings(self, "step", "min_step")

    def solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        run = SolverRun(problem)
        status: Status = "iteration_limit"
        step = float(self.step or nodes)  # A
        min_step = self.min_step or step / 1000
        point = run.accept(starting_point(problem, nodes, start, self.initial, random))
        # B. Later rounds need not solve again: their nodes are these, or those of an accepted step D.
        assigned = assignment_step(problem, point.nodes, point.plan.transitions())
        point = run.accept(assigned if assigned.value <= point.value else point)
        for _ in range(self.max_iterations):
            moved = (point.nodes - step * direction(problem, point)).clamp(problem.lower, problem.upper)  # C
            trial = _assigned(problem, moved)  # D
            epsilon = self.tolerance * point.value
            if trial and trial.value - point.value < -epsilon:  # E
                point = run.accept(trial)
                continue
            run.accept(point)
            if step <= min_step:  # G
                status = "converged" if trial and trial.value - point.value <= epsilon else "stalled"
                break
            step /= 2  # F
        return run.finish(point, status, "parametric")


def direction(problem: Problem, point: FeasiblePoint) -> Tensor:
    """sum_k (w_k / L) sum_j g_kji (F_i - f_kj), (n, d)."""
    origin = problem.forwards.mean(0)
    sent = point.plan.transitions()[..., None] * (point.nodes - origin)
    return torch.einsum("k,kiv->iv", problem.weights, sent - point.plan.average(problem.samples - origin))


def _assigned(problem: Problem, nodes: Tensor) -> FeasiblePoint | None:
    """The linear program's optimum, or None if it is infeasible."""
    if not bool(nodes.square().sum().isfinite()):
        return None
    assignment = assign(problem, nodes)
    return FeasiblePoint.at(problem, nodes, assignment.plan) if bool(assignment.solved.all()) else None
