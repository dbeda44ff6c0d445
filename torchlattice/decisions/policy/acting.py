"""Deciding at any values: the stage is solved with those values, and with the cuts of the nearest node, tilted."""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.failures import stage_error
from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.modelling.compiling import side_by_side
from torchlattice.decisions.policy.between_nodes import tilts, weight_changes
from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.interface import INFEASIBLE, OPTIMAL, ProgramBatch, Solutions
from torchlattice.decisions.terms import SAME_RESULT
from torchlattice.errors import InputError
from torchlattice.lattice.paths import nearest_nodes

_BLOCK = 1 << 21  # entries of the programs' solutions and neighbouring cuts that are held at once
_TILTS = 5  # at a kink, each leaves a few percent of the error that the one before left
_SETTLED = 1e-4  # of a tilt; a smaller change of it is far below any fee
_REMEDY = (
    "The values may lie beyond the lattice's, or be so rare that the run has not learnt to guard against them. Let the "
    "constraint be broken at a penalty, or optimize to a smaller tolerance."
)


class StageDecisions(NamedTuple):
    """Of N paths at one stage."""

    nodes: Array  # the nearest
    objective: Array  # in the user's sense
    shown: Array  # the states that are left, and then the named variables
    worth: Array  # of one more unit of each state that the stage finds; a gain or a saving is positive


def along(graph: PolicyGraph, stages: Iterable[Tensor]) -> Iterator[tuple[Tensor, StageDecisions]]:
    """Follow paths, given as their values (N, d) stage by stage."""
    states = graph.initial[None]
    for stage, values in zip(graph.walk(), stages, strict=True):
        decisions = decide(graph, stage, values, np.broadcast_to(states, (len(values), len(graph.initial))), "path")
        states = decisions.shown[:, : len(graph.initial)]
        yield values, decisions


@torch.no_grad()
def decide(graph: PolicyGraph, stage: GraphStage, values: Tensor, states: Array, row: str) -> StageDecisions:
    """`row` is what a message calls each of the N rows of `values` and `states`."""
    compiled, lattice, t = stage.compiled, graph.lattice, stage.t
    values = values.to(lattice.nodes[t].device)
    _require_unchanged(stage, lattice.nodes[t])
    candidates, root = lattice.nodes[t][stage.reached], lattice._metric_root(t)
    nearest = nearest_nodes(values, candidates, root).numpy(force=True)
    places, points = (((part - candidates[0]) @ root).numpy(force=True) for part in (candidates, values))
    random = side_by_side([value(values, t, row) for value in compiled.random_values], len(values)).numpy()
    random_data = np.ascontiguousarray(compiled.program.random_data(random))

    costs, shown, slopes = [], [], []
    size = len(compiled.program.lower) + len(places) * (1 + states.shape[1])
    for rows in np.array_split(np.arange(len(values)), min(len(values), 1 + len(values) * size // _BLOCK)):
        batch = stage.batch(
            stage.reached[nearest[rows]], states[rows], random_data=random_data, source=rows, with_duals=True
        )
        solutions = stage.solver.solve(batch)
        if stage.successor:
            _tilt(stage, batch, solutions, nearest[rows], weight_changes(places, nearest[rows], points[rows]))
        for i in np.flatnonzero(solutions.status != OPTIMAL):
            if not _come_close(stage, batch, solutions, i):
                raise stage_error(stage, batch, solutions, i, f"path {rows[i]}" if row == "path" else row, _REMEDY)
        if not stage.successor:  # a state that the stage does not mention stays as it was
            solutions.after[:] = np.where(compiled.unused, states[rows], solutions.after)
        costs.append(solutions.cost)
        shown.append((compiled.readout @ solutions.x.T).T)
        slopes.append(solutions.slope)
    objective = graph.sense * np.concatenate(costs)
    # Adding 0.0 clears the sign of -0.0.
    return StageDecisions(stage.reached[nearest], objective + 0.0, np.vstack(shown) + 0.0, 0.0 - np.vstack(slopes))


def _require_unchanged(stage: GraphStage, nodes: Tensor) -> None:
    """A function may read a global variable that has since changed."""
    now = side_by_side([value(nodes, stage.t, "node") for value in stage.compiled.random_values], len(nodes))
    before = stage.compiled.at_nodes
    if now.shape != before.shape or bool(((now - before).abs() > SAME_RESULT * before.abs().amax(0)).any()):
        raise InputError(
            f"A function of s.value at stage {stage.t} no longer gives what it gave when the policy was found. "
            "Bind what it reads, as in lambda values, t, scale=scale: ..."
        )


def _tilt(stage: GraphStage, batch: ProgramBatch, solutions: Solutions, nearest: Array, changes: Array) -> None:
    """Solve again with tilted cuts. A program that this makes unbounded keeps its answer.

    The tilt is that of the cuts that bind, and tilting changes which do, so it is found again until it settles.
    """
    rows = np.arange(len(nearest))  # those whose tilt has not settled
    latest = solutions
    applied = np.zeros_like(solutions.slope)
    for _ in range(_TILTS):
        prices = tilts(batch, stage.reached, nearest[rows], changes[rows], latest)
        moved = (np.abs(prices - applied) > _SETTLED * np.abs(prices)).any(1) & (latest.status == OPTIMAL)
        if not moved.any():
            return
        rows, applied = rows[moved], prices[moved]
        latest = stage.solver.solve(batch.take(rows).with_prices(after=applied)._replace(confirm=False))
        solutions.put_optima(rows, latest)


def _come_close(stage: GraphStage, batch: ProgramBatch, solutions: Solutions, i: int) -> bool:
    """Solve program `i` again, if only feasibility cuts made it infeasible, coming as close to them as it can.

    They guard against the worst that the lattice holds, which the path may well be spared.
    """
    broken = solutions.feasibility_cuts[i][solutions.feasibility_duals[i] > 0]
    if solutions.status[i] != INFEASIBLE or not len(broken):
        return False
    cuts, rows = batch.cuts, np.array([i])
    program = batch.take(rows)
    away = cuts.normals[broken].sum(0, keepdims=True) * stage.solver.program.objective_scale / stage.units.max()
    closest = stage.solver.solve(program.with_prices(after=away)._replace(weight=np.zeros(1), cuts=cuts.emptied()))
    if closest.status[0] != OPTIMAL:
        return False
    eased = cuts._replace(offsets=np.minimum(cuts.offsets, -cuts.normals @ closest.after[0]))
    solutions.put_optima(rows, stage.solver.solve(program._replace(cuts=eased)))
    warnings.warn(
        "At some values and states, no decision was sure to keep the later stages feasible. The policy came as close "
        "to that as it could, but may break a hard constraint, such as a final level. Allow that at a penalty.",
        stacklevel=5,
    )
    return solutions.status[i] == OPTIMAL
