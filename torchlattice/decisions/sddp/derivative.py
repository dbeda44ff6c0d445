"""The gradient of the optimal value in the lattice, by the envelope theorem.

It is that of one large program on the whole tree, at its primal and dual solution. A cost's derivative is the amount
bought, a right-hand side's is its dual, and a transition's is the child's value. One sweep forward sums these over
weighted visits, each a node and a state.

Duals need care. A stage often leaves its state exactly on a kink of the future, and a child's duals are then not
unique. Only some of them agree with what the parent paid for the state. So each visit carries that price, split among
the children as the binding cuts were, and the child's duals come from its program with the state on sale at that price.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.decisions.sddp.model import Model, StageModel
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.risk import slopes_in_probabilities
from torchlattice.decisions.sddp.solving.records import FIRST_LIMIT, OPTIMAL, Requests, Solved
from torchlattice.errors import LatticeError
from torchlattice.lattice.transitions import arcs_of
from torchlattice.tensors.inputs import random_source

_VISITS = 4000  # per stage. With no more than these the sum is exact, and otherwise they are a sample
_ON_SALE = 1e-6  # of the state's size: how much of it may be bought or sold
_STREAM = 3  # tells these random numbers from the others of the same seed


class Visits(NamedTuple):
    nodes: Array
    states: Array
    weights: Array  # discounted, risk-adjusted probabilities
    prices: Array  # (N, d): the weight times the slope that the parent assumed
    sizes: Array  # the weight; or more, where a limit gives a price to an outcome that has little or no weight


def joined_value(model: Model, seed: int) -> Tensor:
    """The bound in the user's sense, with its gradient, which is computed when it is first asked for."""
    device = model.lattice.nodes[0].device
    value = torch.tensor(model.sense * model.bound(), dtype=torch.float64, device=device)
    compiled = [stage.compiled for stage in model.stages]
    # A sparse step with no graph gets no gradient, and so needs no matrix.
    steps, matrices = arcs_of(model.lattice.transitions), model.lattice.transitions
    transitions = [matrices[t] if arcs.chances.requires_grad else arcs.chances for t, arcs in enumerate(steps)]
    inputs = [compiled[0].initial, *(item.at_nodes for item in compiled), *transitions, *model.discount]
    return _Value.apply(value, cache(lambda: _gradients(model, seed)), *inputs)


class _Value(torch.autograd.Function):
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


def _gradients(model: Model, seed: int) -> list[Array]:
    """In the order of the inputs of `joined_value`."""
    random = random_source(seed, _STREAM)
    visits = Visits(model.stages[0].reached, model.initial[None], np.ones(1), 0 * model.initial[None], np.ones(1))
    found = []
    for stage in model.stages:
        asked = stage.ask(visits.nodes, visits.states)
        chosen = _optima(stage, asked)
        priced = _optima(stage, _on_sale(stage, asked, visits)) if stage.t else chosen
        if not stage.t:
            of_initial = priced.slope[0]
        found.append(_stage_gradient(stage, visits, chosen, priced))
        if not stage.is_last:
            visits = _next_visits(stage, visits, chosen.after, priced, random)
    arrays = [of_initial, *(item.values for item in found)]
    arrays += [item.transitions for item in found[:-1]] + [item.discount for item in found[:-1]]
    return [model.sense * array for array in arrays]


def _optima(stage: StageModel, asked: Requests) -> Solved:
    solved = stage.solve(asked, whole=True)
    if (faulty := solved.status != OPTIMAL).any():
        remedy = "The policy has not learnt to avoid this, so it has no gradient. Train it to a lower tolerance."
        raise stage.failure(asked, solved, int(faulty.argmax()), remedy=remedy)
    return solved


def _on_sale(stage: StageModel, asked: Requests, visits: Visits) -> Requests:
    room = _ON_SALE * (np.abs(visits.states) + stage.layout.column_units[: stage.layout.states])
    priced = asked.with_prices(before=-visits.prices / visits.sizes[:, None], weight=visits.weights / visits.sizes)
    return priced._replace(low=visits.states - room, high=visits.states + room)


def _stage_gradient(stage: StageModel, visits: Visits, chosen: Solved, priced: Solved) -> _StageGradient:
    cuts, nodes, weights = stage.cuts, visits.nodes, visits.weights

    def by_node(terms: Array) -> Array:
        sums = np.zeros((len(stage.varied), *terms.shape[1:]))
        np.add.at(sums, nodes, terms)
        return sums

    chances = cuts.transitions[nodes]
    slopes = chances if stage.is_last else slopes_in_probabilities(cuts.risk, chances, cuts.outlook(chosen))
    return _StageGradient(
        values=by_node(stage.compiled.program.sensitivity(chosen.x, visits.sizes[:, None] * priced.duals, weights)),
        transitions=by_node((weights * cuts.discount[nodes])[:, None] * slopes * (chances > 0)),
        discount=by_node(weights * chosen.future),
    )


def _next_visits(stage: StageModel, visits: Visits, left: Array, priced: Solved, random: np.random.Generator) -> Visits:
    cuts = stage.cuts
    states, which = stage.distinct(left)
    weights = np.zeros((len(states), cuts.transitions.shape[1]))
    prices = np.zeros((*weights.shape, states.shape[1]))
    for used, multipliers in zip(priced.used.T, priced.multipliers.T * visits.sizes, strict=True):
        rows = np.flatnonzero((used >= 0) & (multipliers > 0))
        chances, planes = cuts.behind(visits.nodes[rows], used[rows])
        flows = multipliers[rows, None] * chances
        np.add.at(weights, which[rows], flows)
        np.add.at(prices, which[rows], flows[..., None] * planes[..., 1:])

        rows = np.flatnonzero((used <= FIRST_LIMIT) & (multipliers > 0))
        nodes, limits = visits.nodes[rows], FIRST_LIMIT - used[rows]
        chances = cuts.transitions[nodes] * cuts.tightest_children(nodes, limits)
        flows = multipliers[rows, None] * chances / chances.sum(1, keepdims=True)
        np.add.at(prices, which[rows], flows[..., None] * cuts.normals[limits][:, None])

    usual = np.maximum(np.abs(cuts.steepest() * stage.units).max(initial=0.0), stage.layout.money)
    sizes = np.maximum(weights, np.abs(prices * stage.units).max(2, initial=0.0) / usual)
    factors = _thinning(sizes, random)
    children, rows = np.nonzero(factors.T)
    kept = factors[rows, children]
    weights, prices, sizes = weights[rows, children], prices[rows, children], sizes[rows, children]
    return Visits(children, states[rows], kept * weights, kept[:, None] * prices, kept * sizes)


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
