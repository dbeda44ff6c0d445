"""SDDP's two passes: forward along random paths to find trial states, and backward to cut at them."""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.sddp.model import Model, StageModel
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.risk import EXPECTATION, adjusted
from torchlattice.decisions.sddp.solving.records import INFEASIBLE, OPTIMAL, Solved

_EXPLORED = 3  # times the states' size: how far from the visited ones random states may lie, if their bounds allow it


class Visit(NamedTuple):
    """N paths at one stage."""

    stage: StageModel
    nodes: Array
    solved: Solved
    states: Array  # that they leave


def forward(model: Model, count: int, random: np.random.Generator) -> Iterator[Visit]:
    """Follow the policy along `count` paths, to the last stage but one.

    Under a risk measure, the second half is drawn by the risk-adjusted probabilities, on which the value rests. The
    first half keeps the lattice's own, since an outcome may look harmless only because it has not been explored.
    """
    nodes, states = np.zeros(count, np.int64), np.tile(model.initial, (count, 1))
    for stage in model.stages[:-1]:
        solved = stage.solve_bounded(nodes, states)
        states = solved.left(states)
        yield Visit(stage, nodes, solved, states)
        chances = stage.cuts.transitions[nodes]
        if stage.cuts.risk != EXPECTATION:
            chances[count // 2 :] = adjusted(stage.cuts.risk, chances, stage.cuts.outlook(solved))[count // 2 :]
        cumulative = chances.cumsum(1)
        nodes = (cumulative <= random.random((count, 1)) * cumulative[:, -1:]).sum(1)


def trial_states(model: Model, count: int, random: np.random.Generator) -> list[Array]:
    """`count` for each stage but the last. Where paths meet, random states take the spare places.

    The policy will be asked about states that no path on the lattice leaves, and its cuts should be close there too.
    """
    trials = []
    for stage, _, _, left in forward(model, count, random):
        states = stage.distinct(left)[0]
        width = _EXPLORED * (np.abs(states).max(0) + stage.units)
        low, high = (np.clip(side, states.min(0) - width, states.max(0) + width) for side in stage.allowed_box())
        trials.append(np.vstack([states, low + (high - low) * random.random((count - len(states), len(low)))]))
    return trials


def backward(model: Model, trials: list[Array]) -> None:
    """Cut at `trials`, which are states left by each stage but the last."""
    for parent, stage in reversed(list(pairwise(model.stages))):
        states = parent.distinct(trials[parent.t])[0]
        if not len(states):
            continue
        nodes, starts = np.repeat(stage.reached, len(states)), np.tile(states, (len(stage.reached), 1))
        solved = stage.solve_bounded(nodes, starts, chained=True)
        rows = np.tile(np.arange(len(states)), len(stage.reached))
        planes = np.zeros((len(states), len(stage.varied), 1 + states.shape[1]))
        planes[rows, nodes, 0], planes[rows, nodes, 1:] = solved.offset, solved.slope
        known = np.zeros(planes.shape[:2], bool)
        known[rows, nodes] = (solved.status == OPTIMAL) & (stage.cuts.future.valued[nodes] | stage.is_last)
        parent.cuts.add(states, planes, known)
        if solved.status.any():
            _add_limits(parent, stage, nodes, starts, solved)


def _add_limits(parent: StageModel, stage: StageModel, nodes: Array, starts: Array, solved: Solved) -> None:
    """Have the parents keep away from the states in which a child was infeasible."""
    infeasible = np.flatnonzero(solved.status == INFEASIBLE)
    norms = np.abs(solved.slope[infeasible]).max(1, initial=0.0)
    if not norms.all():
        anywhere = stage.ask(nodes, starts)._replace(
            low=np.full_like(starts, -np.inf), high=np.full_like(starts, np.inf)
        )
        raise stage.failure(anywhere, solved, infeasible[norms.argmin()])
    normals, which = np.unique(solved.slope[infeasible] / norms[:, None], axis=0, return_inverse=True)
    for number, normal in enumerate(normals):
        alike = which.ravel() == number
        by_child = np.full(len(stage.varied), -np.inf)
        np.maximum.at(by_child, nodes[infeasible[alike]], solved.offset[infeasible[alike]] / norms[alike])
        programs = dict(zip(nodes[infeasible[alike]].tolist(), infeasible[alike], strict=True))
        parent.cuts.add_limit(normal, by_child, {j: stage.origin(j, solved, i) for j, i in programs.items()})
