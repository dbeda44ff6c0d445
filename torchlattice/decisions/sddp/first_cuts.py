"""What can be known before any pass: how far the states can reach, where they must stay, and a first bound.

Each comes from solving the stages with their incoming states left free in a box.
"""

from itertools import pairwise

import numpy as np

from torchlattice.decisions.sddp.model import Model, StageModel
from torchlattice.decisions.sddp.program import Array
from torchlattice.decisions.sddp.risk import measure
from torchlattice.decisions.sddp.solving.records import INFEASIBLE, OPTIMAL, Future, Requests, Solved

_HUGE = 1e10  # in the layout's units. Boxes can widen by a factor at each stage, and a wider one only costs digits
_SAME_BOUND = 1e-9  # in the same units; a limit that is no tighter than a state's own bound is left out
# A first bound is flat, so where it was exact it would hide the true slope. It is lowered by this many times its size.
# The user's is lowered so far that one which is somewhat wrong still cuts nothing off.
_DERIVED_MARGIN = 1
_GIVEN_MARGIN = 100

Box = tuple[Array, Array]


def add_first_cuts(model: Model, bound: float | None) -> None:
    boxes = [(model.initial, model.initial)]
    for stage in model.stages:
        boxes.append(_reach(stage, boxes[-1]))
    floors = np.zeros(len(model.stages[-1].varied))
    for parent, stage in reversed(list(pairwise(model.stages))):
        _add_limits(parent, stage)
        values = _least_costs(stage, boxes[stage.t]) + stage.cuts.discount * floors
        values[values < -_HUGE * model.money] = -np.inf
        floors = measure(parent.cuts.risk, parent.cuts.transitions, values[None])
        planes = np.zeros((1, len(values), 1 + len(model.initial)))
        planes[0, :, 0] = values - _DERIVED_MARGIN * (np.abs(values) + model.money)
        if bound is not None:
            planes[0, np.isinf(values), 0] = lowered(model, bound)
        parent.cuts.add(model.initial[None], planes, np.isfinite(planes[..., 0]))


def lowered(model: Model, bound: float) -> float:
    """The floor that stands in for the user's `bound`, where none can be derived."""
    return model.sense * bound - _GIVEN_MARGIN * (abs(bound) + model.money)


def _reach(stage: StageModel, box: Box) -> Box:
    """The box around all states that the stage can leave, if it starts within `box`."""
    nodes = stage.reached if stage.compiled.program.has_random_constraints else stage.reached[:1]
    low, high = _extremes(stage, nodes, box, stage.no_future, of_after=True)[:2]
    low, high, huge = low.min(0), high.max(0), _HUGE * stage.units
    return np.where(low < -huge, -np.inf, np.minimum(low, high)), np.where(high > huge, np.inf, high)


def _add_limits(parent: StageModel, stage: StageModel) -> None:
    """Keep each state within the range from which the stage is feasible. With a single state, that is all it takes."""
    states = stage.layout.states
    everywhere = np.full(states, -np.inf), np.full(states, np.inf)
    limits_alone = stage.cuts.future._replace(cuts=0, valued=stage.no_future.valued)
    low, high, solved = _extremes(stage, stage.reached, everywhere, limits_alone, of_after=False)
    offsets = np.hstack([low, -high])
    lower, upper = parent.compiled.program.after_bounds
    own = np.append(lower, -upper)
    for k, normal in enumerate(np.vstack([-np.eye(states), np.eye(states)])):
        unit = parent.units[k % states]
        tighter = np.flatnonzero(offsets[:, k] > own[k] + _SAME_BOUND * unit)
        if len(tighter):
            children, by_child = stage.reached[tighter], np.full(len(stage.varied), -np.inf)
            by_child[children] = offsets[tighter, k]
            programs = zip(children.tolist(), tighter * 2 * states + k, strict=True)
            parent.cuts.add_limit(normal, by_child, {j: stage.origin(j, solved, i) for j, i in programs})


def _extremes(stage: StageModel, nodes: Array, box: Box, future: Future, of_after: bool) -> tuple[Array, Array, Solved]:
    """The least and the most (nodes, d) that each state's `before` or `after` can be."""
    states = stage.layout.states
    columns = states * of_after + np.tile(np.arange(states), 2)
    signs = np.repeat([1.0, -1.0], states)
    prices = np.zeros((2 * states, 2 * states))
    prices[np.arange(2 * states), columns] = signs * stage.layout.money / stage.layout.column_units[columns]
    asked = _within(stage, np.repeat(nodes, 2 * states), box)
    asked = asked._replace(weight=np.zeros(len(asked.node)), prices=np.tile(prices, (len(nodes), 1)))
    solved = _solve_feasible(stage, asked, future)
    found = solved.x[np.arange(len(asked.node)), np.tile(columns, len(nodes))].reshape(len(nodes), 2 * states)
    found = np.where(solved.status.reshape(found.shape) == OPTIMAL, found, -signs * np.inf)
    return found[:, :states], found[:, states:], solved


def _least_costs(stage: StageModel, box: Box) -> Array:
    solved = _solve_feasible(stage, _within(stage, stage.reached, box), stage.no_future)
    costs = np.zeros(len(stage.varied))
    costs[stage.reached] = np.where(solved.status == OPTIMAL, solved.cost, -np.inf)
    return costs


def _within(stage: StageModel, nodes: Array, box: Box) -> Requests:
    low, high = (np.tile(corner, (len(nodes), 1)) for corner in box)
    return stage.ask(nodes, low)._replace(high=high)


def _solve_feasible(stage: StageModel, asked: Requests, future: Future) -> Solved:
    """To take a program for unbounded only loses a bound, so that needs no confirming."""
    solved = stage.solve(asked, chained=True, future=future, confirm=False)
    if (infeasible := solved.status == INFEASIBLE).any():
        raise stage.failure(asked, solved, int(infeasible.argmax()))
    return solved
