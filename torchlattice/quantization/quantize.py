"""`quantize`: check a user's stage problem, hand it to a solver, and join the solution to the autograd graph."""

import math
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.quantization.derivatives.gradients import differentiable
from torchlattice.quantization.problem import Problem, make_problem
from torchlattice.quantization.solution import Solution, start_nodes
from torchlattice.quantization.solvers import Solver, checked_nodes, checked_solve, checked_solver
from torchlattice.runtime.precision import full_precision
from torchlattice.runtime.threads import threads_for
from torchlattice.runtime.torch_internals import uncompiled
from torchlattice.tensors.autograd import outside_autograd
from torchlattice.tensors.inputs import as_tensor, random_source, whole_number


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
    """Replace clouds of samples by a few shared nodes, so that each cloud's expected node is exactly its forward.

    This is the problem that `build` solves at each stage. Each of K parents has L samples of d variables, and a
    forward. The nodes and the transition probabilities to them are chosen to make the mean squared distance from the
    samples to their nodes least. The problem is not convex, so the result is a local optimum.

    The solution is differentiable once in `samples`, `forwards` and `weights`, while `scale` and the bounds are
    constants. For a batch of problems, use `Quantizer`.

    Args:
        samples: The samples (K, L, d), as a tensor, an array or nested lists.
        forwards: The value (K, d) to which each parent's nodes must average. None means each parent's sample mean.
        nodes: The most nodes to use. None means as many as `start` has, so one of the two must be given.
        weights: The parents' probabilities (K,), which are normalised to sum to 1. A parent of weight 0 still gets its
            forward. None means equal weights.
        scale: How distance is measured, as one divisor, a divisor for each variable, or a covariance (d, d) whose
            inverse is the metric. Set it when the variables' units differ. None means 1.
        lower: The least value of a node, as one number or a list with one for each variable. None means no bound, also
            within the list.
        upper: The greatest value of a node, in the same form.
        solver: The `Solver` to use, which may be one of the paper's or your own. None means `AugmentedLagrangian()`.
        start: An earlier `Solution`, or nodes (n, d), to start from. They need not be feasible. With None the solver
            chooses, usually by k-means.
        temperature: A positive number, in units of squared scaled distance, at which each sample is shared between the
            nodes by a softmax. The derivatives are then exact. The objective without a temperature, divided by d, is a
            good value. Only `AugmentedLagrangian` takes one. None or 0 solves the problem unsmoothed.
        seed: A whole number from 0. The same seed gives the same solution, and no global random state is used.

    Returns:
        A `Solution`, in float64 on the samples' device. It may have fewer nodes than were allowed.

    Raises:
        InputError: If an argument has the wrong shape or is not finite, `start` has more than `nodes` nodes, or the
            solver takes no temperature. A temperature or a gradient also needs nodes times variables to be at most
            12,000.
        InfeasibleError: If a forward is outside the bounds, or the nodes are too few to surround the forwards. Without
            bounds it takes as many nodes as there are distinct forwards, or one more than the dimension that they span,
            whichever is less.
        ConvergenceError: If the solver ends at no point that holds the forwards.

    Example:
        >>> import torchlattice as tl
        >>> samples = [[[0.0], [2.0], [8.0], [10.0]]]  # one parent, four samples, one variable
        >>> solution = tl.quantize(samples, forwards=[[6.0]], nodes=2)
        >>> sorted(round(node, 1) for node in solution.nodes.flatten().tolist())
        [2.0, 10.0]
        >>> round((solution.transitions @ solution.nodes).item(), 6)
        6.0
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
