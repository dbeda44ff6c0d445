"""`quantize`: check a user's stage problem, hand it to a solver, and join the solution to the autograd graph."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlattice.autograd import outside_autograd
from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor, random_source, whole_number
from torchlattice.precision import full_precision
from torchlattice.stage.derivatives.gradients import differentiable
from torchlattice.stage.problem import Problem, make_problem
from torchlattice.stage.solution import Solution, start_nodes
from torchlattice.stage.solvers import Solver, checked_nodes, checked_solve, checked_solver
from torchlattice.threads import threads_for
from torchlattice.transforms import uncompiled


@uncompiled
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
        solver: any `Solver`; `AugmentedLagrangian()` by default.
        start: an earlier solution, or nodes (n, d).
        temperature: if positive, solve the smoothed problem at this temperature, in squared scaled distance.
        seed: the same seed gives the same solution.

    The solution is differentiable in `samples`, `forwards` and `weights`.
    """
    problem = make_problem(samples, forwards, weights, scale, lower, upper)
    solver = checked_solver(solver)
    start = _start(start, problem)
    first_nodes = start_nodes(start)
    started = 0 if first_nodes is None else len(first_nodes)
    count = whole_number(started if nodes is None and started else nodes, "nodes")
    if started > count:
        raise InputError(f"start has {started} nodes, more than nodes={count}. Raise nodes, or start from fewer.")
    temperature = checked_temperature(temperature)
    random = random_source(seed)

    def solve(fixed: Problem, start: Solution | Tensor | None) -> Solution:
        if temperature:
            return solver.solve_smoothed(fixed, count, start, random, temperature)
        return checked_solve(solver, fixed, count, start, random)

    with full_precision(problem.samples.device), threads_for(problem.samples, count):
        solution = outside_autograd(solve, problem, start)
    return joined(problem, solution, temperature)


def joined(problem: Problem, solution: Solution, temperature: float) -> Solution:
    """The solution, with its derivatives if any are wanted."""
    inputs = (problem.samples, problem.forwards, problem.weights)
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs):
        return differentiable(problem, solution, temperature)
    return solution


def checked_temperature(temperature: Any) -> float:
    value = as_tensor(0.0 if temperature is None else temperature, "temperature")
    if value.ndim or not 0 <= float(value.detach()) < math.inf:
        raise InputError(f"temperature must be one positive, finite number, or None to end cold; got {temperature!r}.")
    return float(value.detach())


def _start(start: Any, problem: Problem) -> Solution | Tensor | None:
    if start is None:
        return None
    nodes = checked_nodes(start_nodes(start), problem, "start")
    return start if isinstance(start, Solution) and start.nodes.device == nodes.device else nodes
