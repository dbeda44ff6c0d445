"""The gradient of the optimal value in the lattice, by the envelope theorem.

It is that of one large program on the whole tree, at its primal and dual solution. A cost's derivative is the amount
bought, a right-hand side's is its dual, and a transition's is the child's value. One sweep forward sums these over
weighted visits, each a node and a state.

Duals need care. A stage often leaves its state exactly on a kink of the cost-to-go, and a child's duals are then not
unique. Only some of them agree with what the parent paid for the state. So each visit carries that price, split among
the children as the binding cuts were, and the child's duals come from its program with a little of the state to be
bought or sold at that price.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.failures import stage_error
from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.program import Array
from torchlattice.decisions.risk import slopes_in_probabilities
from torchlattice.decisions.solvers.interface import OPTIMAL, ProgramBatch, Solutions
from torchlattice.decisions.training.passes import lower_bound
from torchlattice.errors import LatticeError
from torchlattice.lattice.transitions import arcs_of
from torchlattice.tensors.inputs import random_source

_VISITS = 4000  # per stage. With no more than these the sum is exact, and otherwise they are a sample
_TRADABLE = 1e-6  # of the state's size: how much of it may be bought or sold
_STREAM = 3  # tells these random numbers from the others of the same seed


class WeightedVisits(NamedTuple):
    nodes: Array
    states: Array
    weights: Array  # discounted, risk-adjusted probabilities
    prices: Array  # (N, d): the weight times the slope that the parent assumed
    sizes: (
        Array  # the weight; or more, where a feasibility cut gives a price to an outcome that has little or no weight
    )


def joined_value(graph: PolicyGraph, seed: int) -> Tensor:
    """The bound in the user's sense, with its gradient, which is computed when it is first asked for."""
    device = graph.lattice.nodes[0].device
    value = torch.tensor(graph.sense * lower_bound(graph), dtype=torch.float64, device=device)
    compiled = [stage.compiled for stage in graph.stages]
    # A sparse step with no graph gets no gradient, and so needs no matrix.
    steps, matrices = arcs_of(graph.lattice.transitions), graph.lattice.transitions
    transitions = [matrices[t] if arcs.chances.requires_grad else arcs.chances for t, arcs in enumerate(steps)]
    inputs = [compiled[0].initial, *(item.at_nodes for item in compiled), *transitions, *graph.discount]
    return _OptimalValue.apply(value, cache(lambda: _gradients(graph, seed)), *inputs)


class _OptimalValue(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, value: Tensor, gradients: Any, *inputs: Tensor) -> Tensor:
        context.gradients, context.devices = gradients, [item.device for item in inputs]
        return value.clone()

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise LatticeError(
                "A policy's value has a first derivative only, so create_graph=True is refused. For a second, take the "
                "first at two values, such as a spot 10% up and 10% down, and divide the difference by their distance."
            )
        pairs = zip(context.gradients(), context.devices, strict=True)
        return None, None, *(cotangent.to(device) * torch.from_numpy(array).to(device) for array, device in pairs)


@dataclass(frozen=True)
class _StageGradient:
    values: Array
    transitions: Array
    discount: Array


def _gradients(graph: PolicyGraph, seed: int) -> list[Array]:
    """In the order of the inputs of `joined_value`."""
    random = random_source(seed, _STREAM)
    visits = WeightedVisits(graph.root.reached, graph.initial[None], np.ones(1), 0 * graph.initial[None], np.ones(1))
    found = []
    for stage in graph.walk():
        batch = stage.batch(visits.nodes, visits.states, with_duals=True)
        chosen = _optima(stage, batch)
        priced = _optima(stage, _with_state_price(stage, batch, visits)) if stage.t else chosen
        if not stage.t:
            of_initial = priced.slope[0]
        found.append(_stage_gradient(stage, visits, chosen, priced))
        if stage.successor:
            visits = _next_visits(stage, visits, chosen.after, priced, random)
    arrays = [of_initial, *(item.values for item in found)]
    arrays += [item.transitions for item in found[:-1]] + [item.discount for item in found[:-1]]
    return [graph.sense * array for array in arrays]


