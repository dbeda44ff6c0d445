"""Algorithm 1.1 of the paper: alternate between the best nodes and the best assignments.

For fixed assignments, (3)-(7) is a quadratic program in the nodes. For fixed nodes, it is the linear program (8)-(9).
The letters in the comments are the algorithm's steps.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.quantization.solution import Solution, Status
from torchlattice.quantization.solvers.base import Solver
from torchlattice.quantization.solvers.paper.common import Point, Run, assignment_step, check_settings, starting_point
from torchlattice.quantization.solvers.paper.node_step import node_step
from torchlattice.quantization.solvers.paper.qpth_layer import has_qpth, require_qpth

_MOST_RESIDUAL = 0.9 * TOLERANCE  # leaves room for merging nodes at the end


@dataclass(frozen=True, kw_only=True)
class Alternating(Solver):
    """A solver that takes turns to find the best nodes for the assignments and the best assignments for the nodes.

    This is Algorithm 1.1 of Golembiovsky, Denisov and Antonov, for study and comparison. The default solver is faster
    and usually ends lower. Where the transitions' rank is the number of nodes, the forwards pin the nodes and it stops
    where it began, so read the solution's `stationarity`. The command calls it `solver=alternating`.

    Args:
        qp: What solves the quadratic program for the nodes, the paper's step C. It is `"qpth"`, which needs the extra
            `torchlattice[qpth]`, or `"torch"`. None means `"qpth"` if that is installed, and otherwise `"torch"`.
        tolerance: The paper's epsilon, as a share of the objective. The status is `"converged"` once a round changes
            the objective by no more than this.
        max_iterations: The most rounds, after which the status is `"iteration_limit"`. The paper has no limit.
        initial: Where to begin if there is no `start`. `"kmeans"` moves k-means centres until they surround the
            forwards. `"explicit"` is the paper's feasible point, with nodes at or around the forwards.

    Raises:
        InputError: If a setting is invalid, or `qp` is `"qpth"` and that is not installed.
    """

    qp: Literal["qpth", "torch"] | None = None
    tolerance: float = 1e-4
    max_iterations: int = 100
    initial: Literal["kmeans", "explicit"] = "kmeans"

    def __post_init__(self) -> None:
        check_settings(self, qp=("qpth", "torch", None))
        if self.qp == "qpth":
            require_qpth()

    def solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        run = Run(problem)
        qp = self.qp or ("qpth" if has_qpth() else "torch")
        back_ends = set()
        status: Status = "iteration_limit"
        saved = math.inf  # A
        point = run.accept(starting_point(problem, nodes, start, self.initial, random))  # B
        for _ in range(self.max_iterations):
            moved, used = node_step(problem, point.nodes, point.plan, qp)  # C
            back_ends.add(used)
            point = run.accept(_better(problem, point, Point.at(problem, moved, point.plan)))
            if abs(saved - point.value) <= self.tolerance * point.value:  # D
                status = "converged"
                break
            saved = point.value  # E, F
            assigned = assignment_step(problem, point.nodes, point.plan.transitions())  # G
            point = run.accept(_better(problem, point, assigned))  # H, I
        return run.finish(point, status, f"alternating ({' and '.join(sorted(back_ends)) or qp})")


def _better(problem: Problem, old: Point, new: Point) -> Point:
    """Each step is a minimum over a set that holds the old point, so only rounding can make the new one worse."""
    return new if new.value <= old.value and new.residual(problem) <= _MOST_RESIDUAL else old
