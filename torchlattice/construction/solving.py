"""Posing a stage's problem, and finding its nodes and transitions: in the checkpoint, by intervals, or by the solver.

A posed stage keeps the autograd graph of its inputs. A solved one has none, until `stages.py` joins it to that graph.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.construction.one_stage import StageTask
from torchlattice.construction.sampling import cloud_means, draw_patterns
from torchlattice.construction.settings import BuildSettings
from torchlattice.construction.tails import Compression, StageBody
from torchlattice.construction.variance import model_covariance
from torchlattice.errors import InputError
from torchlattice.quantization.problem import Problem, require_feasible, within_bounds
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import first_order
from torchlattice.tensors.neighbours.search import roughly_nearest

_DISTORTION_SAMPLES = 4096  # in all, and at least the next number of each parent, tell the distortion well enough
_DISTORTION_SAMPLES_EACH = 32


class StageInputs(NamedTuple):
    """What a stage is made from."""

    stage: int
    samples: Tensor  # (K, L, d)
    forwards: Tensor  # (K, d)
    weights: Tensor  # (K,): the parents' probabilities
    lower: Tensor
    upper: Tensor
    names: list[str]
    patterns: int  # how many samples to choose for each node, for a hidden state to go on from


class PosedStage(NamedTuple):
    given: StageInputs
    task: StageTask  # detached, for the solver
    plain: StageBody  # the stage as it is, with its graph
    body: StageBody  # and as the solver sees it


class SolvedStage(NamedTuple):
    nodes: Tensor
    transitions: Arcs
    added: Tensor  # the covariance, by the stretch
    chosen: Tensor  # the patterns
    forwards: Tensor  # (K, d): those that it holds
    scale: Tensor
    distortion: float


def posed(given: StageInputs, settings: BuildSettings) -> PosedStage:
    given = given._replace(forwards=within_bounds(given.forwards, given.lower, given.upper, given.names))
    plain = body = _body(given, settings)
    matches = settings.construction.matches_variance
    if matches and (compression := Compression.needed(given.samples.detach(), given.weights.detach())) is not None:
        samples, lower, upper = map(compression, (given.samples, given.lower, given.upper))
        means = cloud_means(samples)
        forwards = means.detach().clamp(lower, upper) + first_order(means)
        compressed = given._replace(samples=samples, forwards=forwards, lower=lower, upper=upper)
        body = _body(compressed, settings)._replace(compression=compression)
    least = settings.least_probability(settings.counts[given.stage - 1])
    return PosedStage(given, StageTask(plain.problem.detach(), body.detach(), matches, least), plain, body)


def _body(given: StageInputs, settings: BuildSettings) -> StageBody:
    stage, samples, forwards, weights, lower, upper, _, _ = given
    variance = model_covariance(samples, forwards, weights)
    if not bool(variance.isfinite().all()):
        raise InputError("The samples are too large to have a variance. Check that the process does not explode.")
    count = settings.counts[stage - 1]
    problem, scale = settings.construction.pose(samples, forwards, weights, variance, lower, upper, count)
    return StageBody(problem, variance, scale)


def nearest_node_distortion(problem: Problem, nodes: Tensor) -> float:
    """The mean squared distance from the samples to their nearest nodes. Unlike (3), it ignores the forwards."""
    count = max(_DISTORTION_SAMPLES // len(problem.samples), _DISTORTION_SAMPLES_EACH)
    samples = (problem.samples[:, :count] - nodes[0]) @ problem.metric_root
    distances = roughly_nearest(samples.flatten(0, 1), (nodes - nodes[0]) @ problem.metric_root)[0]
    return float(problem.weights @ distances.view(len(samples), -1).mean(1))


def solve_by_intervals(given: StageInputs, settings: BuildSettings) -> SolvedStage | None:
    """A stage in one variable, which need not be posed; or None if intervals do not suit it."""
    from torchlattice.construction.line.stage import FEWEST_NODES, MOST_NODES, solve_on_a_line  # slow to load

    stage, samples, forwards, weights, lower, upper, _, patterns = given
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
    arcs, scale, distortion = Arcs.of(found["transitions"]).compact(), found["scale"], float(found["distortion"])
    return SolvedStage(found["nodes"], arcs, found["added"], found["chosen"], forwards.clone(), scale, distortion)


def solve_by_solver(stage: PosedStage, added: Tensor, settings: BuildSettings) -> SolvedStage:
    """Any stage. `added` is the last stage's."""
    given, problem = stage.given, stage.task.problem

    def solve() -> dict[str, Tensor]:
        nodes, arcs, now_added, chosen = _searched(stage, added, settings)
        arcs = arcs.compact() if nodes.is_cpu else arcs
        parts = {"nodes": nodes, "transitions": arcs.chances, "added": now_added, "chosen": chosen}
        return parts if arcs.targets is None else parts | {"targets": arcs.targets}

    if settings.checkpoint is None:
        result = solve()
    else:
        inputs = (problem.samples, problem.forwards, problem.weights, problem.lower, problem.upper, added)
        key = f"{settings.key} {given.patterns}" + ("" if stage.body.compression is None else " compressed")
        result = settings.checkpoint.load_or_solve(given.stage, key, inputs, solve)
    # Fresh copies have one memory layout, so later stages round alike whether these were solved or loaded.
    parts = {name: part.clone(memory_format=torch.contiguous_format) for name, part in result.items()}
    nodes = parts["nodes"]
    arcs = Arcs(parts["transitions"], parts.get("targets"), len(nodes))
    require_feasible(problem, nodes, arcs, type(settings.solver).__name__)
    distortion = nearest_node_distortion(problem, nodes)
    return SolvedStage(nodes, arcs, parts["added"], parts["chosen"], given.forwards, stage.plain.scale, distortion)


def _searched(stage: PosedStage, added: Tensor, settings: BuildSettings) -> tuple[Tensor, Arcs, Tensor, Tensor]:
    """The nodes, transitions, added covariance and chosen patterns."""
    given, task, plain, _ = stage
    dim, random = len(given.lower), settings.random(given.stage)
    count = settings.affordable(given.stage, dim)
    if task.body.compression is not None and settings.takes_intervals(dim, given.lower.device):
        from torchlattice.construction.line.stage import solve_compressed

        if (line := solve_compressed(task, count, given.patterns, random)) is not None:
            return line
    arguments = settings.solver, count, added, random, given.weights
    found = task.solve(*arguments) or replace(task, body=plain).solve(*arguments)
    assert found is not None
    chosen = found.nodes.new_zeros(len(found.nodes), 0, dtype=torch.int64)
    if given.patterns:
        chosen = draw_patterns(task.problem, found.nodes, found.plan(), given.patterns, random)
    return found.nodes, found.transitions, found.added, chosen
