"""What can be known before any pass: how far the states can reach, where they must stay, and a first bound.

Each comes from solving the stages with their incoming states left free in a box.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torchlattice.decisions.cost_to_go import FeasibilityCut, NewCuts
from torchlattice.decisions.failures import origin_of_infeasibility, stage_error
from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.program import Array
from torchlattice.decisions.risk import risk_of
from torchlattice.decisions.solvers.interface import INFEASIBLE, OPTIMAL, CutTable, Solutions
from torchlattice.decisions.training.passes import StageCuts

_HUGE = 1e10  # in scaled units. Boxes can widen by a factor at each stage, and a wider one only costs digits
_SAME_BOUND = 1e-9  # in the same units; a feasibility cut that is no tighter than a state's own bound is left out
# A first bound is flat, so where it was exact it would hide the true slope. It is lowered by this many times its size.
# The user's is lowered so far that one which is somewhat wrong still cuts nothing off.
_DERIVED_MARGIN = 1
_GIVEN_MARGIN = 100

Box = tuple[Array, Array]


def first_cuts(graph: PolicyGraph, bound: float | None) -> Iterator[StageCuts]:
    """From the last stage to the first. As with `backward`, a stage's cuts build on those added for its successor."""
    box = graph.initial, graph.initial
    boxes = [box := _reach(stage, box) for stage, _ in graph.steps()]
    floors: Array | float = 0.0  # under the cost-to-go of each of the successor's nodes
    for (stage, successor), box in reversed(list(zip(graph.steps(), boxes, strict=True))):
        feasibility = _feasibility_cuts(stage, successor)
        values = _least_costs(successor, box) + successor.discount * floors
        values[values < -_HUGE * graph.objective_scale] = -np.inf
        floors = risk_of(stage.risk, stage.transitions.rows, values[None])[stage.transitions.owners]
        planes = np.zeros((1, len(values), 1 + len(graph.initial)))
        planes[0, :, 0] = values - _DERIVED_MARGIN * (np.abs(values) + graph.objective_scale)
        if bound is not None:
            planes[0, np.isinf(values), 0] = given_floor(graph, bound)
        yield stage, NewCuts(graph.initial[None], planes, np.isfinite(planes[..., 0]), feasibility)


def given_floor(graph: PolicyGraph, bound: float) -> float:
    """The floor that stands in for the user's `bound`, where none can be derived."""
    return graph.sense * bound - _GIVEN_MARGIN * (abs(bound) + graph.objective_scale)


def _reach(stage: GraphStage, box: Box) -> Box:
    """The box around all states that the stage can leave, if it starts within `box`."""
    nodes = stage.reached if stage.compiled.program.has_random_constraints else stage.reached[:1]
    low, high = _ranges(stage, nodes, box, stage.cost_to_go.table().emptied(), of_after=True)[:2]
    low, high, huge = low.min(0), high.max(0), _HUGE * stage.units
    return np.where(low < -huge, -np.inf, np.minimum(low, high)), np.where(high > huge, np.inf, high)


def _feasibility_cuts(parent: GraphStage, stage: GraphStage) -> list[FeasibilityCut]:
    """That keep each state within the range from which the stage is feasible. A single state needs no others."""
    states = len(stage.units)
    everywhere = np.full(states, -np.inf), np.full(states, np.inf)
    table = stage.cost_to_go.table().feasibility_only()
    low, high, solutions = _ranges(stage, stage.reached, everywhere, table, of_after=False)
    offsets = np.hstack([low, -high])
    lower, upper = parent.compiled.program.after_bounds
    own, cuts = np.append(lower, -upper), []
    for k, normal in enumerate(np.vstack([-np.eye(states), np.eye(states)])):
        tighter = np.flatnonzero(offsets[:, k] > own[k] + _SAME_BOUND * parent.units[k % states])
        if len(tighter):
            nodes, by_node = stage.reached[tighter], np.full(len(stage.random_data), -np.inf)
            by_node[nodes] = offsets[tighter, k]
            programs = zip(nodes.tolist(), tighter * 2 * states + k, strict=True)
            origins = {node: origin_of_infeasibility(stage, node, solutions, i) for node, i in programs}
            cuts.append(FeasibilityCut(normal, by_node, origins))
    return cuts


def _ranges(
    stage: GraphStage, nodes: Array, box: Box, cuts: CutTable, of_after: bool
) -> tuple[Array, Array, Solutions]:
    """The least and the most (nodes, d) that each state's `before` or `after` can be."""
    program, states = stage.solver.program, len(stage.units)
    columns = states * of_after + np.tile(np.arange(states), 2)
    signs = np.repeat([1.0, -1.0], states)
    prices = np.zeros((2 * states, 2 * states))
    prices[np.arange(2 * states), columns] = signs * program.objective_scale / program.column_units[columns]
    prices, each = np.tile(prices, (len(nodes), 1)), np.repeat(nodes, 2 * states)
    solutions = _solve_within(stage, each, box, cuts=cuts, weight=np.zeros(len(each)), prices=prices)
    found = solutions.x[np.arange(len(each)), np.tile(columns, len(nodes))].reshape(len(nodes), 2 * states)
    found = np.where(solutions.status.reshape(found.shape) == OPTIMAL, found, -signs * np.inf)
    return found[:, :states], found[:, states:], solutions


def _least_costs(stage: GraphStage, box: Box) -> Array:
    solutions = _solve_within(stage, stage.reached, box, cuts=stage.cost_to_go.table().emptied())
    costs = np.zeros(len(stage.random_data))
    costs[stage.reached] = np.where(solutions.status == OPTIMAL, solutions.cost, -np.inf)
    return costs


def _solve_within(stage: GraphStage, nodes: Array, box: Box, **options: Any) -> Solutions:
    """To take a program for unbounded only loses a bound, so that needs no confirming."""
    low, high = (np.tile(corner, (len(nodes), 1)) for corner in box)
    batch = stage.batch(nodes, low, high=high, chained=True, confirm=False, **options)
    solutions = stage.solver.solve(batch)
    if (infeasible := solutions.status == INFEASIBLE).any():
        raise stage_error(stage, batch, solutions, int(infeasible.argmax()))
    return solutions
