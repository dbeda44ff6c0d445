"""The stage loop that `build` and `from_paths` share: clouds of samples go in, and a lattice comes out."""

import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchlattice.construction import remarks, targets
from torchlattice.construction.checkpoint import Checkpoint
from torchlattice.construction.matching import Matching, carried_over
from torchlattice.construction.patterns import draw_patterns
from torchlattice.construction.sensitivity import attached
from torchlattice.errors import ConvergenceError, InputError, LatticeError
from torchlattice.inputs import random_source
from torchlattice.lattice.lattice import Lattice
from torchlattice.stage import seeding
from torchlattice.stage.problem import TOLERANCE, Problem, make_problem, within_bounds
from torchlattice.stage.solvers.base import Solver
from torchlattice.stage.threads import threads_for

CONSTRUCTIONS = ("matched", "means", "paper")
_SOLVING = 3  # the random stream's number


@dataclass(frozen=True)
class Settings:
    counts: list[int]  # the most nodes, for stages 1 and on
    construction: str
    solver: Solver
    seed: int
    min_probability: float | None
    checkpoint: Checkpoint | None = field(repr=False)
    progress: Callable[[int, int], None] | None = field(repr=False)

    def __post_init__(self) -> None:
        if self.construction not in CONSTRUCTIONS:
            raise InputError(f"Unknown construction {self.construction!r}. Choose one of {', '.join(CONSTRUCTIONS)}.")
        least = self.min_probability
        if least is not None and not (isinstance(least, numbers.Real) and 0 <= least < 1):
            raise InputError(f"min_probability must be a number from 0 to below 1, such as 1e-4; got {least!r}.")
        if self.progress is not None and not callable(self.progress):
            raise InputError(f"progress must be a function of (stage, steps); got {self.progress!r}.")

    def least(self, count: int) -> float:
        if self.min_probability is not None:
            return float(self.min_probability)
        return 0.0 if self.construction == "paper" else 0.01 / count


