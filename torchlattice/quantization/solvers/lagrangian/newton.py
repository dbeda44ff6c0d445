"""The end of a solve at a temperature: Newton's method in float64, from the search's nodes down to rounding.

Only a solution that is this exact is a smooth function of the data, which finite differences and `gradcheck` need.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.errors import ConvergenceError
from torchlattice.quantization.batches import chosen, times
from torchlattice.quantization.coordinates import Frame
from torchlattice.quantization.derivatives.curvature import Curvature
from torchlattice.quantization.feasibility.enclosing import explicit_start
from torchlattice.quantization.feasibility.restoration import restore
from torchlattice.quantization.plan import TransportPlan, full_soft_plan
from torchlattice.quantization.problem import TOLERANCE, Problem, residuals
from torchlattice.quantization.solution import Solution, Status, make_solution
from torchlattice.quantization.solvers.lagrangian.finish import NAME
from torchlattice.quantization.solvers.lagrangian.kernels.base import CentredClouds, InnerSolution, Terms
from torchlattice.quantization.solvers.lagrangian.kernels.dense import DenseKernel
from torchlattice.quantization.solvers.lagrangian.search import Search, search_weights
from torchlattice.tensors.linalg import rows_of

# The coarse grid has 2^7 points to a variable's spread, and 64 weights to a doubling: fine enough to find the optimum.
_GRID_BITS = 7
_WEIGHTS_PER_DOUBLING = 64
_LEAST_SPREAD = 1e-9  # of a variable's size, for a constant one

# Lengths are in units of a cell's radius, or of the root temperature if that is larger.
_PROXIMAL = 1e-3  # each update of the multipliers then gains about three digits
_INNER_TOLERANCE = 1e-25  # on a squared forward error: the shifts are solved to rounding
_INEXACTNESS = 1e-4  # times a step's fourth power, in place of that: well under the error that the step itself leaves
_NEGLIGIBLE_SHARE = 1e-7  # left out of the Hessian, which slows the convergence by no more than that
_STEPS = 100
_CONVERGED_STEP = 1e-10
_LONGEST_STEP = 0.3
_BACKTRACKS = 8
_ROUNDED_VALUE = 1e-12  # a step may raise the value by this share, as the last ones change it by less
_SETTLED_STEP = 1e-3  # of the temperature or the data's spread. Any sooner, multipliers and nodes chase each other
_FAILED_DAMPING = 1e-3  # the least after a step that failed
_LEAST_DAMPING = 1e-6  # less is dropped, so that the last steps are Newton's own


def coarsened(problem: Problem) -> Problem:
    """The data on a coarse grid. A search on these ends in the same basin after a tiny change of the true data."""
    spread = (problem.samples - problem.samples.mean(-2, keepdim=True)).abs().mean((-3, -2))
    grid = torch.exp2((spread + _LEAST_SPREAD * problem.size).log2().round() - _GRID_BITS)[..., None, :]
    samples = (problem.samples / grid[..., None, :]).round() * grid[..., None, :]
    forwards = ((problem.forwards / grid).round() * grid).clamp(problem.lower, problem.upper)
    weights = torch.exp2((_WEIGHTS_PER_DOUBLING * problem.weights.log2()).round() / _WEIGHTS_PER_DOUBLING)
    return replace(problem, samples=samples, forwards=forwards, weights=weights / weights.sum(-1, keepdim=True))


class Polished(NamedTuple):
    """In the user's units."""

    nodes: Tensor
    plan: TransportPlan
    shifts: Tensor
    converged: Tensor  # per problem


def polish(problem: Problem, search: Search, temperature: float) -> Polished:
    """The stationary point next to where the search ended, for one problem or a batch."""
    unit = search.frame.unit(problem).clamp_min(temperature**0.5)
    newton = _Newton(problem, Frame.metric(problem, unit), temperature / unit.square(), search.nodes.shape[-2])
    frame = newton.frame
    nodes = frame.confine(frame.enter(search.frame.leave(search.nodes)))
    shifts = search.shifts @ search.frame.back @ frame.into
    start = _NewtonIterate(
        nodes,
        newton.inner(nodes, shifts, shifts, torch.full_like(unit, _LONGEST_STEP / 10)),
        shifts,
        torch.zeros_like(unit),
    )
    nodes, shifts, converged = newton.minimise(start)

    # Sorted along a direction of irrational slopes, the nodes keep their order under a small change of the data.
    slopes = torch.arange(1, frame.rank + 1, dtype=nodes.dtype, device=nodes.device).rsqrt()
    nodes = rows_of(nodes, (nodes @ slopes).argsort(stable=True))
    plan = full_soft_plan(newton.samples, newton.offsets(nodes, shifts), newton.temperature)
    return Polished(frame.leave(nodes), plan, shifts @ frame.back, converged)


