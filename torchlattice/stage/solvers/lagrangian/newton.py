"""The end of a solve at a temperature: Newton's method in float64, from the search's nodes down to rounding.

Only a solution that is this exact is a smooth function of the data, which finite differences and `gradcheck` need.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError
from torchlattice.linalg import TINY
from torchlattice.stage.coordinates import Frame
from torchlattice.stage.derivatives.curvature import Curvature
from torchlattice.stage.feasibility.enclosing import explicit_start
from torchlattice.stage.feasibility.restoration import restore
from torchlattice.stage.plan import full_soft_plan
from torchlattice.stage.problem import TOLERANCE, Problem
from torchlattice.stage.solution import Solution, Status, make_solution
from torchlattice.stage.solvers.lagrangian.kernels.base import InnerSolution
from torchlattice.stage.solvers.lagrangian.kernels.dense import DenseKernel
from torchlattice.stage.solvers.lagrangian.search import Search, search_weights

# The coarse grid has 2^7 points to a variable's spread, and 64 weights to a doubling: fine enough to find the optimum.
_GRID_BITS = 7
_WEIGHTS_PER_DOUBLING = 64
_LEAST_SPREAD = 1e-9  # of a variable's size, for a constant one

# Lengths are in units of a cell's radius, or of the root temperature if that is larger.
_PROXIMAL = 1e-3  # each update of the multipliers then gains about three digits
_INNER_TOLERANCE = 1e-25  # on a squared forward error: the shifts are solved to rounding
_NEGLIGIBLE_SHARE = 1e-7  # left out of the Hessian, which slows the convergence by no more than that
_STEPS = 100
_CONVERGED_STEP = 1e-10
_LONGEST_STEP = 0.3
_BACKTRACKS = 8
_ROUNDED_VALUE = 1e-12  # a step may raise the value by this share, as the last ones change it by less
_SETTLED_STEP = 1e-3  # times the temperature. Updated any sooner, multipliers and nodes can chase each other
_FAILED_DAMPING = 1e-3  # the least after a step that failed
_LEAST_DAMPING = 1e-6  # less is dropped, so that the last steps are Newton's own


def coarsened(problem: Problem) -> Problem:
    """The data on a coarse grid. A search on these ends in the same basin after a tiny change of the true data."""
    spread = (problem.samples - problem.samples.mean(1, keepdim=True)).abs().mean((0, 1))
    grid = torch.exp2((spread + _LEAST_SPREAD * problem.size).log2().round() - _GRID_BITS)
    samples = (problem.samples / grid).round() * grid
    forwards = ((problem.forwards / grid).round() * grid).clamp(problem.lower, problem.upper)
    weights = torch.exp2((_WEIGHTS_PER_DOUBLING * problem.weights.log2()).round() / _WEIGHTS_PER_DOUBLING)
    return replace(problem, samples=samples, forwards=forwards, weights=weights / weights.sum())


def polished(problem: Problem, search: Search, temperature: float, solver: str) -> Solution:
    """The solution next to where the search ended."""
    unit = max(float((search.frame.back[0] @ problem.metric_root).norm()), temperature**0.5)
    newton = _Newton(problem, Frame.metric(problem, unit), temperature / unit**2)
    frame = newton.frame
    nodes = frame.confine(frame.enter(search.frame.leave(search.nodes)))
    nodes, shifts, status = newton.minimise(nodes, search.shifts @ search.frame.back @ frame.into)

    # Sorted along a direction of irrational slopes, the nodes keep their order under a small change of the data.
    nodes = nodes[(nodes @ nodes.new_tensor(1 / np.sqrt(np.arange(1, frame.rank + 1)))).argsort()]
    plan = full_soft_plan(newton.samples, newton.offsets(nodes, shifts), newton.temperature)
    nodes = frame.leave(nodes)
    transitions = plan.transitions()
    if problem.residual(nodes, transitions) > TOLERANCE:
        if (restored := restore(problem, nodes, transitions)) is None:
            explicit_start(problem, len(nodes))  # names the cause, if it is that the nodes are too few
            raise ConvergenceError(
                f"Found no {len(nodes)} nodes that hold the forwards at temperature {temperature:.3g}. "
                "Use more nodes or another temperature."
            )
        nodes, transitions = restored
        plan = plan.rerouted(transitions)
        status = "stalled"
    return make_solution(problem, nodes, plan, status, solver, transitions=transitions, shifts=shifts @ frame.back)


class _Newton:
    """The smoothed problem in `frame`, and the method of multipliers on it with Newton's steps for the nodes."""

    def __init__(self, problem: Problem, frame: Frame, temperature: float) -> None:
        self.frame = frame
        self.temperature = temperature
        self.samples = (problem.samples - problem.samples.mean(1, keepdim=True)) @ frame.into
        self._problem = problem
        self._forwards = frame.enter(problem.forwards)
        self._weights = search_weights(problem.weights)
        self._kernel = DenseKernel(self.samples, torch.float64)

    def offsets(self, nodes: Tensor, shifts: Tensor) -> Tensor:
        return nodes - (self._forwards + shifts)[:, None]

    def minimise(self, nodes: Tensor, shifts: Tensor) -> tuple[Tensor, Tensor, Status]:
        frame = self.frame
        damping = 0.0
        inner = self._inner(nodes, shifts, shifts)
        for _ in range(_STEPS):
            gradient = torch.einsum("k,kia->ia", self._weights, inner.gradient)
            curvature = self._curvature(nodes, inner)
            free = frame.free_moves(frame.blocking(nodes, -gradient))
            curvature.factorise(_PROXIMAL, damping / 10 if damping > _LEAST_DAMPING else 0.0, free)
            damping = curvature.damping
            step = -curvature.solve(gradient)
            length = float(step.abs().max())
            residual = self._problem.residual(frame.leave(nodes), inner.transitions)
            if length < _CONVERGED_STEP and residual < TOLERANCE / 10:
                return nodes, inner.shifts, "converged"

            step = step * min(1.0, _LONGEST_STEP / max(length, TINY))
            value = float(self._weights @ inner.value)
            for _ in range(_BACKTRACKS):
                trial = frame.confine(nodes + step)
                there = self._inner(trial, inner.shifts + curvature.shifts_after(trial - nodes), shifts)
                if float(self._weights @ there.value) <= value + _ROUNDED_VALUE * (1 + abs(value)):
                    nodes, inner = trial, there
                    break
                step = step / 3
                damping = max(3 * damping, _FAILED_DAMPING)
            if float(step.abs().max()) < _SETTLED_STEP * self.temperature:
                shifts = inner.shifts
                inner = self._inner(nodes, shifts, shifts)
        return nodes, inner.shifts, "stalled"

    def _inner(self, nodes: Tensor, guess: Tensor, previous: Tensor) -> InnerSolution:
        return self._kernel.solve(
            offsets=nodes - self._forwards[:, None],
            charges=torch.zeros_like(nodes[:, 0]),
            shifts=guess,
            previous=previous,
            proximal=torch.full_like(self._weights, _PROXIMAL),
            temperature=self.temperature,
            tolerance=_INNER_TOLERANCE,
        )

    def _curvature(self, nodes: Tensor, inner: InnerSolution) -> Curvature:
        offsets = self.offsets(nodes, inner.shifts)
        plan = full_soft_plan(self.samples, offsets, self.temperature)
        return Curvature(
            self.samples, offsets, plan, inner.transitions, self._weights, self.temperature, _NEGLIGIBLE_SHARE
        )
