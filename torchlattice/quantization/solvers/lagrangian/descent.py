"""Descent on the nodes within one round: quasi-Newton steps with backtracking.

`descend` takes one problem, and reads all that it needs of a trial in one wait. `descend_together` follows the same
rules for a batch, with masks in place of branches, and waits only every few trials.

An inexact inner maximum is too low, and a search on it would walk off to where it is least exact. So the kernel adds
the gain that it leaves, and no node steps past its reach.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.quantization.batches import chosen
from torchlattice.quantization.solvers.lagrangian.compiled_lbfgs import CompiledLbfgsMemory
from torchlattice.quantization.solvers.lagrangian.function import Lagrangian, Preconditioner, SearchPoint
from torchlattice.quantization.solvers.lagrangian.lbfgs import LbfgsMemory
from torchlattice.quantization.solvers.lagrangian.schedules import Round
from torchlattice.tensors.linalg import on_host

_PRECONDITIONER_LIFE = 4  # steps; it costs about as much as one
_BACKTRACKS = 5
_SUFFICIENT_DECREASE = 1e-4  # Armijo's rule
_SHORTEST_BACKTRACK = 0.1  # of the step, however bad the trial was
_LONGEST_BACKTRACK = 0.5
_VALUE_NOISE = 0.1  # of the round's tolerance: the inner maximum is no more exact
_LEAST_SLOPE = 0.01  # of that noise; a step that promises less is not tried, which saves a small problem 7% of its work
_MANY_NODES = 150
_WILD_STEP = 0.4  # of the median node, per direction; a sound one is a tenth of a cell's radius or so
_HASTY_TRIES = 4  # at one trial's inner maximum, each from the last; then the kernel is left to converge
_FIRST_TRIES = 3  # in a batch, at a round's first point, where the shifts have furthest to go
_TRIALS_PER_STEP = 1.25  # in a batch, where it is the trials that are counted


class _Reading(NamedTuple):
    """A point, and what the host knows of it."""

    point: SearchPoint
    value: float
    has_needless_charges: bool
    slope_before: float  # along the step that led here: at its start,
    slope_after: float  # and here


def descend(function: Lagrangian, nodes: Tensor, shifts: Tensor, round_: Round) -> SearchPoint:
    """Take the round's steps from the nodes. It may cancel charges of the `function`."""
    here = _read(function, nodes, shifts, hasty=round_.iterations > 0)
    empty_memory: Any = CompiledLbfgsMemory if function.kernel.is_compiled else LbfgsMemory.empty
    memory = empty_memory(nodes)
    gains = []
    for iteration in range(round_.iterations):
        point = here.point
        if iteration % _PRECONDITIONER_LIFE == 0:
            preconditioner = function.preconditioner(point)
        direction = memory.direction(point.gradient, preconditioner.blocks)
        if not memory.is_empty and _is_wild(direction):
            memory = empty_memory(nodes)
            direction = memory.direction(point.gradient, preconditioner.blocks)
        better = _line_search(function, here, preconditioner.limited(direction))
        if better is None:
            if memory.is_empty:
                break
            memory = empty_memory(nodes)
            preconditioner = function.preconditioner(point)
            continue
        if better.slope_after > better.slope_before:
            memory = memory.with_pair(better.point.nodes - point.nodes, better.point.gradient - point.gradient)
        gains.append(here.value - better.value)
        here = better
        if here.has_needless_charges:
            function.charges = torch.where(function.needless_charges(here.point), 0.0, function.charges)
            here = _read(function, here.point.nodes, here.point.inner.shifts)
        if len(gains) >= round_.window and sum(gains[-round_.window :]) < round_.window * function.tolerance:
            break
    return here.point


def _is_wild(direction: Tensor) -> bool:
    """Among many nodes, one that wandered with hardly any curvature can make the memory send them all far off."""
    many = len(direction) > _MANY_NODES
    return many and float(direction.square().mean(1).median()) > _WILD_STEP**2


def _line_search(function: Lagrangian, here: _Reading, step: Tensor) -> _Reading | None:
    """Backtrack to a lower value, if there is one."""
    point, noise = here.point, _VALUE_NOISE * function.tolerance
    for _ in range(_BACKTRACKS):
        flat = step.flatten()
        half_slope = flat @ point.gradient.flatten()
        # In haste a wait costs more than a trial, so the slope is then read only with the trial's value.
        if point.inner.gain is None and not 2 * float(half_slope) < -_LEAST_SLOPE * noise:
            break
        trial = _read(function, point.nodes + step, point.inner.shifts, (flat, half_slope), here.value + noise)
        rise, slope = trial.value - here.value, trial.slope_before
        if not slope < -_LEAST_SLOPE * noise:
            break
        if rise <= _SUFFICIENT_DECREASE * slope + noise:
            return trial
        parabola_minimum = -slope / (2 * (rise - slope)) if math.isfinite(rise) else 0.0
        step = min(max(parabola_minimum, _SHORTEST_BACKTRACK), _LONGEST_BACKTRACK) * step
    return None