class Stages:
    """The lattice so far."""

    def __init__(self, root: Tensor, names: Sequence[str], lower: Tensor, upper: Tensor, settings: Settings) -> None:
        self._names, self._lower, self._upper, self._settings = list(names), lower, upper, settings
        if bool((lower > upper).any()):
            raise InputError(f"lower {lower.tolist()} exceeds upper {upper.tolist()}. Swap or widen the bounds.")
        for name, value, least, most in zip(names, root.tolist(), lower.tolist(), upper.tolist(), strict=True):
            if not least <= value <= most:
                raise InputError(
                    f"Stage 0: variable {name!r} starts at {value:.6g}, outside its bounds [{least:.6g}, {most:.6g}]. "
                    + (
                        'The construction "paper" keeps nodes >= 0; use "matched".'
                        if settings.construction == "paper"
                        else "Widen the bounds or correct the start."
                    )
                )
        self.nodes, self.probabilities = [root[None]], root.new_ones(1)
        self.scale: list[Tensor] = []
        self._transitions: list[Tensor] = []
        self._forwards: list[Tensor] = []
        self._distortion: list[float] = []
        self._added = root.new_zeros(len(root), len(root))
        self._remarks = remarks.Remarks(self._names)

    def add(self, samples: Tensor, forwards: Tensor, patterns: int = 0, lower: Tensor | None = None) -> Tensor:
        """Add a stage. Return, per new node, the numbers of `patterns` of the samples that went to it."""
        stage = len(self.nodes)
        try:
            with threads_for(samples, self._settings.counts[stage - 1]):
                chosen = self._add(stage, samples, forwards, patterns, self._lower if lower is None else lower)
        except LatticeError as error:
            raise type(error)(f"Stage {stage}: {error}") from None
        if self._settings.progress is not None:
            self._settings.progress(stage, len(self._settings.counts))
        return chosen

    def lattice(self, rules: Sequence[str], notes: Sequence[str], config: dict[str, Any]) -> Lattice:
        settings = self._settings
        described = {"construction": settings.construction, "solver": repr(settings.solver)}
        return Lattice(
            nodes=self.nodes,
            transitions=self._transitions,
            forwards=self._forwards,
            names=self._names,
            rules=rules,
            lower=self._lower,
            upper=self._upper,
            scale=[self.scale[0], *self.scale],
            distortion=self._distortion,
            notes=[*notes, *self._remarks.notes()],
            config={**config, "nodes": settings.counts, **described, "min_probability": settings.min_probability},
            seed=settings.seed,
        )

    def _add(self, stage: int, samples: Tensor, forwards: Tensor, patterns: int, lower: Tensor) -> Tensor:
        settings, count = self._settings, self._settings.counts[stage - 1]
        forwards = within_bounds(forwards, lower, self._upper, self._names)
        target = targets.model_covariance(samples, forwards, self.probabilities)
        if not bool(target.isfinite().all()):
            raise InputError("The samples are too large to have a variance. Check that the process does not explode.")
        if settings.construction == "paper":
            scale = torch.diag(torch.ones_like(lower))
            problem = make_problem(samples, forwards, None, scale, lower, self._upper, self._names)
        else:
            scale = targets.metric(target.detach(), forwards.detach().abs().amax(0))
            if count <= len(scale):  # the nodes cannot span all directions, so let them take the main factors
                scale = torch.diag(scale.diagonal())
            bounds = _inner_bounds(samples.detach(), forwards.detach(), lower, self._upper)
            problem = make_problem(samples, forwards, self.probabilities, scale, *bounds, self._names)
        matched = target if settings.construction == "matched" else None
        fixed, least = problem.detach(), settings.least(count)
        if count * least > 0.6:  # too many nodes for all to have that probability, with room to differ
            count = max(int(0.6 / least), min(count, len(lower) + 1))

        @torch.no_grad()
        def solve() -> dict[str, Tensor]:
            random = random_source(settings.seed, _SOLVING, stage)
            guess = carried_over(fixed, self.probabilities, target, scale) if len(forwards) <= count else None
            matching = Matching(fixed, None if matched is None else matched.detach(), least)
            found = matching.solve(settings.solver, count, guess, self._added, random)
            chosen = found.nodes.new_zeros(len(found.nodes), 0, dtype=torch.int64)
            if patterns:
                chosen = draw_patterns(fixed, found.nodes, found.plan(), patterns, random)
            return {"nodes": found.nodes, "transitions": found.transitions, "added": found.added, "chosen": chosen}

        if settings.checkpoint is None:
            result = solve()
        else:
            inputs = (fixed.samples, fixed.forwards, fixed.weights, fixed.lower, fixed.upper, self._added)
            result = settings.checkpoint.remembered(stage, f"{settings} {patterns}", inputs, solve)
        # Fresh copies have one memory layout, so later stages round alike whether these were solved or loaded.
        copies = (
            result[name].clone(memory_format=torch.contiguous_format) for name in ("nodes", "transitions", "added")
        )
        nodes, transitions, self._added = copies
        _require_feasible(fixed, nodes, transitions)

        distortion = _distortion(fixed, nodes)
        mass = self.probabilities.detach() @ transitions
        self._remarks.observe(stage, nodes, mass, None if matched is None else matched.detach(), scale, least)
        if torch.is_grad_enabled() and target.requires_grad:
            nodes, transitions = attached(
                replace(problem, weights=self.probabilities), matched, nodes, transitions, distortion
            )
        self.nodes.append(nodes)
        self._transitions.append(transitions)
        self._forwards.append(forwards)
        self.scale.append(scale)
        self._distortion.append(distortion)
        self.probabilities = self.probabilities @ transitions
        return result["chosen"]


def _inner_bounds(samples: Tensor, forwards: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """Bounds close to the outermost sample, so that a price that never reaches zero has no node there."""
    least = torch.minimum(samples.amin((0, 1)), forwards.amin(0)).clamp(lower, upper)
    most = torch.maximum(samples.amax((0, 1)), forwards.amax(0)).clamp(lower, upper)
    return least - 0.15 * (least - lower), most + 0.15 * (upper - most)


def _distortion(problem: Problem, nodes: Tensor) -> float:
    """From the samples to their nearest nodes. A few thousand samples tell it well enough."""
    samples = (problem.samples[:, : max(4096 // len(problem.samples), 32)] - nodes[0]) @ problem.root
    distances = seeding.nearest(samples.flatten(0, 1), (nodes - nodes[0]) @ problem.root)[0]
    return float(problem.weights @ distances.view(len(samples), -1).mean(1))


def _require_feasible(problem: Problem, nodes: Tensor, transitions: Tensor) -> None:
    residual, rows = problem.residual(nodes, transitions), float((transitions.sum(1) - 1).abs().max())
    inside = bool((transitions >= 0).all() & (nodes >= problem.lower).all() & (nodes <= problem.upper).all())
    if not (residual <= TOLERANCE and rows <= 1e-12 and inside):
        raise ConvergenceError(
            f"The solver ended at an infeasible point (forward error {residual:.1e}). Try more nodes or another seed."
        )
