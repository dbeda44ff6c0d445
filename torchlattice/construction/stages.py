"""The stage loop that `build` and `from_paths` share: each parent's samples go in, and a lattice comes out.

`Stages._made` takes a stage through three steps.

1. Solve: find its nodes and transitions, outside autograd.
2. Correct: under `forward: bond`, change them until every bond is exact.
3. Differentiate: if a gradient may be asked for, join them to the graph of their inputs. No value changes.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlattice.construction.bonds import BondCorrection, BondTargets, PriceCoordinates
from torchlattice.construction.gradients import differentiable_stage, guarded
from torchlattice.construction.sampling import OtherSamplesError, SampledClouds, fingerprint, require_same_draw
from torchlattice.construction.settings import BuildSettings
from torchlattice.construction.shortfalls import Shortfalls
from torchlattice.construction.solving import (
    PosedStage,
    SolvedStage,
    StageInputs,
    nearest_node_distortion,
    posed,
    solve_by_intervals,
    solve_by_solver,
)
from torchlattice.errors import ConvergenceError, InputError, LatticeError
from torchlattice.lattice.lattice import Lattice
from torchlattice.runtime.memory import release_freed_memory
from torchlattice.runtime.precision import full_precision
from torchlattice.runtime.threads import threads_for
from torchlattice.runtime.torch_internals import is_transformed, uncompiled
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import as_numbers, first_order, outside_autograd, recomputed

_MOST_KEPT = 600_000  # values of samples. A gradient keeps some thirty numbers for each, so more are drawn again
_MOST_UNRELEASED = 2_000_000  # the same; they leave some 50 MB behind


class Stages:
    """The lattice so far."""

    def __init__(
        self, root: Tensor, names: Sequence[str], lower: Tensor, upper: Tensor, settings: BuildSettings
    ) -> None:
        self._names = list(names)
        self._lower = lower.clamp_min(settings.construction.floor)
        self._upper = upper
        self._settings = settings
        self._by_intervals = settings.takes_intervals(len(root), root.device)
        self._require_inside(root)
        self.nodes = [root[None]]
        self.probabilities = root.new_ones(1)  # of the last stage's nodes
        self.scale: list[Tensor] = []
        self._transitions: list[Arcs] = []
        self._forwards: list[Tensor] = []
        self._distortion: list[float] = []
        self._added = root.new_zeros(len(root), len(root))  # by the last stage's stretch
        self._shortfalls = Shortfalls(self._names)
        self._unreleased = 0  # values of samples, since freed memory was last handed back

    @uncompiled
    def add(
        self,
        samples: Tensor,
        forwards: Tensor,
        patterns: int = 0,
        lower: Tensor | None = None,
        targets: BondTargets | None = None,
        again: Callable[[], SampledClouds] | None = None,
    ) -> Tensor:
        """Add a stage. Return, per new node, the numbers of `patterns` of the samples that went to it.

        `again` draws the same samples and forwards anew, so that a large stage's gradient need not keep them.
        """
        stage, lower = len(self.nodes), self._lower if lower is None else lower
        given = StageInputs(stage, samples, forwards, self.probabilities, lower, self._upper, self._names, patterns)
        try:
            with full_precision(samples.device), threads_for(samples, self._settings.counts[stage - 1]):
                solved = self._made(given, targets, again)
                self._keep(solved)
        except LatticeError as error:
            raise type(error)(f"Stage {stage}: {error}") from None
        self._unreleased += samples.numel()
        if self._unreleased > _MOST_UNRELEASED:
            self._unreleased = 0
            release_freed_memory()
        if self._settings.progress is not None:
            self._settings.progress(stage, len(self._settings.counts))
        return solved.chosen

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

    def _made(
        self, given: StageInputs, targets: BondTargets | None, again: Callable[[], SampledClouds] | None
    ) -> SolvedStage:
        settings, inputs = self._settings, (given.samples, given.forwards, given.weights)
        tracked = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        line = outside_autograd(partial(solve_by_intervals, settings=settings), given) if self._by_intervals else None
        if line is not None and targets is None and not tracked:  # posing it would take longer than solving it did
            return line

        stage = posed(given, settings)
        solved = line or _solve(stage, self._added, settings)
        if targets is not None:
            solved = _correct(stage, solved, targets, settings)
        mass = solved.transitions.reached(given.weights.detach())
        self._shortfalls.observe(given.stage, solved.nodes, mass, stage.task, solved.distortion)
        return _differentiate(stage, solved, targets, again, settings) if tracked else solved

    def _keep(self, solved: SolvedStage) -> None:
        self.nodes.append(solved.nodes)
        self._transitions.append(solved.transitions)
        self._forwards.append(solved.forwards)
        self.scale.append(solved.scale)
        self._distortion.append(solved.distortion)
        self._added = solved.added
        self.probabilities = solved.transitions.reached(self.probabilities)

    def _require_inside(self, root: Tensor) -> None:
        lower, upper = as_numbers(self._lower), as_numbers(self._upper)
        if bool((self._lower > self._upper).any()):
            raise InputError(f"lower {lower} exceeds upper {upper}. Swap or widen the bounds.")
        construction = self._settings.construction
        for name, value, least, most in zip(self._names, as_numbers(root), lower, upper, strict=True):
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


def _solve(stage: PosedStage, added: Tensor, settings: BuildSettings) -> SolvedStage:
    return outside_autograd(partial(solve_by_solver, settings=settings), stage, added)


@torch.no_grad()
def _correct(stage: PosedStage, solved: SolvedStage, targets: BondTargets, settings: BuildSettings) -> SolvedStage:
    """If no small correction makes the bonds exact, solve the stage again with their prices in place of rates."""
    given, bonds = stage.given, _bond_correction(stage, targets)
    if (exact := bonds.exact(solved.nodes, solved.transitions)) is None:
        prices = PriceCoordinates(targets.bonds, given.lower, given.upper, given.weights @ given.forwards)
        samples, forwards = prices.enter(given.samples), prices.of_prices(targets.prices)
        given = given._replace(samples=samples, forwards=forwards, lower=prices.lower, upper=prices.upper)
        nothing = torch.zeros_like(solved.added)  # that is in other units
        solved = _solve(posed(given, settings), nothing, settings)._replace(added=nothing, scale=solved.scale)
        exact = bonds.exact(prices.leave(solved.nodes), solved.transitions)
    if exact is None:
        raise ConvergenceError(
            "No nodes were found that give every bond its forward price. Use more nodes or shorter steps, "
            "widen the rates' bounds, or use forward: curve."
        )
    order = exact[0][:, 0].argsort(stable=True)
    nodes, arcs = exact[0][order], exact[1].only(order)
    distortion = nearest_node_distortion(stage.task.problem, nodes)
    return SolvedStage(nodes, arcs, solved.added, solved.chosen[order], arcs @ nodes, solved.scale, distortion)


def _bond_correction(stage: PosedStage, targets: BondTargets) -> BondCorrection:
    bounded = replace(stage.task.problem, lower=stage.given.lower, upper=stage.given.upper)
    return BondCorrection(targets, bounded, stage.plain.covariance, stage.task.min_probability)


def _differentiate(
    stage: PosedStage,
    solved: SolvedStage,
    targets: BondTargets | None,
    again: Callable[[], SampledClouds] | None,
    settings: BuildSettings,
) -> SolvedStage:
    if targets is not None:
        return _joined_with_bonds(stage, solved, targets)
    if again is not None and stage.given.samples.numel() > _MOST_KEPT and not is_transformed():
        with suppress(OtherSamplesError):  # a process that does not repeat its draws must keep them
            return _joined_lightly(stage.given, solved, again, settings)
    return _joined(stage, solved)


def _joined(stage: PosedStage, solved: SolvedStage) -> SolvedStage:
    """The same stage, joined to the autograd graph of what it was made from."""
    given, distortion = stage.given, solved.distortion
    if stage.body.compression is not None:
        distortion = nearest_node_distortion(stage.task.body.problem, stage.body.enter(solved.nodes))
    problem = replace(stage.plain.problem, weights=given.weights)
    nodes, arcs = differentiable_stage(problem, stage.body, given.lower, solved.nodes, solved.transitions, distortion)
    return solved._replace(nodes=nodes, transitions=arcs, forwards=given.forwards)


def _joined_with_bonds(stage: PosedStage, solved: SolvedStage, targets: BondTargets) -> SolvedStage:
    """`_joined` about the rates' means that the correction reached, and then with bonds that stay exact."""
    given = stage.given
    reached = solved.forwards + first_order(given.forwards)
    problem = replace(stage.plain.problem, forwards=reached, lower=given.lower, upper=given.upper)
    solved = _joined(stage._replace(plain=stage.plain._replace(problem=problem)), solved)
    nodes, arcs = _bond_correction(stage, targets).differentiable(solved.nodes, solved.transitions)
    return solved._replace(nodes=nodes, transitions=arcs, forwards=arcs @ nodes)


def _joined_lightly(
    given: StageInputs, solved: SolvedStage, again: Callable[[], SampledClouds], settings: BuildSettings
) -> SolvedStage:
    """`_joined`, on a graph that holds no samples: the backward pass draws them again."""
    expected = fingerprint(given.samples)
    emptied = given._replace(samples=expected, forwards=given.forwards.detach())

    def join() -> SolvedStage:
        release_freed_memory()
        with full_precision(expected.device):
            samples, _, forwards, _ = again()
            require_same_draw(fingerprint(samples), expected)
            return _joined(posed(emptied._replace(samples=samples, forwards=forwards), settings), solved)

    return recomputed(join)
