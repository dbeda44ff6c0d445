"""SDDP's two passes: forward along paths to find trial states, and backward to cut at them. Neither adds a cut."""

from collections.abc import Iterable, Iterator

import numpy as np

from torchlattice.decisions.cost_to_go import FeasibilityCut, NewCuts
from torchlattice.decisions.failures import origin_of_infeasibility, stage_error
from torchlattice.decisions.graph import GraphStage, PolicyGraph
from torchlattice.decisions.program import Array
from torchlattice.decisions.solvers.interface import INFEASIBLE, OPTIMAL, Solutions
from torchlattice.decisions.training.sampling import Sampling, StageVisit
from torchlattice.errors import LatticeError

_EXPLORED = 3  # times the states' size: how far from the visited ones random states may lie, if their bounds allow it

TrialStates = list[
    tuple[GraphStage, Array]
]  # stages in the order of a walk, each with some states (K, d) that it leaves
StageCuts = tuple[GraphStage, NewCuts]


def solve_bounded(stage: GraphStage, nodes: Array, states: Array, chained: bool = False) -> Solutions:
    """Raises unless each program is solved or infeasible, which a feasibility cut at the stage before may yet mend."""
    batch = stage.batch(nodes, states, chained=chained)
    solutions = stage.solver.solve(batch)
    if solutions.status.max(initial=OPTIMAL) > INFEASIBLE:
        raise stage_error(stage, batch, solutions, int(solutions.status.argmax()))
    return solutions


def solve_root(graph: PolicyGraph) -> Solutions:
    batch = graph.root.batch(graph.root.reached, graph.initial[None])
    solutions = graph.root.solver.solve(batch)
    if solutions.status[0] != OPTIMAL:
        raise stage_error(graph.root, batch, solutions, 0)
    return solutions


def lower_bound(graph: PolicyGraph) -> float:
    has_cuts = graph.root.cost_to_go.optimality_cuts.exist_at(graph.root.reached)[0]
    return float(solve_root(graph).value[0]) if has_cuts else -np.inf


def forward(graph: PolicyGraph, sampling: Sampling, to_the_end: bool = False) -> Iterator[StageVisit]:
    """Follow the policy along paths. The walk's last stage leaves nothing to cut at, and is solved only if asked for.

    Paths that meet are solved once. One that has no feasible decision goes on with the state that it came with.
    """
    nodes, states = np.zeros(sampling.paths, np.int64), np.tile(graph.initial, (sampling.paths, 1))
    for stage in graph.walk()[: None if to_the_end else -1]:
        _, first, which = np.unique(np.column_stack([nodes, states]), axis=0, return_index=True, return_inverse=True)
        solutions = solve_bounded(stage, nodes[first], states[first]).take(which.ravel())
        states = np.where(solutions.status[:, None] == OPTIMAL, solutions.after, states)
        yield (visit := StageVisit(stage, nodes, solutions, states))
        if stage.successor:
            nodes = sampling.next_nodes(visit)


def trial_states(visits: Iterable[StageVisit], random: np.random.Generator) -> TrialStates:
    """One for each path at each stage. Where paths meet, random states take the spare places.

    The policy will be asked about states that no path on the lattice leaves, and its cuts should be close there too.
    """
    trials = []
    for stage, _, _, left in visits:
        states = stage.distinct(left)[0]
        width = _EXPLORED * (np.abs(states).max(0) + stage.units)
        low, high = (np.clip(side, states.min(0) - width, states.max(0) + width) for side in _allowed_box(stage))
        spare = low + (high - low) * random.random((len(left) - len(states), len(low)))
        trials.append((stage, np.vstack([states, spare])))
    return trials


def backward(trials: TrialStates) -> Iterator[StageCuts]:
    """The cuts at the trial states, from the last stage to the first.

    They are valid in any case, and tightest if each stage's are added before the next are asked for, as in `add_cuts`.
    """
    for parent, left in reversed(trials):
        if len(left) and parent.successor:
            yield parent, _cuts_from(parent.successor, parent.distinct(left)[0])


def add_cuts(cuts: Iterable[StageCuts]) -> None:
    for stage, new in cuts:
        stage.cost_to_go.add(new)


def _cuts_from(stage: GraphStage, states: Array) -> NewCuts:
    """Solve each node of the stage from each state."""
    nodes, starts = np.repeat(stage.reached, len(states)), np.tile(states, (len(stage.reached), 1))
    solutions = solve_bounded(stage, nodes, starts, chained=True)
    rows = np.tile(np.arange(len(states)), len(stage.reached))
    planes = np.zeros((len(states), len(stage.random_data), 1 + states.shape[1]))
    planes[rows, nodes, 0], planes[rows, nodes, 1:] = solutions.offset, solutions.slope
    is_bound = stage.cost_to_go.optimality_cuts.exist_at(nodes) | (stage.successor is None)
    known = np.zeros(planes.shape[:2], bool)
    known[rows, nodes] = (solutions.status == OPTIMAL) & is_bound
    return NewCuts(states, planes, known, _feasibility_cuts(stage, nodes, solutions) if solutions.status.any() else [])


def _feasibility_cuts(stage: GraphStage, nodes: Array, solutions: Solutions) -> list[FeasibilityCut]:
    """That keep the parents away from the states in which a node was infeasible."""
    infeasible = np.flatnonzero(solutions.status == INFEASIBLE)
    norms = np.abs(solutions.slope[infeasible]).max(1, initial=0.0)
    if not norms.all():
        raise _infeasible_from_any_state(stage, nodes, solutions, infeasible[norms.argmin()])
    normals, which = np.unique(solutions.slope[infeasible] / norms[:, None], axis=0, return_inverse=True)
    cuts = []
    for number, normal in enumerate(normals):
        alike = which.ravel() == number
        programs, offsets = infeasible[alike], np.full(len(stage.random_data), -np.inf)
        np.maximum.at(offsets, nodes[programs], solutions.offset[programs] / norms[alike])
        by_node = dict(zip(nodes[programs].tolist(), programs, strict=True))
        origins = {node: origin_of_infeasibility(stage, node, solutions, i) for node, i in by_node.items()}
        cuts.append(FeasibilityCut(normal, offsets, origins))
    return cuts


def _infeasible_from_any_state(stage: GraphStage, nodes: Array, solutions: Solutions, i: int) -> LatticeError:
    anywhere = np.full_like(solutions.slope, np.inf)
    return stage_error(stage, stage.batch(nodes, -anywhere, high=anywhere), solutions, i)


def _allowed_box(stage: GraphStage) -> tuple[Array, Array]:
    """The least and the most of each state that the stage leaves, by its bounds and its cuts on a single state."""
    cuts = stage.cost_to_go.feasibility_cuts
    low, high = (bound.copy() for bound in stage.compiled.program.after_bounds)
    for normal, offset in zip(cuts.normals, cuts.offsets.min(0), strict=True):
        if np.count_nonzero(normal) == 1:
            np.maximum(low, offset, out=low, where=normal < 0)
            np.minimum(high, -offset, out=high, where=normal > 0)
    return low, high
