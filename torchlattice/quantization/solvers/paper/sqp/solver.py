"""Algorithm 2 of the paper: sequential quadratic programming. The letters in the comments are its steps.

Each iteration solves the subproblem (12)-(18) for a step s, and halves beta from 1 until the merit
phi(x) = f0(x) + G psi(x) satisfies  phi(x + beta s) <= phi(x) + beta (f0' . s - G psi(x)) / 2.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.feasibility.enclosing import feasible_nodes
from torchlattice.quantization.feasibility.restoration import restore
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.problem import TOLERANCE, Problem
from torchlattice.quantization.solution import Solution, Status
from torchlattice.quantization.solvers.base import Solver
from torchlattice.quantization.solvers.paper.common import FeasiblePoint, SolverRun, check_settings, starting_point
from torchlattice.quantization.solvers.paper.sqp.model import NonlinearProgram, Vector, shifted_hessian
from torchlattice.quantization.solvers.paper.sqp.subproblem import Subproblem

_ACCURACY = 1e-6  # of the subproblem; the line search and the final repair absorb the rest


@dataclass(frozen=True, kw_only=True)
class SQP(Solver):
    """A solver that moves the assignments and the nodes together, by sequential quadratic programming.

    This is Algorithm 2 of Golembiovsky, Denisov and Antonov, for study and comparison. It holds several dense tensors
    of parents by samples by nodes, so it suits small problems. Its iterates miss the forwards a little, so the last one
    is repaired, and the start is returned if it is better than that. The command calls it `solver=sqp`.

    Args:
        hessian: The paper's matrix D in each quadratic subproblem. It is the `"identity"`, or the objective's `"exact"`
            Hessian, shifted to be positive definite.
        penalty: The paper's a, a positive number by which the merit function's penalty exceeds the largest multiplier.
        tolerance: The paper's epsilon. The status is `"converged"` once every entry of the step is smaller. It is
            `"stalled"` if the line search's step length falls below this, or a subproblem is not solved.
        max_iterations: The most steps, after which the status is `"iteration_limit"`. The paper has no limit.
        initial: Where to begin if there is no `start`. `"kmeans"` moves k-means centres until they surround the
            forwards. `"explicit"` is the paper's feasible point, with nodes at or around the forwards.

    Raises:
        InputError: If a setting is invalid.
    """

    hessian: Literal["identity", "exact"] = "identity"
    penalty: float = 1.0
    tolerance: float = 1e-4
    max_iterations: int = 30
    initial: Literal["kmeans", "explicit"] = "kmeans"

    def __post_init__(self) -> None:
        check_settings(self, "penalty", hessian=("identity", "exact"))

    def solve(
        self, problem: Problem, nodes: int, start: Solution | Tensor | None, random: np.random.Generator
    ) -> Solution:
        run = SolverRun(problem)
        first = run.accept(starting_point(problem, nodes, start, self.initial, random))  # A
        with torch.inference_mode(False):  # autograd cannot use tensors that were made in that mode
            model = NonlinearProgram(problem)
            x, status = self._iterate(model, Vector(first.plan.dense(), model.units.scaled(first.nodes)), run)
        moved = len(run.history.iterates) > 1
        last = _repaired(problem, model.units.unscaled(x.nodes), x.shares) if moved else None
        point = run.accept(last if last and last.value < first.value else first)
        return run.finish(point, status, f"sqp ({self.hessian})")

    def _iterate(self, model: NonlinearProgram, x: Vector, run: SolverRun) -> tuple[Vector, Status]:
        duals = torch.zeros_like(model.forwards)
        for _ in range(self.max_iterations):
            gradient, hessian_times = model.derivatives(x)
            hessian = shifted_hessian(x, hessian_times) if self.hessian == "exact" else None
            step, duals, row_duals, solved = Subproblem(model, x, _ACCURACY).solve(gradient, hessian, duals)  # B
            if not solved:
                return x, "stalled"
            if step.largest() < self.tolerance:
                return x, "converged"

            penalty = max(float(duals.abs().max()), float(row_duals.abs().max())) + self.penalty  # C
            violation = model.violation(x)
            merit = float(model.objective(x)) + penalty * violation
            beta = 1.0
            slope = min(gradient.dot(step) - penalty * violation, 0.0)  # positive only through rounding
            while True:
                trial = x.plus(step, beta)
                value = float(model.objective(trial))
                reached = value + penalty * model.violation(trial)
                if reached <= merit + beta * slope / 2:
                    break
                beta /= 2
                if beta < self.tolerance:  # D
                    return x, "stalled"
            x = trial  # E, F
            residual = run.problem.residual(model.units.unscaled(x.nodes), x.shares.mean(1))
            run.history.record(value / model.terms, residual, merit / model.terms, reached / model.terms)
        return x, "iteration_limit"


def _repaired(problem: Problem, nodes: Tensor, shares: Tensor) -> FeasiblePoint | None:
    """A feasible point close to an iterate. It solves no assignment step, which would be another algorithm's gain."""
    nodes, shares = nodes.clamp(problem.lower, problem.upper), shares.clamp_min(0)
    plan = TransportPlan.from_dense(shares.div_(shares.sum(2, keepdim=True)))
    nodes, transitions = restore(problem, nodes, plan.transitions()) or feasible_nodes(problem, nodes)
    point = FeasiblePoint.at(problem, nodes, plan.rerouted(transitions))
    return point if point.residual(problem) <= TOLERANCE / 2 else None
