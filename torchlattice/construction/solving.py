"""Finding a stage's nodes and transitions: in the checkpoint, by intervals, or by the solver. No graph is kept here."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.construction.one_stage import StageTask
from torchlattice.construction.posing import Given
from torchlattice.construction.sampling import draw_patterns
from torchlattice.construction.settings import Settings
from torchlattice.construction.tails import Body
from torchlattice.quantization.problem import Problem, require_feasible
from torchlattice.tensors.arcs import Arcs


class Solved(NamedTuple):
    nodes: Tensor
    transitions: Arcs
    added: Tensor  # the covariance, by the stretch
    chosen: Tensor  # the patterns


class OnALine(NamedTuple):
    """With what the intervals measure anyway, so that the stage need not be posed for it."""

    solved: Solved
    scale: Tensor
    distortion: float


def on_a_line(given: Given, settings: Settings) -> OnALine | None:
    """A stage in one variable, by intervals; or None if those do not suit it."""
    from torchlattice.construction.line.stage import FEWEST_NODES, MOST_NODES, solve_on_a_line  # slow to load

    stage, samples, forwards, weights, lower, upper, patterns = given
    count, least = settings.affordable(stage, 1), settings.least_probability(settings.counts[stage - 1])
    if not FEWEST_NODES <= count <= MOST_NODES:  # so that the checkpoint is not asked in vain
        return None
    bounds, random = (lower.item(), upper.item()), partial(settings.random, stage)
    solve = partial(solve_on_a_line, samples, forwards, weights, bounds, count, least, patterns, random)
    if settings.checkpoint is None:
        found = solve()
    else:
        inputs = (samples, forwards, weights, lower, upper)
        found = settings.checkpoint.load_or_solve(stage, f"{settings.key} {patterns} intervals", inputs, solve)
        if found is not None:
            problem = Problem(samples, forwards, weights, found["scale"].rsqrt(), lower, upper)
            require_feasible(problem, found["nodes"], found["transitions"], type(settings.solver).__name__)
    if found is None:
        return None
    solved = Solved(found["nodes"], Arcs.of(found["transitions"]).compact(), found["added"], found["chosen"])
    return OnALine(solved, found["scale"], float(found["distortion"]))


def by_the_solver(given: Given, task: StageTask, plain: Body, added: Tensor, settings: Settings) -> Solved:
    """Any stage. `added` is the last stage's."""
    problem = task.problem

    def solve() -> dict[str, Tensor]:
        found = _searched(given, task, plain, added, settings)
        arcs = found.transitions.compact() if found.nodes.is_cpu else found.transitions
        parts = {"nodes": found.nodes, "transitions": arcs.chances, "added": found.added, "chosen": found.chosen}
        return parts if arcs.targets is None else parts | {"targets": arcs.targets}

    if settings.checkpoint is None:
        result = solve()
    else:
        inputs = (problem.samples, problem.forwards, problem.weights, problem.lower, problem.upper, added)
        key = f"{settings.key} {given.patterns}" + ("" if task.body.compression is None else " compressed")
        result = settings.checkpoint.load_or_solve(given.stage, key, inputs, solve)
    # Fresh copies have one memory layout, so later stages round alike whether these were solved or loaded.
    parts = {name: part.clone(memory_format=torch.contiguous_format) for name, part in result.items()}
    arcs = Arcs(parts["transitions"], parts.get("targets"), len(parts["nodes"]))
    require_feasible(problem, parts["nodes"], arcs, type(settings.solver).__name__)
    return Solved(parts["nodes"], arcs, parts["added"], parts["chosen"])


def _searched(given: Given, task: StageTask, plain: Body, added: Tensor, settings: Settings) -> Solved:
    dim, random = len(given.lower), settings.random(given.stage)
    count = settings.affordable(given.stage, dim)
    if task.body.compression is not None and settings.takes_intervals(dim, given.lower.device):
        from torchlattice.construction.line.compressed import solve_compressed

        if (line := solve_compressed(task, count, given.patterns, random)) is not None:
            return Solved(*line)
    arguments = settings.solver, count, added, random, given.weights
    found = task.solve(*arguments) or replace(task, body=plain).solve(*arguments)
    assert found is not None
    chosen = found.nodes.new_zeros(len(found.nodes), 0, dtype=torch.int64)
    if given.patterns:
        chosen = draw_patterns(task.problem, found.nodes, found.plan(), given.patterns, random)
    return Solved(found.nodes, found.transitions, found.added, chosen)
