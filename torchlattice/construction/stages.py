"""The stage loop that `build` and `from_paths` share: each parent's samples go in, and a lattice comes out."""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchlattice.arcs import Arcs
from torchlattice.autograd import first_order, outside_autograd, recomputed
from torchlattice.construction.bonds import BondCorrection, BondTargets, PriceCoordinates
from torchlattice.construction.checkpoint import Checkpoint
from torchlattice.construction.gradients import differentiable_stage, guarded
from torchlattice.construction.one_stage import StageTask
from torchlattice.construction.sampling import (
    Clouds,
    Sampler,
    cloud_means,
    draw_patterns,
    fingerprint,
    require_same_draw,
)
from torchlattice.construction.shortfalls import Shortfalls
from torchlattice.construction.tails import Body, Compression
from torchlattice.construction.variance import model_covariance
from torchlattice.errors import ConvergenceError, InputError, LatticeError
from torchlattice.inputs import random_source
from torchlattice.lattice.lattice import Lattice
from torchlattice.neighbours.search import roughly_nearest
from torchlattice.precision import full_precision
from torchlattice.stage.problem import Problem, require_feasible, within_bounds
from torchlattice.stage.solvers import Solver
from torchlattice.threads import threads_for
from torchlattice.transforms import is_transformed, uncompiled

_SOLVING_STREAM = 3  # tells this random stream from the others of the same seed
_MOST_RESERVED = 0.6  # of the probability, for the nodes' least shares; they need the rest in order to differ
_MOST_KEPT = 500_000  # values of samples. A gradient keeps some thirty numbers for each, so more are drawn again
_DISTORTION_SAMPLES = 4096  # in all, and at least the next number of each parent, tell the distortion well enough
_DISTORTION_SAMPLES_EACH = 32


@dataclass(frozen=True)
class Construction:
    """What tells one construction from another."""

    name: str
    grow: Callable[[Sampler, "Stages"], None]  # adds all the stages of a process
    # From the samples, forwards, parents' probabilities, model's covariance, two bounds and number of nodes:
    # the stage problem, and the covariance that is its scale.
    pose: Callable[[Tensor, Tensor, Tensor, Tensor, Tensor, Tensor, int], tuple[Problem, Tensor]]
    matches_variance: bool
    rarest: float  # the default least probability of a node, as a part of an equal share
    floor: float = -math.inf  # a lower bound on every variable


@dataclass(frozen=True)
class Settings:
    counts: list[int]  # the most nodes, for stages 1 and on
    construction: Construction
    solver: Solver
    seed: int
    min_probability: float | None = None
    checkpoint: Checkpoint | None = None
    progress: Callable[[int, int], None] | None = None

    def __post_init__(self) -> None:
        least = self.min_probability
        if least is not None and not (isinstance(least, numbers.Real) and 0 <= least < 1):
            raise InputError(f"min_probability must be a number from 0 to below 1, such as 1e-4; got {least!r}.")
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"progress must be a function of (stage, steps); got {self.progress!r}.")

    def least_probability(self, count: int) -> float:
        return self.construction.rarest / count if self.min_probability is None else float(self.min_probability)

    def affordable(self, stage: int, dim: int) -> int:
        """The most nodes in a stage, given that each must have the least probability."""
        count = self.counts[stage - 1]
        least = self.least_probability(count)
        return max(int(_MOST_RESERVED / least), min(count, dim + 1)) if count * least > _MOST_RESERVED else count

    @cached_property
    def key(self) -> str:
        """What a stage depends on besides its problem. Users' checkpoints are named by this text, so it must stay."""
        shown = repr(self.solver)
        unshown = {name: value for name, value in vars(self.solver).items() if f"{name}=" not in shown}
        return (
            f"Settings(counts={self.counts!r}, construction={self.construction.name!r}, solver={shown}, "
            f"seed={self.seed!r}, min_probability={self.min_probability!r}){unshown or ''}"
        )


class _Solved(NamedTuple):
    nodes: Tensor
    transitions: Arcs
    added: Tensor  # the covariance, by the stretch
    chosen: Tensor  # the patterns


