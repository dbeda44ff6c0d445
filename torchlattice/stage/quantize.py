"""One stage: the public door to the stage problem."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor, random_source, require_finite, whole_number
from torchlattice.stage.gradients import differentiable
from torchlattice.stage.problem import Problem, make_problem
from torchlattice.stage.solution import Solution
from torchlattice.stage.solvers.base import Solver
from torchlattice.stage.solvers.lagrangian import AugmentedLagrangian
from torchlattice.stage.threads import threads_for


def quantize(
    samples: Any,
    forwards: Any = None,
    nodes: int | None = None,
    *,
    weights: Any = None,
    scale: Any = None,
    lower: Any = None,
    upper: Any = None,
    solver: Solver | None = None,
    start: Any = None,
    temperature: float | None = None,
    seed: int = 0,
) -> Solution:
    """Find at most `nodes` nodes, close to the samples, such that each parent's expected node is its forward.

    Args:
        samples: (K, L, d), the L samples of each of K parents.
        forwards: (K, d). None keeps each parent's sample mean.
        nodes: the most nodes to use. With `start`, it defaults to the number there.
        weights: (K,), the parents' probabilities. Equal by default.
        scale: a divisor per variable, or a covariance whose inverse is the metric.
        lower, upper: bounds on the nodes, one number or one per variable.
        solver: `AugmentedLagrangian()` by default.
        start: an earlier solution, or nodes (n, d).
        temperature: if positive, solve the smoothed problem at this temperature, in squared scaled distance.
        seed: the same seed gives the same solution.

    The solution is differentiable in `samples`, `forwards` and `weights`.
    """
    problem, solver = make_problem(samples, forwards, weights, scale, lower, upper), checked_solver(solver)
    start = _start(start, problem)
    started = 0 if start is None else len(start.nodes if isinstance(start, Solution) else start)
    count = whole_number(started if nodes is None and started else nodes, "nodes")
    if started > count:
        raise InputError(f"start has {started} nodes, more than nodes={count}. Raise nodes, or start from fewer.")
    heat, random = _temperature(temperature), random_source(seed)
    with torch.no_grad(), threads_for(problem.samples, count):
        if not heat:
            solution = solver._solve(problem.detach(), count, start, random)
        elif isinstance(solver, AugmentedLagrangian):
            solution = solver._solve_smoothed(problem.detach(), count, start, random, heat)
        else:
            raise InputError("Only AugmentedLagrangian() takes a temperature. Leave out the solver or the temperature.")
    inputs = (problem.samples, problem.forwards, problem.weights)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return differentiable(problem, solution, heat)
    return solution


def _temperature(temperature: Any) -> float:
    value = as_tensor(0.0 if temperature is None else temperature, "temperature")
    if value.ndim or not 0 <= float(value.detach()) < math.inf:
        raise InputError(f"temperature must be one positive, finite number, or None to end cold; got {temperature!r}.")
    return float(value.detach())


def checked_solver(solver: Any) -> Solver:
    if solver is not None and not isinstance(solver, Solver):
        raise InputError(
            f"solver must be AugmentedLagrangian(), Alternating(), ParametricDescent() or SQP(); got {solver!r}."
        )
    return solver or AugmentedLagrangian()


def _start(start: Any, problem: Problem) -> Solution | Tensor | None:
    if start is None:
        return None
    nodes = as_tensor(start.nodes if isinstance(start, Solution) else start, "start", problem.samples.device).detach()
    dim = problem.samples.shape[2]
    if nodes.ndim != 2 or len(nodes) == 0 or nodes.shape[1] != dim:
        raise InputError(f"start must be a solution or nodes of shape (n, {dim}); got shape {tuple(nodes.shape)}.")
    require_finite(nodes, "start", ("node", "variable"))
    return start if isinstance(start, Solution) and start.nodes.device == nodes.device else nodes