def _optima(stage: GraphStage, batch: ProgramBatch) -> Solutions:
    solutions = stage.solver.solve(batch)
    if (faulty := solutions.status != OPTIMAL).any():
        remedy = "The policy has not learnt to avoid this, so it has no gradient. Train it to a lower tolerance."
        raise stage_error(stage, batch, solutions, int(faulty.argmax()), remedy=remedy)
    return solutions


def _with_state_price(stage: GraphStage, batch: ProgramBatch, visits: WeightedVisits) -> ProgramBatch:
    room = _TRADABLE * (np.abs(visits.states) + stage.solver.program.column_units[: len(stage.units)])
    priced = batch.with_prices(before=-visits.prices / visits.sizes[:, None])
    return priced._replace(weight=visits.weights / visits.sizes, low=visits.states - room, high=visits.states + room)


def _stage_gradient(stage: GraphStage, visits: WeightedVisits, chosen: Solutions, priced: Solutions) -> _StageGradient:
    nodes, weights = visits.nodes, visits.weights

    def by_node(terms: Array) -> Array:
        sums = np.zeros((len(stage.random_data), *terms.shape[1:]))
        np.add.at(sums, nodes, terms)
        return sums

    child_values = stage.cost_to_go.optimality_cuts.child_values(chosen)
    slopes = slopes_in_probabilities(stage.risk, stage.transitions.of(nodes), child_values)
    return _StageGradient(
        values=by_node(stage.compiled.program.sensitivity(chosen.x, visits.sizes[:, None] * priced.duals, weights)),
        transitions=by_node((weights * stage.discount[nodes])[:, None] * slopes),
        discount=by_node(weights * chosen.cost_to_go),
    )


def _next_visits(
    stage: GraphStage, visits: WeightedVisits, left: Array, priced: Solutions, random: np.random.Generator
) -> WeightedVisits:
    optimality, feasibility = stage.cost_to_go.optimality_cuts, stage.cost_to_go.feasibility_cuts
    states, which = stage.distinct(left)
    weights = np.zeros((len(states), stage.transitions.rows.shape[1]))
    prices = np.zeros((*weights.shape, states.shape[1]))
    for cuts, duals in zip(priced.optimality_cuts.T, priced.optimality_duals.T * visits.sizes, strict=True):
        rows = np.flatnonzero(duals > 0)
        probabilities, planes = optimality.behind(visits.nodes[rows], cuts[rows])
        flows = duals[rows, None] * probabilities
        np.add.at(weights, which[rows], flows)
        np.add.at(prices, which[rows], flows[..., None] * planes[..., 1:])
    for cuts, duals in zip(priced.feasibility_cuts.T, priced.feasibility_duals.T * visits.sizes, strict=True):
        rows = np.flatnonzero(duals > 0)
        nodes = visits.nodes[rows]
        probabilities = stage.transitions.of(nodes) * feasibility.tightest_children(nodes, cuts[rows])
        flows = duals[rows, None] * probabilities / probabilities.sum(1, keepdims=True)
        np.add.at(prices, which[rows], flows[..., None] * feasibility.normals[cuts[rows]][:, None])

    steepest = np.abs(optimality.steepest() * stage.units).max(initial=0.0)
    usual = np.maximum(steepest, stage.solver.program.objective_scale)
    sizes = np.maximum(weights, np.abs(prices * stage.units).max(2, initial=0.0) / usual)
    factors = _thinning(sizes, random)
    children, rows = np.nonzero(factors.T)
    kept = factors[rows, children]
    weights, prices, sizes = weights[rows, children], prices[rows, children], sizes[rows, children]
    return WeightedVisits(children, states[rows], kept * weights, kept[:, None] * prices, kept * sizes)


def _thinning(sizes: Array, random: np.random.Generator) -> Array:
    """Factors (states, children) that are 1 on average, and of which about `_VISITS` are not zero.

    Each child keeps its total, and its states are drawn evenly along their order, which leaves little noise.
    """
    present = sizes > 0
    if present.sum() <= _VISITS:
        return present.astype(float)
    totals = sizes.sum(0)
    draws = np.ceil(_VISITS * np.sqrt(totals) / np.sqrt(totals).sum())
    expected = draws * sizes / np.where(totals > 0, totals, 1.0)
    counts = np.diff(np.floor(expected.cumsum(0) + random.random(len(totals))), axis=0, prepend=0)
    return np.where(present.sum(0) <= draws, present, counts / np.where(present, expected, 1.0))