class Stages:
    """The lattice so far."""

    def __init__(self, root: Tensor, names: Sequence[str], lower: Tensor, upper: Tensor, settings: Settings) -> None:
        self._names = list(names)
        self._lower = lower.clamp_min(settings.construction.floor)
        self._upper = upper
        self._settings = settings
        self._by_intervals = (
            len(root) == 1
            and settings.construction.matches_variance
            and settings.solver.leaves_lines_to_intervals(root.device)
        )
        self._require_inside(root)
        self.nodes = [root[None]]
        self.probabilities = root.new_ones(1)  # of the last stage's nodes
        self.scale: list[Tensor] = []
        self._transitions: list[Arcs] = []
        self._forwards: list[Tensor] = []
        self._distortion: list[float] = []
        self._added = root.new_zeros(len(root), len(root))  # by the last stage's stretch
        self._shortfalls = Shortfalls(self._names)

    @uncompiled
    def add(
        self,
        samples: Tensor,
        forwards: Tensor,
        patterns: int = 0,
        lower: Tensor | None = None,
        targets: BondTargets | None = None,
        again: Callable[[], Clouds] | None = None,
    ) -> Tensor:
        """Add a stage. Return, per new node, the numbers of `patterns` of the samples that went to it.

        `again` draws the same samples and forwards anew, so that a large stage's gradient need not keep them.
        """
        stage, lower = len(self.nodes), self._lower if lower is None else lower
        try:
            with full_precision(samples.device), threads_for(samples, self._settings.counts[stage - 1]):
                chosen = self._add(stage, samples, forwards, patterns, lower, targets, again)
        except LatticeError as error:
            raise type(error)(f"Stage {stage}: {error}") from None
        if self._settings.progress is not None:
            self._settings.progress(stage, len(self._settings.counts))
        return chosen

    def lattice(
        self, rules: Sequence[str], notes: Sequence[str], config: dict[str, Any], parameters: Tensor | None = None
    ) -> Lattice:
        settings = self._settings
        nodes, transitions = guarded(self.nodes, self._transitions, parameters)
        described = {"construction": settings.construction.name, "solver": repr(settings.solver)}
        return Lattice(
            nodes=nodes,
            transitions=transitions,
            forwards=self._forwards,
            names=self._names,
            rules=rules,
            lower=self._lower,
            upper=self._upper,
            scale=[self.scale[0], *self.scale],
            distortion=self._distortion,
            notes=[*notes, *self._shortfalls.notes(self.nodes[-1].requires_grad)],
            config={**config, "nodes": settings.counts, **described, "min_probability": settings.min_probability},
            seed=settings.seed,
        )

    def _add(
        self,
        stage: int,
        samples: Tensor,
        forwards: Tensor,
        patterns: int,
        lower: Tensor,
        targets: BondTargets | None,
        again: Callable[[], Clouds] | None,
    ) -> Tensor:
        settings, weights = self._settings, self.probabilities
        count = settings.counts[stage - 1]
        line = None
        if self._by_intervals:
            line = outside_autograd(self._on_a_line, stage, samples, forwards, weights, lower, self._upper, patterns)
        if line is not None:
            nodes, self._added, chosen = line["nodes"], line["added"], line["chosen"]
            transitions = Arcs.of(line["transitions"]).compact()
            scale, distortion = line["scale"], float(line["distortion"])
            tracked = torch.is_grad_enabled() and any(each.requires_grad for each in (samples, forwards, weights))
            if targets is None and not tracked:  # posing the problem in torch would take longer than solving it did
                self._keep(nodes, transitions, forwards.clone(), scale, distortion)
                return chosen
        forwards = within_bounds(forwards, lower, self._upper, self._names)
        task, plain, body = self._task(samples, forwards, weights, lower, self._upper, count)
        if line is None:
            nodes, transitions, self._added, chosen = self._solved(stage, task, plain, patterns)
            scale = plain.scale
        correction = None
        if targets is not None:
            bounded = replace(task.problem, lower=lower, upper=self._upper)
            correction = BondCorrection(targets, bounded, plain.covariance, task.min_probability)
            with torch.no_grad():
                exact = correction.exact(nodes, transitions)
                if exact is None:
                    nodes, transitions, chosen = self._among_prices(stage, bounded, targets, patterns)
                    exact = correction.exact(nodes, transitions)
            if exact is None:
                raise ConvergenceError(
                    "No nodes were found that give every bond its forward price. Use more nodes or shorter steps, "
                    "widen the rates' bounds, or use forward: curve."
                )
            order = exact[0][:, 0].argsort(stable=True)
            nodes, transitions, chosen = exact[0][order], exact[1].only(order), chosen[order]
            reached = replace(
                plain.problem, forwards=transitions @ nodes + first_order(forwards), lower=lower, upper=self._upper
            )
            plain = plain._replace(problem=reached)
        if line is None or targets is not None:
            distortion = _nearest_node_distortion(task.problem, nodes)
        self._shortfalls.observe(stage, nodes, transitions.reached(weights.detach()), task, distortion)

        if torch.is_grad_enabled() and plain.covariance.requires_grad:
            blur = (
                distortion
                if body.compression is None
                else _nearest_node_distortion(task.body.problem, body.enter(nodes))
            )
            join = partial(differentiable_stage, floor=lower, nodes=nodes, transitions=transitions, distortion=blur)
            if again is None or correction is not None or samples.numel() <= _MOST_KEPT or is_transformed():
                nodes, transitions = join(replace(plain.problem, weights=weights), body)
            else:
                same = partial(self._joined_again, again, fingerprint(samples), weights, lower, count, join)
                nodes, transitions, forwards = recomputed(same)
            if correction is not None:
                nodes, transitions = correction.differentiable(nodes, transitions)
        self._keep(nodes, transitions, forwards if correction is None else transitions @ nodes, scale, distortion)
        return chosen

    def _keep(self, nodes: Tensor, transitions: Arcs, forwards: Tensor, scale: Tensor, distortion: float) -> None:
        self.nodes.append(nodes)
        self._transitions.append(transitions)
        self._forwards.append(forwards)
        self.scale.append(scale)
        self._distortion.append(distortion)
        self.probabilities = transitions.reached(self.probabilities)

    def _on_a_line(
        self,
        stage: int,
        samples: Tensor,
        forwards: Tensor,
        weights: Tensor,
        lower: Tensor,
        upper: Tensor,
        patterns: int,
    ) -> dict[str, Tensor] | None:
        """A stage in one variable, from the checkpoint or solved now by intervals; None if those do not suit it."""
        from torchlattice.construction.line.stage import FEWEST_NODES, solve_on_a_line  # Numba is slow to import

        settings = self._settings
        count, least = settings.affordable(stage, 1), settings.least_probability(settings.counts[stage - 1])
        if count < FEWEST_NODES:  # so that the checkpoint is not asked in vain
            return None
        random = partial(random_source, settings.seed, _SOLVING_STREAM, stage)
        bounds = lower.item(), upper.item()
        solve = partial(solve_on_a_line, samples, forwards, weights, bounds, count, least, patterns, random)
        if settings.checkpoint is None:
            return solve()
        inputs = (samples, forwards, weights, lower, upper)
        found = settings.checkpoint.load_or_solve(stage, f"{settings.key} {patterns} intervals", inputs, solve)
        if found is not None:
            problem = Problem(samples, forwards, weights, found["scale"].rsqrt(), lower, upper)
            require_feasible(problem, found["nodes"], found["transitions"], type(settings.solver).__name__)
        return found

    def _joined_again(
        self,
        again: Callable[[], Clouds],
        expected: Tensor,
        weights: Tensor,
        lower: Tensor,
        count: int,
        join: Callable[[Problem, Body], tuple[Tensor, Arcs]],
    ) -> tuple[Tensor, Arcs, Tensor]:
        """A solved stage's nodes, transitions and forwards, joined to the graph of its samples as drawn anew."""
        with full_precision(weights.device):
            samples, _, forwards, _ = again()
            require_same_draw(fingerprint(samples), expected)
            forwards = within_bounds(forwards, lower, self._upper, self._names)
            _, plain, body = self._task(samples, forwards, weights, lower, self._upper, count)
            return *join(replace(plain.problem, weights=weights), body), forwards

    def _task(
        self, samples: Tensor, forwards: Tensor, weights: Tensor, lower: Tensor, upper: Tensor, count: int
    ) -> tuple[StageTask, Body, Body]:
        """The task for the solver, and with their graphs the stage as it is and as the solver sees it."""
        plain = body = self._posed(samples, forwards, weights, lower, upper, count)
        matches = self._settings.construction.matches_variance
        if matches and (compression := Compression.needed(samples.detach(), weights.detach())) is not None:
            compressed = compression(samples)
            means = cloud_means(compressed)
            least, most = compression(lower), compression(upper)
            means = means.detach().clamp(least, most) + first_order(means)
            body = self._posed(compressed, means, weights, least, most, count)._replace(compression=compression)
        least_probability = self._settings.least_probability(count)
        return StageTask(plain.problem.detach(), body.detach(), matches, least_probability), plain, body

    def _among_prices(
        self, stage: int, problem: Problem, targets: BondTargets, patterns: int
    ) -> tuple[Tensor, Arcs, Tensor]:
        """Solve a stage with bonds' prices in place of rates. Return the nodes as quotes, transitions and patterns."""
        prices = PriceCoordinates(targets.bonds, problem.lower, problem.upper, problem.weights @ problem.forwards)
        forwards = within_bounds(prices.of_prices(targets.prices), prices.lower, prices.upper, self._names)
        count = self._settings.counts[stage - 1]
        task, plain, _ = self._task(
            prices.enter(problem.samples), forwards, self.probabilities, prices.lower, prices.upper, count
        )
        self._added = torch.zeros_like(self._added)  # it is in other units
        nodes, transitions, _, chosen = self._solved(stage, task, plain, patterns)
        return prices.leave(nodes), transitions, chosen

    def _posed(
        self, samples: Tensor, forwards: Tensor, weights: Tensor, lower: Tensor, upper: Tensor, count: int
    ) -> Body:
        variance = model_covariance(samples, forwards, weights)
        if not bool(variance.isfinite().all()):
            raise InputError("The samples are too large to have a variance. Check that the process does not explode.")
        pose = self._settings.construction.pose
        problem, scale = pose(samples, forwards, weights, variance, lower, upper, count)
        return Body(problem, variance, scale)

    def _solved(self, stage: int, task: StageTask, plain: Body, patterns: int) -> _Solved:
        return outside_autograd(self._solve_or_load, stage, task, plain, patterns, self._added, self.probabilities)

    def _solve_or_load(
        self, stage: int, task: StageTask, plain: Body, patterns: int, added: Tensor, weights: Tensor
    ) -> _Solved:
        """From the checkpoint, or solved now."""
        settings, problem = self._settings, task.problem
        count = settings.affordable(stage, len(plain.scale))

        def search() -> _Solved:
            random = random_source(settings.seed, _SOLVING_STREAM, stage)
            if task.body.compression is not None and self._by_intervals:
                from torchlattice.construction.line.compressed import solve_compressed

                if (line := solve_compressed(task, count, patterns, random)) is not None:
                    return _Solved(*line)
            arguments = settings.solver, count, added, random, weights
            found = task.solve(*arguments) or replace(task, body=plain).solve(*arguments)
            assert found is not None
            chosen = found.nodes.new_zeros(len(found.nodes), 0, dtype=torch.int64)
            if patterns:
                chosen = draw_patterns(problem, found.nodes, found.plan(), patterns, random)
            return _Solved(found.nodes, found.transitions, found.added, chosen)

        def solve() -> dict[str, Tensor]:
            found = search()
            arcs = found.transitions.compact() if found.nodes.is_cpu else found.transitions
            parts = {"nodes": found.nodes, "transitions": arcs.chances, "added": found.added, "chosen": found.chosen}
            return parts if arcs.targets is None else parts | {"targets": arcs.targets}

        if settings.checkpoint is None:
            result = solve()
        else:
            inputs = (problem.samples, problem.forwards, problem.weights, problem.lower, problem.upper, added)
            key = f"{settings.key} {patterns}" + ("" if task.body.compression is None else " compressed")
            result = settings.checkpoint.load_or_solve(stage, key, inputs, solve)
        # Fresh copies have one memory layout, so later stages round alike whether these were solved or loaded.
        parts = {name: part.clone(memory_format=torch.contiguous_format) for name, part in result.items()}
        arcs = Arcs(parts["transitions"], parts.get("targets"), len(parts["nodes"]))
        require_feasible(problem, parts["nodes"], arcs, type(settings.solver).__name__)
        return _Solved(parts["nodes"], arcs, parts["added"], parts["chosen"])

    def _require_inside(self, root: Tensor) -> None:
        lower, upper = self._lower.tolist(), self._upper.tolist()
        if bool((self._lower > self._upper).any()):
            raise InputError(f"lower {lower} exceeds upper {upper}. Swap or widen the bounds.")
        construction = self._settings.construction
        for name, value, least, most in zip(self._names, root.tolist(), lower, upper, strict=True):
            if not least <= value <= most:
                remedy = "Widen the bounds or correct the start."
                if value < construction.floor:
                    remedy = (
                        f'The construction "{construction.name}" keeps nodes >= {construction.floor:g}; use "matched".'
                    )
                raise InputError(
                    f"Stage 0: variable {name!r} starts at {value:.6g}, outside its bounds [{least:.6g}, {most:.6g}]. "
                    + remedy
                )


def _nearest_node_distortion(problem: Problem, nodes: Tensor) -> float:
    """The mean squared distance from the samples to their nearest nodes. Unlike (3), it ignores the forwards."""
    count = max(_DISTORTION_SAMPLES // len(problem.samples), _DISTORTION_SAMPLES_EACH)
    samples = (problem.samples[:, :count] - nodes[0]) @ problem.metric_root
    distances = roughly_nearest(samples.flatten(0, 1), (nodes - nodes[0]) @ problem.metric_root)[0]
    return float(problem.weights @ distances.view(len(samples), -1).mean(1))
