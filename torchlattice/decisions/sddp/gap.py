"""How far the policy's true cost lies above the bound.

Where the policy leaves a state, the cuts promise some future, and solving the children there gives a higher one. The
difference is the shortfall. The policy's expected cost is the bound plus the expected sum of discounted shortfalls
along a path. That sum has a small part of the variance of the path's cost, so a few hundred paths tell the gap.

When the policy visits few enough states, all are followed, and its cost is exact.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from torchlattice.decisions.sddp.model import Model, StageModel
from torchlattice.decisions.sddp.passes import forward
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.risk import measure
from torchlattice.decisions.sddp.solving.records import OPTIMAL

MOST_VISITS = 3000  # pairs of a node and a state in one stage, for an exact cost; about the work of a large sample
_WORST_STATES = 8  # per stage, that are handed back to be cut at


class Gap(NamedTuple):
    size: float  # infinite if the policy ran into an infeasible stage
    error: float  # its standard error; 0 if it is exact
    turnover: float  # the sum of the sizes of all terms of a path's cost
    worst: list[Array]  # per stage but the last, the states that it leaves with the largest shortfalls


def sampled_gap(model: Model, count: int, random: np.random.Generator) -> Gap:
    """Under a risk measure it is an estimate only: the larger of those under the two probabilities of `forward`."""
    totals, discount, turnover, worst = np.zeros(count), np.ones(count), 0.0, []
    for stage, nodes, solved, states in forward(model, count, random):
        child = model.stages[stage.t + 1]
        asked_nodes, starts, index = _children(stage, nodes, states)
        children = child.solve_bounded(asked_nodes, starts, chained=True)
        values = np.where(children.status == OPTIMAL, children.value, np.inf)
        shortfalls = _shortfalls(stage, nodes, values[index], solved.future)
        shortfalls[solved.status != OPTIMAL] = np.inf
        discount = discount * stage.cuts.discount[nodes]
        totals += discount * shortfalls
        turnover += children.turnover.mean()
        worst.append(_worst(states, shortfalls))
    if np.isinf(totals).any():
        return Gap(np.inf, 0.0, turnover, worst)
    part = max(np.split(totals, 2), key=np.mean) if model.is_risk_averse else totals
    return Gap(max(part.mean(), 0.0), part.std(ddof=1) / np.sqrt(len(part)), turnover, worst)


def exact_gap(model: Model) -> Gap | None:
    """None if the policy visits too many states."""
    nodes, solved, chances = model.stages[0].reached, model.solve_root(), np.ones(1)
    bound, turnover = solved.value[0], solved.turnover[0]
    layers, worst = [], []
    for stage, child in pairwise(model.stages):
        child_nodes, starts, index = _children(stage, nodes, solved.after)
        if len(child_nodes) > MOST_VISITS:
            return None
        children = child.solve_bounded(child_nodes, starts)
        feasible = children.status == OPTIMAL
        shortfalls = _shortfalls(stage, nodes, np.where(feasible, children.value, np.inf)[index], solved.future)
        # The root of the chance, since a risk measure may weigh a rare state far above its probability.
        worst.append(_worst(solved.after, np.sqrt(chances) * shortfalls))
        if not feasible.all():
            return Gap(np.inf, 0.0, turnover, worst + [starts[:0]] * (len(model.stages) - 1 - len(worst)))
        layers.append((stage, nodes, solved.cost, index))
        flows = chances[:, None] * stage.cuts.transitions[nodes]
        chances = np.maximum(np.bincount(index.ravel(), flows.ravel()), np.finfo(float).tiny)
        nodes, solved = child_nodes, children
        turnover += chances @ solved.turnover
    costs = solved.cost
    for stage, nodes, own, index in reversed(layers):
        costs = own + stage.cuts.discount[nodes] * measure(stage.cuts.risk, stage.cuts.transitions[nodes], costs[index])
    return Gap(max(costs[0] - bound, 0.0), 0.0, turnover, worst)


def _children(stage: StageModel, nodes: Array, states: Array) -> tuple[Array, Array, Array]:
    """The different pairs of a child and a state that follow, and which (N, children) each arc leads to."""
    distinct, which = stage.distinct(states)
    rows, children = np.nonzero(stage.cuts.transitions[nodes])
    pairs, found = np.unique(children * len(distinct) + which[rows], return_inverse=True)
    index = np.zeros((len(nodes), stage.cuts.transitions.shape[1]), np.int64)
    index[rows, children] = found
    return pairs // len(distinct), distinct[pairs % len(distinct)], index


def _shortfalls(stage: StageModel, nodes: Array, values: Array, promised: Array) -> Array:
    shortfalls = measure(stage.cuts.risk, stage.cuts.transitions[nodes], values) - promised
    return np.where(stage.cuts.future.valued[nodes], shortfalls, np.inf)


def _worst(states: Array, shortfalls: Array) -> Array:
    order = np.argsort(-shortfalls, kind="stable")[:_WORST_STATES]
    return states[order[shortfalls[order] > 0]]
