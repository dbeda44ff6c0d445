"""Algorithm 1.1 of the paper: alternate between the best nodes and the best assignments.

For fixed assignments, (3)-(7) is a quadratic program in the nodes. For fixed nodes, it is the linear program (8)-(9).
The letters in the comments are the algorithm's steps.

The node step, C, has masses M_i = sum_k w_k P_ki and centroids c_i. It minimises sum_i M_i |(F_i - c_i) R|^2 such that
P F = m, within the bounds. In the variables x_i = sqrt(M_i) (F_i - present F_i) the Hessian is the metric, whatever the
masses. The variables share P, so they are a batch of d programs unless both a full metric and a bound tie them.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.coordinates import Units
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.quantization.programs.quadratic import QuadraticProgram, solve_by_active_set
from torchlattice.quantization.solution import Solution, Status
from torchlattice.quantization.solvers.base import Solver
from torchlattice.quantization.solvers.paper.common import (
    FeasiblePoint,
    SolverRun,
    assignment_step,
    check_settings,
    starting_point,
)
from torchlattice.quantization.solvers.paper.qpth_layer import has_qpth, require_qpth, solve_by_qpth
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.linalg import identity

_MOST_RESIDUAL = 0.9 * TOLERANCE  # leaves room for merging nodes at the end

# A lighter node is drawn to its present place by the difference, which keeps the Hessian positive definite.
_LEAST_MASS = 1e-8
_DEPENDENT = 1e-13  # of the largest singular value; a smaller one is rounding, and its row depends on the others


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
        run = SolverRun(problem)
        qp = self.qp or ("qpth" if has_qpth() else "torch")
        back_ends = set()
        status: Status = "iteration_limit"
        saved = math.inf  # A
        point = run.accept(starting_point(problem, nodes, start, self.initial, random))  # B
        for _ in range(self.max_iterations):
            moved, used = node_step(problem, point.nodes, point.plan, qp)  # C
            back_ends.add(used)
            point = run.accept(_better(problem, point, FeasiblePoint.at(problem, moved, point.plan)))
            if abs(saved - point.value) <= self.tolerance * point.value:  # D
                status = "converged"
                break
            saved = point.value  # E, F
            assigned = assignment_step(problem, point.nodes, point.plan.transitions())  # G
            point = run.accept(_better(problem, point, assigned))  # H, I
        return run.finish(point, status, f"alternating ({' and '.join(sorted(back_ends)) or qp})")


def _better(problem: Problem, old: FeasiblePoint, new: FeasiblePoint) -> FeasiblePoint:
    """Each step is a minimum over a set that holds the old point, so only rounding can make the new one worse."""
    return new if new.value <= old.value and new.residual(problem) <= _MOST_RESIDUAL else old


def node_step(problem: Problem, nodes: Tensor, plan: TransportPlan, qp: str) -> tuple[Tensor, str]:
    """The best nodes for a `plan` that `nodes` make feasible, and the back end that found them.

    The result is differentiable in the samples, forwards, weights, metric and shares.
    """
    nodes = nodes.detach()
    units = Units.of(problem)
    transitions = plan.transitions()
    roots = (problem.weights @ transitions).clamp_min(_LEAST_MASS).sqrt()
    sums = plan.average(units.scaled(problem.samples))
    linear = torch.einsum("k,kiv->vi", problem.weights, transitions[..., None] * units.scaled(nodes) - sums) / roots
    lower, upper = (_scaled_bound(bound, nodes, units.factor, roots) for bound in (problem.lower, problem.upper))

    # A forward error within the tolerance stays: chasing it through a nearly singular P would move nodes far.
    errors = problem.forwards - transitions @ nodes
    errors = errors - errors.detach() * (errors.detach().abs() <= TOLERANCE * problem.size)
    mixing = _orthonormalising(transitions.detach() / roots.detach())
    rows = mixing @ (transitions / roots)
    targets = (mixing @ errors * units.factor).T

    dim, count = linear.shape
    apart = QuadraticProgram(
        identity(count, nodes).expand(dim, -1, -1), linear, rows.expand(dim, -1, -1), targets, lower, upper
    )
    if int(problem.metric_root.count_nonzero()) == dim:
        moves, used = _solve(apart, qp)
    else:
        # Without bounds the metric does not change the minimum.
        endless = torch.full_like(lower, torch.inf)
        moves, used = _solve(apart._replace(lower=-endless, upper=endless), qp)
        if bool(((moves < lower) | (moves > upper)).any()):
            moves, used = _solve(_joined(apart, units.metric), qp)
    moved = nodes + (moves.reshape(dim, count) / roots).T / units.factor
    return moved.detach().clamp(problem.lower, problem.upper) + first_order(moved), used


def _solve(program: QuadraticProgram, qp: str) -> tuple[Tensor, str]:
    if qp == "qpth" and (answer := solve_by_qpth(program)) is not None:
        return answer, "qpth"
    return solve_by_active_set(program), "torch"


def _scaled_bound(bound: Tensor, nodes: Tensor, factor: Tensor, roots: Tensor) -> Tensor:
    # Infinities stay out of the product, where they would make the masses' gradients NaN.
    room = ((bound - nodes) * factor).T
    return torch.where(room.isfinite(), room.nan_to_num(0, 0, 0) * roots, room)


def _orthonormalising(matrix: Tensor) -> Tensor:
    """The map (rank, K) that turns the rows of `matrix`, dependent or not, into an orthonormal basis of their span."""
    lengths = matrix.norm(dim=1)
    left, values, _ = torch.linalg.svd(matrix / lengths[:, None], full_matrices=False)
    kept = values > _DEPENDENT * values[0]
    return (left[:, kept] / values[kept]).T / lengths


def _joined(apart: QuadraticProgram, metric: Tensor) -> QuadraticProgram:
    """One program in all n d variables."""
    return QuadraticProgram(
        torch.kron(metric.contiguous(), apart.hessian[0].contiguous())[None],
        (metric @ apart.linear).reshape(1, -1),
        torch.block_diag(*apart.rows)[None],
        *(part.reshape(1, -1) for part in (apart.targets, apart.lower, apart.upper)),
    )
