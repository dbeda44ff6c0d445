"""Trying the policy on the lattice's extreme paths, such as the driest and the wettest.

A hard constraint must hold on every path, but the one that breaks it may be too rare for any sample to find.
"""

from itertools import pairwise

import numpy as np

from torchlattice.decisions.sddp.model import Model
from torchlattice.decisions.sddp.passes import backward
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.solving.records import OPTIMAL


def survives_extremes(model: Model) -> bool:
    """Whether the policy is feasible on them all. If not, it is given cuts at the states that they lead to."""
    if not any(stage.compiled.program.has_random_constraints for stage in model.stages):
        return True
    routes, trials, survives = _extreme_routes(model), [], True
    states = np.tile(model.initial, (len(routes[0]), 1))
    for stage, nodes in zip(model.stages, routes, strict=True):
        solved = stage.solve_bounded(nodes, states)
        survives = survives and bool((solved.status == OPTIMAL).all())
        states = solved.left(states)
        trials.append(states)
    if not survives:
        backward(model, trials[:-1])
    return survives


def _extreme_routes(model: Model) -> list[Array]:
    """Per stage, the nodes of the paths on which each variable, and all together, sum to the least and to the most."""
    values = [nodes.numpy(force=True) for nodes in model.lattice.nodes]
    spread = np.vstack(values).std(0)
    directions = np.column_stack([np.eye(len(spread)), 1 / np.where(spread > 0, spread, np.inf)])
    directions = np.hstack([directions, -directions])
    sums, parents = np.zeros((1, directions.shape[1])), []
    for stage, child in pairwise(model.stages):
        by_arc = np.where(stage.cuts.transitions[..., None] > 0, sums[:, None], np.inf)
        parents.append(by_arc.argmin(0))
        sums = by_arc.min(0) + values[child.t] @ directions
    routes = [sums.argmin(0)]
    for best in reversed(parents):
        routes.append(best[routes[-1], np.arange(directions.shape[1])])
    return routes[::-1]