def polished(problem: Problem, search: Search, temperature: float) -> Solution:
    """The solution of one problem, next to where the search ended."""
    nodes, plan, shifts, converged = polish(problem, search, temperature)
    status: Status = "converged" if bool(converged) else "stalled"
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
    return make_solution(problem, nodes, plan, status, NAME, transitions=transitions, shifts=shifts)


class _NewtonIterate(NamedTuple):
    nodes: Tensor
    inner: InnerSolution
    multipliers: Tensor  # the shifts s' of the proximal term
    damping: Tensor


class _Newton:
    """The smoothed problem in `frame`, and the method of multipliers on it with Newton's steps for the nodes."""

    def __init__(self, problem: Problem, frame: Frame, temperature: Tensor, nodes: int) -> None:
        self.frame = frame
        self.temperature = temperature
        self.samples = times(problem.samples - problem.samples.mean(-2, keepdim=True), frame.into)
        self._problem = problem
        self._forwards = frame.enter(problem.forwards)
        spread = (self.samples + self._forwards[..., None, :]).abs().mean((-3, -2, -1))
        self._settled_step = _SETTLED_STEP * torch.minimum(temperature, spread)
        self._weights = search_weights(problem.weights)
        self._kernel = DenseKernel(CentredClouds(self.samples, self._forwards, self._weights), nodes, torch.float64)
        self._terms = torch.full_like(self._weights, _PROXIMAL), temperature[..., None].expand_as(self._weights)

    def offsets(self, nodes: Tensor, shifts: Tensor) -> Tensor:
        return nodes[..., None, :, :] - (self._forwards + shifts)[..., None, :]

    def inner(self, nodes: Tensor, guess: Tensor, multipliers: Tensor, moved: Tensor) -> InnerSolution:
        """The shifts, as exactly as is of use while the nodes have just `moved` so far."""
        charges = nodes.new_zeros(nodes.shape[-2])
        tolerance = (_INEXACTNESS * moved**4).clamp_min(_INNER_TOLERANCE)[..., None].expand_as(self._weights)
        return self._kernel.solve(nodes, charges, guess, Terms(multipliers, *self._terms, tolerance))

    def minimise(self, point: _NewtonIterate) -> tuple[Tensor, Tensor, Tensor]:
        """The nodes, the shifts, and whether they converged."""
        for _ in range(_STEPS):
            nodes, inner = point.nodes, point.inner
            gradient = inner.gradient
            curvature = self._curvature(nodes, inner)
            damping = torch.where(point.damping > _LEAST_DAMPING, point.damping / 10, 0.0)
            free = self.frame.free_moves(self.frame.blocking(nodes, -gradient)) if self.frame.is_bounded else None
            curvature.factorise(_PROXIMAL, damping, free)
            step = -curvature.solve(gradient)
            length = step.abs().amax((-2, -1))
            residual = residuals(self._problem, self.frame.leave(nodes), inner.transitions)
            converged = (length < _CONVERGED_STEP) & (residual < TOLERANCE / 10)
            if bool(converged.all()):
                break
            step = step * (_LONGEST_STEP / length.clamp_min(_LONGEST_STEP))[..., None, None]
            point = self._stepped(point._replace(damping=curvature.damping), step, curvature)
        return point.nodes, point.inner.shifts, converged

    def _stepped(self, point: _NewtonIterate, step: Tensor, curvature: Curvature) -> _NewtonIterate:
        """Backtrack along the step. If it is short, take it on trust, and update the multipliers at the same time."""
        nodes, inner, multipliers, damping = point
        value = inner.value
        ceiling = value + _ROUNDED_VALUE * (1 + value.abs())
        for _ in range(_BACKTRACKS):
            length = step.abs().amax((-2, -1))
            settled = length < self._settled_step
            trial = self.frame.confine(nodes + step)
            guess = inner.shifts + curvature.shifts_after(trial - nodes)
            updated = chosen(settled, guess, multipliers)
            there = self.inner(trial, guess, updated, length * ~settled)
            taken = settled | (there.value <= ceiling)
            if bool(taken.all()):
                return _NewtonIterate(trial, there, updated, damping)
            step = chosen(taken, step, step / 3)
            damping = chosen(taken, damping, (3 * damping).clamp_min(_FAILED_DAMPING))
        return chosen(taken, _NewtonIterate(trial, there, updated, damping), point._replace(damping=damping))

    def _curvature(self, nodes: Tensor, inner: InnerSolution) -> Curvature:
        offsets = self.offsets(nodes, inner.shifts)
        plan = full_soft_plan(self.samples, offsets, self.temperature)
        return Curvature(
            self.samples, offsets, plan, inner.transitions.dense(), self._weights, self.temperature, _NEGLIGIBLE_SHARE
        )
