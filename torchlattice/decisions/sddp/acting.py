"""Deciding at any values: the stage is solved with those values, and with the cuts of the nearest node, tilted."""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.contracts import SAME_RESULT
from torchlattice.decisions.sddp.between_nodes import tilts, weight_changes
from torchlattice.decisions.sddp.model import Model, StageModel
from torchlattice.decisions.sddp.modelling.compiling import side_by_side
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.solving.records import FIRST_LIMIT, INFEASIBLE, OPTIMAL, Requests, Solved
from torchlattice.errors import InputError
from torchlattice.lattice.paths import nearest_nodes

_BLOCK = 1 << 21  # entries of the programs' solutions and neighbouring cuts that are held at once
_TILTS = 5  # at a kink, each leaves a few percent of the error that the one before left
_SETTLED = 1e-4  # of a tilt; a smaller change of it is far below any fee
_REMEDY = (
    "The values may lie beyond the lattice's, or be so rare that the run has not learnt to guard against them. Let the "
    "constraint be broken at a penalty, or optimize to a smaller tolerance."
)


class Decisions(NamedTuple):
    """Of N paths at one stage."""

    nodes: Array  # the nearest
    objective: Array  # in the user's sense
    shown: Array  # the states that are left, and then the named variables
    worth: Array  # of one more unit of each state that the stage finds; a gain or a saving is positive


def along(model: Model, stages: Iterable[Tensor]) -> Iterator[tuple[Tensor, Decisions]]:
    """Follow paths, given as their values (N, d) stage by stage."""
    states = model.initial[None]
    for stage, values in zip(model.stages, stages, strict=True):
        decisions = decide(model, stage, values, np.broadcast_to(states, (len(values), len(model.initial))), "path")
        states = decisions.shown[:, : len(model.initial)]
        yield values, decisions


@torch.no_grad()
def decide(model: Model, stage: StageModel, values: Tensor, states: Array, row: str) -> Decisions:
    """`row` is what a message calls each of the N rows of `values` and `states`."""
    compiled, lattice, t = stage.compiled, model.lattice, stage.t
    values = values.to(lattice.nodes[t].device)
    _require_unchanged(stage, lattice.nodes[t])
    candidates, root = lattice.nodes[t][stage.reached], lattice._metric_root(t)
    nearest = nearest_nodes(values, candidates, root).numpy(force=True)
    places, points = (((part - candidates[0]) @ root).numpy(force=True) for part in (candidates, values))
    random = side_by_side([value(values, t, row) for value in compiled.random_values], len(values)).numpy()
    varied = np.ascontiguousarray(compiled.program.varied(random))

    costs, shown, slopes = [], [], []
    size = len(compiled.program.lower) + len(places) * (1 + states.shape[1])
    for rows in np.array_split(np.arange(len(values)), min(len(values), 1 + len(values) * size // _BLOCK)):
        asked = stage.ask(stage.reached[nearest[rows]], states[rows])._replace(varied=varied, source=rows)
        solved = stage.solve(asked, whole=True)
        if not stage.is_last:
            _tilt(stage, asked, solved, nearest[rows], weight_changes(places, nearest[rows], points[rows]))
        for i in np.flatnonzero(solved.status != OPTIMAL):
            if not _come_close(stage, asked, solved, i):
                raise stage.failure(asked, solved, i, f"path {rows[i]}" if row == "path" else row, _REMEDY)
        if stage.is_last:  # a state that the stage does not mention stays as it was
            solved.after[:] = np.where(compiled.unused, states[rows], solved.after)
        costs.append(solved.cost)
        shown.append((compiled.readout @ solved.x.T).T)
        slopes.append(solved.slope)
    objective = model.sense * np.concatenate(costs)
    # Adding 0.0 clears the sign of -0.0.
    return Decisions(stage.reached[nearest], objective + 0.0, np.vstack(shown) + 0.0, 0.0 - np.vstack(slopes))


def _require_unchanged(stage: StageModel, nodes: Tensor) -> None:
    """A function may read a global variable that has since changed."""
    now = side_by_side([value(nodes, stage.t, "node") for value in stage.compiled.random_values], len(nodes))
    before = stage.compiled.at_nodes
    if now.shape != before.shape or bool(((now - before).abs() > SAME_RESULT * before.abs().amax(0)).any()):
        raise InputError(
            f"A function of s.value at stage {stage.t} no longer gives what it gave when the policy was found. "
            "Bind what it reads, as in lambda values, t, scale=scale: ..."
        )


def _tilt(stage: StageModel, asked: Requests, solved: Solved, nearest: Array, changes: Array) -> None:
    """Solve again with tilted cuts. A program that this makes unbounded keeps its answer.

    The tilt is that of the cuts that bind, and tilting changes which do, so it is found again until it settles.
    """
    rows = np.arange(len(nearest))  # those whose tilt has not settled
    latest = solved
    applied = np.zeros_like(solved.slope)
    for _ in range(_TILTS):
        prices = tilts(stage.cuts.future, stage.reached, nearest[rows], changes[rows], latest)
        moved = (np.abs(prices - applied) > _SETTLED * np.abs(prices)).any(1) & (latest.status == OPTIMAL)
        if not moved.any():
            return
        rows, applied = rows[moved], prices[moved]
        latest = stage.solve(asked.some(rows).with_prices(after=applied), whole=True, confirm=False)
        solved.take_optima(rows, latest)


def _come_close(stage: StageModel, asked: Requests, solved: Solved, i: int) -> bool:
    """Solve program `i` again, if only its node's limits made it infeasible, coming as close to them as it can.

    Limits guard against the worst that the lattice holds, which the path may well be spared.
    """
    limits = FIRST_LIMIT - solved.used[i][(solved.used[i] <= FIRST_LIMIT) & (solved.multipliers[i] > 0)]
    if solved.status[i] != INFEASIBLE or not len(limits):
        return False
    future, rows = stage.cuts.future, np.array([i])
    away = future.normals[limits].sum(0, keepdims=True) * stage.layout.money / stage.units.max()
    closest = stage.solve(asked.some(rows).with_prices(after=away, weight=np.zeros(1)), future=stage.no_future)
    if closest.status[0] != OPTIMAL:
        return False
    eased = future._replace(offsets=np.minimum(future.offsets, -future.normals @ closest.after[0]))
    solved.take_optima(rows, stage.solve(asked.some(rows), future=eased, whole=True))
    warnings.warn(
        "At some values and states, no decision was sure to keep the later stages feasible. The policy came as close "
        "to that as it could, but may break a hard constraint, such as a final level. Allow that at a penalty.",
        stacklevel=5,
    )
    return solved.status[i] == OPTIMAL