def _read(
    function: Lagrangian,
    nodes: Tensor,
    shifts: Tensor,
    along: tuple[Tensor, Tensor] | None = None,
    ceiling: float = math.inf,
    hasty: bool = True,
) -> _Reading:
    """Evaluate until the inner maximum is found, or the value is surely above the `ceiling`.

    `along` is the step that led to the nodes, and half the slope at its start.
    """
    for tries in range(_HASTY_TRIES + 1):
        point = function.at(nodes, shifts, hasty and tries < _HASTY_TRIES)
        asked = {"value": point.value}
        if point.inner.gain is not None:
            asked["left"] = point.inner.gain
        if function.ample_mass is not None:
            asked["needless"] = function.needless_charges(point).any()
        if along is not None:
            asked["before"], asked["after"] = along[1], along[0] @ point.gradient.flatten()
        known = defaultdict(float, zip(asked, on_host(*asked.values()), strict=True))
        if known["left"] < function.tolerance or known["value"] - known["left"] > ceiling:
            break
        shifts = point.inner.shifts
    return _Reading(point, known["value"], known["needless"] > 0, 2 * known["before"], 2 * known["after"])


class _BatchProgress(NamedTuple):
    """Of each problem in a batch."""

    point: SearchPoint
    memory: LbfgsMemory
    fraction: Tensor  # of the next step that is to be tried
    backtracks: Tensor  # since the last step
    gains: Tensor  # (B, window), of the last steps
    going: Tensor


def descend_together(function: Lagrangian, nodes: Tensor, shifts: Tensor, round_: Round, going: Tensor) -> SearchPoint:
    """`descend` for the problems of a batch that are `going`. The others keep their nodes."""
    if not round_.iterations:
        return function.at(nodes, shifts, hasty=False)
    for _ in range(_FIRST_TRIES):
        point = function.at(nodes, shifts, hasty=True)
        shifts = point.inner.shifts
    ones = torch.ones_like(point.value)
    gains = ones.new_full((len(ones), round_.window), math.inf)
    spells = math.ceil(_TRIALS_PER_STEP * round_.iterations / _PRECONDITIONER_LIFE)
    progress = _BatchProgress(point, LbfgsMemory.blank(nodes), ones, 0 * ones, gains, going)
    for _ in range(spells):  # each is a few trials with one preconditioner
        if int(progress.going.sum()) <= round_.stragglers * len(ones):
            break
        preconditioner = function.preconditioner(progress.point)
        for _ in range(_PRECONDITIONER_LIFE):
            progress = _after_trial(function, progress, preconditioner)
    return progress.point


def _after_trial(function: Lagrangian, progress: _BatchProgress, preconditioner: Preconditioner) -> _BatchProgress:
    point, memory, fraction, backtracks, gains, going = progress
    noise = _VALUE_NOISE * function.tolerance
    whole = preconditioner.limited(memory.direction(point.gradient, preconditioner.blocks)).nan_to_num()
    step = whole * (fraction * going)[:, None, None]
    slope = 2 * (step * point.gradient).sum((1, 2))
    trial = function.at(point.nodes + step, point.inner.shifts, hasty=True)
    rise = trial.value - point.value

    promising = slope < -_LEAST_SLOPE * noise
    taken = promising & (rise <= _SUFFICIENT_DECREASE * slope + noise)
    stuck = ~taken & (~promising | (backtracks >= _BACKTRACKS - 1))
    gains = torch.where(taken[:, None], torch.cat([gains[:, 1:], -rise[:, None]], 1), gains)
    going = going & ~(stuck & memory.are_blank) & (gains.mean(1) >= function.tolerance)

    change = trial.gradient - point.gradient
    curved = taken & ((step * change).sum((1, 2)) > 0)
    memory = chosen(curved, memory.with_pair(step, change), memory).forgetting(stuck)
    shorter = (slope / (2 * (slope - rise))).nan_to_num(0.0).clamp(_SHORTEST_BACKTRACK, _LONGEST_BACKTRACK)
    afresh = taken | stuck
    point = chosen(taken, trial, point)
    return _BatchProgress(
        point, memory, torch.where(afresh, 1.0, fraction * shorter), (backtracks + 1) * ~afresh, gains, going
    )
