"""How far the policy's true cost lies above the bound.

Where the policy leaves a state, the cuts promise some cost-to-go, and solving the children there gives a higher one.
The difference is the Bellman residual. The policy's expected cost is the bound plus the expected sum of discounted
residuals along a path. That sum has a small part of the variance of the path's cost, so a few hundred paths tell the
gap.

When the policy visits few enough states, all are followed, and its cost is exact.
"""

from typing import NamedTuple

import numpy as np

from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.program import Array
from torchlattice.decisions.risk import risk_of
from torchlattice.decisions.solvers.interface import OPTIMAL
from torchlattice.decisions.training.passes import TrialStates, forward, solve_bounded, solve_root
from torchlattice.decisions.training.sampling import MonteCarlo

MOST_VISITS = 3000  # pairs of a node and a state in one stage, for an exact cost; about the work of a large sample
_WORST_STATES = 8  # per stage, that are handed back to be cut at


class Gap(NamedTuple):
    size: float  # infinite if the policy ran into an infeasible stage
    error: float  # its standard error; 0 if it is exact
    gross_cost: float  # the sum of the sizes of all terms of a path's cost
    worst: TrialStates  # the states with the largest residuals
    is_conclusive: bool = False  # whether it was measured well enough to end a run


def sampled_gap(graph: PolicyGraph, sampling: MonteCarlo) -> Gap:
    """Under a risk measure it is an estimate only: the largest of those of the sampling's groups of paths."""
    totals, discount, gross_cost, worst = np.zeros(sampling.paths), np.ones(sampling.paths), 0.0, []
    for stage, nodes, solutions, states in forward(graph, sampling):
        assert stage.successor
        child_nodes, starts, index = _children(stage, nodes, states)
        children = solve_bounded(stage.successor, child_nodes, starts, chained=True)
        values = np.where(children.status == OPTIMAL, children.value, np.inf)
        residuals = _residuals(stage, nodes, values[index], solutions.cost_to_go)
        residuals[solutions.status != OPTIMAL] = np.inf
        discount = discount * stage.discount[nodes]
        totals += discount * residuals
        gross_cost += children.gross_cost.mean()
        worst.append((stage, _worst(states, residuals)))
    if np.isinf(totals).any():
        return Gap(np.inf, 0.0, gross_cost, worst)
    sample = max(sampling.samples(totals), key=np.mean)
    return Gap(max(sample.mean(), 0.0), sample.std(ddof=1) / np.sqrt(len(sample)), gross_cost, worst)


def exact_gap(graph: PolicyGraph) -> Gap | None:
    """None if the policy visits too many states."""
    nodes, solutions, probabilities = graph.root.reached, solve_root(graph), np.ones(1)
    bound, gross_cost = solutions.value[0], solutions.gross_cost[0]
    layers, worst = [], []
    for stage, successor in graph.steps():
        child_nodes, starts, index = _children(stage, nodes, solutions.after)
        if len(child_nodes) > MOST_VISITS:
            return None
        children = solve_bounded(successor, child_nodes, starts)
        feasible = children.status == OPTIMAL
        residuals = _residuals(stage, nodes, np.where(feasible, children.value, np.inf)[index], solutions.cost_to_go)
        # The root of the probability, since a risk measure may weigh a rare state far above that.
        worst.append((stage, _worst(solutions.after, np.sqrt(probabilities) * residuals)))
        if not feasible.all():
            return Gap(np.inf, 0.0, gross_cost, worst)
        layers.append((stage, nodes, solutions.cost, index))
        flows = probabilities[:, None] * stage.transitions.of(nodes)
        probabilities = np.maximum(np.bincount(index.ravel(), flows.ravel()), np.finfo(float).tiny)
        nodes, solutions = child_nodes, children
        gross_cost += probabilities @ solutions.gross_cost
    costs = solutions.cost
    for stage, nodes, own, index in reversed(layers):
        costs = own + stage.discount[nodes] * risk_of(stage.risk, stage.transitions.of(nodes), costs[index])
    return Gap(max(costs[0] - bound, 0.0), 0.0, gross_cost, worst, is_conclusive=True)


def _children(stage: GraphStage, nodes: Array, states: Array) -> tuple[Array, Array, Array]:
    """The different pairs of a child and a state that follow, and which (N, children) each arc leads to."""
    distinct, which = stage.distinct(states)
    probabilities = stage.transitions.of(nodes)
    rows, children = np.nonzero(probabilities)
    pairs, found = np.unique(children * len(distinct) + which[rows], return_inverse=True)
    index = np.zeros(probabilities.shape, np.int64)
    index[rows, children] = found
    return pairs // len(distinct), distinct[pairs % len(distinct)], index


def _residuals(stage: GraphStage, nodes: Array, values: Array, promised: Array) -> Array:
    residuals = risk_of(stage.risk, stage.transitions.of(nodes), values) - promised
    return np.where(stage.cost_to_go.optimality_cuts.exist_at(nodes), residuals, np.inf)


def _worst(states: Array, residuals: Array) -> Array:
    order = np.argsort(-residuals, kind="stable")[:_WORST_STATES]
    return states[order[residuals[order] > 0]]
