"""Algorithm 1.1 of the paper: alternate between the best nodes and the best assignments.

For fixed assignments, (3)-(7) is a quadratic program in the nodes. For fixed nodes, it is the linear program (8)-(9).
The letters in the comments are the algorithm's steps.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from torch import Tensor

from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.solution import Solution, Status
from torchlattice.stage.solvers.base import Solver
from torchlattice.stage.solvers.paper.common import Point, Run, assignment_step, check_settings, starting_point
from torchlattice.stage.solvers.paper.node_step import node_step
from torchlattice.stage.solvers.paper.qpth_layer import has_qpth, require_qpth

_MOST_RESIDUAL = 0.9 * TOLERANCE  # leaves room for merging nodes at the end


@dataclass(frozen=True, kw_only=True)
class Alternating(Solver):
    """The paper's Algorithm 1.1: the best nodes for the assignments, then the best assignments for the nodes.

    Where the transitions have rank n the forwards pin the nodes, and it stops at once: see `Solution.stationarity`.

    qp: the node step's back end. The default is "qpth" where that is installed, and else "torch".
    tolerance: the paper's epsilon, as a share of the objective.
    max_iterations: the most assignment steps.
    initial: the start if none is given: "kmeans", made feasible, or the paper's "explicit" one.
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
