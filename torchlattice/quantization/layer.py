"""`Quantizer`: `quantize` as a layer of a network, for a batch of problems."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchlattice.errors import InputError, LatticeError
from torchlattice.quantization.problem import Problem, make_problem, problems_of
from torchlattice.quantization.quantize import checked_temperature, joined, quantize
from torchlattice.quantization.solution import Solution
from torchlattice.quantization.solvers import Solver, checked_solver
from torchlattice.runtime.precision import full_precision
from torchlattice.runtime.threads import threads_for
from torchlattice.runtime.torch_internals import uncompiled
from torchlattice.tensors.autograd import as_numbers, first_order, outside_autograd
from torchlattice.tensors.inputs import as_tensor, random_source, whole_number


class Quantized(NamedTuple):
    """The solutions of a batch of B problems with K parents, n nodes and d variables, as `Quantizer` returns them.

    This is a named tuple of float64 tensors, which all carry gradients.

    Attributes:
        nodes: The nodes' values (B, n, d). A problem that needs fewer than n nodes repeats its last one.
        transitions: The probability (B, K, n) of moving from each parent to each node. It is 0 for such a repeat.
        objective: Each problem's mean squared scaled distance from the samples to their nodes, (B,).
    """

    nodes: Tensor
    transitions: Tensor
    objective: Tensor


class Quantizer(torch.nn.Module):
    """A layer of a network that solves a batch of the problems of `quantize`, and passes gradients back.

    It has no parameters, and its settings apply to every problem. Call it as `layer(samples, forwards, weights)`, whose
    arguments `forward` describes. The default solver takes the problems together, forward and backward, except those
    that are very large, degenerate or hard. Any other solver takes them one by one. A problem may end in another local
    optimum than it would alone, better or worse by a few percent.

    Args:
        nodes: The number of nodes in each result.
        scale: How distance is measured, as one divisor, a divisor for each of the d variables, or a covariance (d, d)
            whose inverse is the metric. None means 1.
        lower: The least value of a node, as one number or a list with one for each variable. None means no bound, also
            within the list.
        upper: The greatest value of a node, in the same form.
        solver: The `Solver` to use. None means `AugmentedLagrangian()`.
        temperature: A positive number, in units of squared scaled distance, which smooths the problems so that their
            derivatives are exact. Only `AugmentedLagrangian` takes one. None or 0 solves them unsmoothed.
        seed: A whole number from 0. Every call uses it afresh, so the same batch gives the same result.

    Attributes:
        nodes: The number of nodes in each result.

    Raises:
        InputError: If `nodes` is not a positive whole number. The other settings are checked when the layer is called.

    Example:
        >>> import torch
        >>> import torchlattice as tl
        >>> random = torch.Generator().manual_seed(0)
        >>> samples = torch.randn(3, 2, 20, 1, generator=random, requires_grad=True)
        >>> result = tl.Quantizer(nodes=4, temperature=0.3)(samples)
        >>> result.nodes.shape, result.transitions.shape
        (torch.Size([3, 4, 1]), torch.Size([3, 2, 4]))
        >>> result.objective.mean().backward()
        >>> samples.grad.shape
        torch.Size([3, 2, 20, 1])
    """

    def __init__(
        self,
        nodes: int,
        *,
        scale: Any = None,
        lower: Any = None,
        upper: Any = None,
        solver: Solver | None = None,
        temperature: float | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.nodes = whole_number(nodes, "nodes")
        self._settings: dict[str, Any] = dict(
            scale=scale, lower=lower, upper=upper, solver=solver, temperature=temperature, seed=seed
        )

    @uncompiled
    def forward(self, samples: Any, forwards: Any = None, weights: Any = None) -> Quantized:
        """Solve B problems, each of which has K parents with L samples of d variables.

        Args:
            samples: The samples (B, K, L, d).
            forwards: The value (B, K, d) to which each parent's nodes must average. None means each parent's sample
                mean.
            weights: The parents' probabilities (B, K), which are normalised within each problem. None means equal
                weights.

        Returns:
            A `Quantized`, with `nodes` (B, n, d), `transitions` (B, K, n) and `objective` (B,). They are float64, and
            differentiable once in all three arguments.

        Raises:
            InputError: If an argument or a setting is invalid. Each error about one problem gives its number.
            InfeasibleError: If a forward is outside the bounds, or the nodes are too few to surround a problem's
                forwards.
            ConvergenceError: If the solver ends at no point that holds a problem's forwards.
        """
        samples = as_tensor(samples, "samples")
        if samples.ndim != 4 or len(samples) == 0:
            raise InputError(
                f"samples must have shape (problems, parents, samples per parent, variables); got "
                f"{tuple(samples.shape)}. For one problem, pass samples[None] or call quantize."
            )
        given = samples, _rows(forwards, "forwards", samples), _rows(weights, "weights", samples)
        numbers, parts = self._together(*given)
        for number in sorted(set(range(len(samples))) - set(numbers)):
            numbers.append(number)
            parts.append(self._alone(number, *given))
        order = torch.tensor(numbers, device=samples.device).argsort()
        return Quantized(*(torch.cat(column)[order] for column in zip(*parts, strict=True)))

    def _together(
        self, samples: Tensor, forwards: Tensor | None, weights: Tensor | None
    ) -> tuple[list[int], list[Quantized]]:
        """The numbers of the problems that the solver takes at once, and their results."""
        settings = self._settings
        with _naming(0):
            posing = {name: settings[name] for name in ("scale", "lower", "upper")}
            first = make_problem(*_one(0, samples, forwards, weights), **posing)
            solver, temperature = checked_solver(settings["solver"]), checked_temperature(settings["temperature"])
            random = partial(random_source, whole_number(settings["seed"], "seed", 0))
        batch = _batch(first, samples, forwards, weights)

        def solve(fixed: Problem) -> list[tuple[Tensor, Solution]]:
            solved = []
            with suppress(LatticeError, torch.linalg.LinAlgError):  # solved alone, the problem at fault is named
                for group in solver.solve_together(fixed, self.nodes, temperature, random):
                    solved.append(group)
            return solved

        with full_precision(samples.device), threads_for(samples, self.nodes):
            groups = outside_autograd(solve, batch)
        solutions = (joined(problems_of(batch, rows), solution, temperature) for rows, solution in groups)
        parts = [Quantized(each.nodes, each.transitions, each.objective) for each in solutions]
        return [number for rows, _ in groups for number in as_numbers(rows)], parts

    def _alone(self, number: int, *given: Tensor | None) -> Quantized:
        samples, forwards, weights = _one(number, *given)
        with _naming(number):
            solution = quantize(samples, forwards, self.nodes, weights=weights, **self._settings)
        spare = self.nodes - len(solution.nodes)
        nodes = torch.cat([solution.nodes, solution.nodes[-1:].expand(spare, -1)])
        return Quantized(nodes[None], pad(solution.transitions, (0, spare))[None], solution.objective[None])

    def extra_repr(self) -> str:
        return f"nodes={self.nodes}"


def _rows(value: Any, name: str, samples: Tensor) -> Tensor | None:
    if value is None:
        return None
    value = as_tensor(value, name, samples.device)
    if value.shape[:1] != samples.shape[:1]:
        raise InputError(f"{name} must have a row for each of {len(samples)} problems; got shape {tuple(value.shape)}.")
    return value


def _one(number: int, *given: Tensor | None) -> list[Tensor | None]:
    return [None if rows is None else rows[number] for rows in given]


@contextmanager
def _naming(number: int) -> Iterator[None]:
    try:
        yield
    except LatticeError as error:
        raise type(error)(f"Problem {number} of the batch: {error}") from None


def _batch(first: Problem, samples: Tensor, forwards: Tensor | None, weights: Tensor | None) -> Problem:
    """All problems as one, given the `first`, whose shapes and settings have been checked."""
    forwards = samples.mean(2) if forwards is None else forwards
    weights = torch.ones_like(forwards[..., 0]) if weights is None else weights
    nearest = forwards.detach().clamp(first.lower, first.upper)
    total = samples.detach().sum((1, 2, 3)) + nearest.sum((1, 2)) + weights.detach().sum(1)
    sound = total.isfinite() & (nearest == forwards).all((1, 2)) & (weights >= 0).all(1) & weights.any(1)
    for number in as_numbers((~sound).nonzero()[:, 0]):
        with _naming(number):  # raises, unless a forward is outside a bound by rounding alone
            make_problem(samples[number], forwards[number], weights[number], None, first.lower, first.upper)
    shares = weights / weights.sum(1, keepdim=True)
    return replace(first, samples=samples, forwards=nearest + first_order(forwards), weights=shares)
