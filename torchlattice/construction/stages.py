"""The stage loop that `build` and `from_paths` share: each parent's samples go in, and a lattice comes out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchlattice.construction.bonds import BondCorrection, BondTargets, PriceCoordinates
from torchlattice.construction.gradients import differentiable_stage, guarded
from torchlattice.construction.posing import Given, Posed, nearest_node_distortion, posed
from torchlattice.construction.sampling import Clouds, OtherSamplesError, fingerprint, require_same_draw
from torchlattice.construction.settings import Settings
from torchlattice.construction.shortfalls import Shortfalls
from torchlattice.construction.solving import Solved, by_the_solver, on_a_line
from torchlattice.errors import ConvergenceError, InputError, LatticeError
from torchlattice.lattice.lattice import Lattice
from torchlattice.quantization.problem import within_bounds
from torchlattice.runtime.memory import release_freed_memory
from torchlattice.runtime.precision import full_precision
from torchlattice.runtime.threads import threads_for
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import first_order, outside_autograd, recomputed
from torchlattice.tensors.transforms import is_transformed, uncompiled

_MOST_KEPT = 600_000  # values of samples. A gradient keeps some thirty numbers for each, so more are drawn again
_MOST_UNRELEASED = 2_000_000  # the same; they leave some 50 MB behind


class Stages:
    """The lattice so far."""

    def __init__(self, root: Tensor, names: Sequence[str], lower: Tensor, upper: Tensor, settings: Settings) -> None:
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
        again: Callable[[], Clouds] | None = None,
    ) -> Tensor:
        """Add a stage. Return, per new node, the numbers of `patterns` of the samples that went to it.

        `again` draws the same samples and forwards anew, so that a large stage's gradient need not keep them.
        """
        stage, lower = len(self.nodes), self._lower if lower is None else lower
        given = Given(stage, samples, forwards, self.probabilities, lower, self._upper, patterns)
        try:
            with full_precision(samples.device), threads_for(samples, self._settings.counts[stage - 1]):
                chosen = self._add(given, targets, again)
        except LatticeError as error:
            raise type(error)(f"Stage {stage}: {error}") from None
        self._unreleased += samples.numel()
        if self._unreleased > _MOST_UNRELEASED:
            self._unreleased = 0
            release_freed_memory()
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

    def _add(self, given: Given, targets: BondTargets | None, again: Callable[[], Clouds] | None) -> Tensor:
        line = outside_autograd(partial(on_a_line, settings=self._settings), given) if self._by_intervals else None
        inputs = given.samples, given.forwards, given.weights
        tracked = torch.is_grad_enabled() and any(each.requires_grad for each in inputs)
        if line is not None and targets is None and not tracked:  # posing it would take longer than solving it did
            return self._keep(line.solved, given.forwards.clone(), line.scale, line.distortion)

        given = self._within_bounds(given)
        stage = posed(given, self._settings)
        solved, scale = (self._solved(given, stage, self._added), stage.plain.scale) if line is None else line[:2]
        if targets is not None:
            bounded = replace(stage.task.problem, lower=given.lower, upper=given.upper)
            bonds = BondCorrection(targets, bounded, stage.plain.covariance, stage.task.min_probability)
            solved = self._with_exact_bonds(given, solved, bonds, targets)
        distortion = (
            nearest_node_distortion(stage.task.problem, solved.nodes) if targets or not line else line.distortion
        )
        mass = solved.transitions.reached(given.weights.detach())
        self._shortfalls.observe(given.stage, solved.nodes, mass, stage.task, distortion)

        forwards = given.forwards
        if targets is not None:
            if tracked:
                reached = solved.transitions @ solved.nodes + first_order(forwards)
                problem = replace(stage.plain.problem, forwards=reached, lower=given.lower, upper=given.upper)
                stage = stage._replace(plain=stage.plain._replace(problem=problem))
                nodes, arcs = bonds.differentiable(*_joined(given, stage, solved, distortion)[:2])
                solved = solved._replace(nodes=nodes, transitions=arcs)
            forwards = solved.transitions @ solved.nodes
        elif tracked:
            light = None if again is None else self._joined_lightly(given, again, solved, distortion)
            solved, forwards = light or (_joined(given, stage, solved, distortion), forwards)
        return self._keep(solved, forwards, scale, distortion)

    def _keep(self, solved: Solved, forwards: Tensor, scale: Tensor, distortion: float) -> Tensor:
        self.nodes.append(solved.nodes)
        self._transitions.append(solved.transitions)
        self._forwards.append(forwards)
        self.scale.append(scale)
        self._distortion.append(distortion)
        self._added = solved.added
        self.probabilities = solved.transitions.reached(self.probabilities)
        return solved.chosen

    def _within_bounds(self, given: Given) -> Given:
        return given._replace(forwards=within_bounds(given.forwards, given.lower, given.upper, self._names))

    def _solved(self, given: Given, stage: Posed, added: Tensor) -> Solved:
        return outside_autograd(partial(by_the_solver, settings=self._settings), given, stage.task, stage.plain, added)

    @torch.no_grad()
    def _with_exact_bonds(self, given: Given, solved: Solved, bonds: BondCorrection, targets: BondTargets) -> Solved:
        """If no small correction makes the bonds exact, solve the stage again with their prices in place of rates."""
        if (exact := bonds.exact(solved.nodes, solved.transitions)) is None:
            prices = PriceCoordinates(targets.bonds, given.lower, given.upper, given.weights @ given.forwards)
            samples, forwards = prices.enter(given.samples), prices.of_prices(targets.prices)
            given = given._replace(samples=samples, forwards=forwards, lower=prices.lower, upper=prices.upper)
            given, nothing = self._within_bounds(given), torch.zeros_like(self._added)  # that is in other units
            solved = self._solved(given, posed(given, self._settings), nothing)._replace(added=nothing)
            exact = bonds.exact(prices.leave(solved.nodes), solved.transitions)
        if exact is None:
            raise ConvergenceError(
                "No nodes were found that give every bond its forward price. Use more nodes or shorter steps, "
                "widen the rates' bounds, or use forward: curve."
            )
        order = exact[0][:, 0].argsort(stable=True)
        return Solved(exact[0][order], exact[1].only(order), solved.added, solved.chosen[order])

    def _joined_lightly(
        self, given: Given, again: Callable[[], Clouds], solved: Solved, distortion: float
    ) -> tuple[Solved, Tensor] | None:
        """`_joined`, and the forwards, on a graph that holds no samples: the backward pass draws them again.

        None if the samples are few, or the process does not repeat its draws.
        """
        if given.samples.numel() <= _MOST_KEPT or is_transformed():
            return None
        expected = fingerprint(given.samples)
        emptied = given._replace(samples=expected, forwards=given.forwards.detach())

        def join() -> tuple[Solved, Tensor]:
            release_freed_memory()
            with full_precision(expected.device):
                samples, _, forwards, _ = again()
                require_same_draw(fingerprint(samples), expected)
                drawn = self._within_bounds(emptied._replace(samples=samples, forwards=forwards))
                return _joined(drawn, posed(drawn, self._settings), solved, distortion), drawn.forwards

        try:
            return recomputed(join)
        except OtherSamplesError:
            return None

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


def _joined(given: Given, stage: Posed, solved: Solved, distortion: float) -> Solved:
    """The same stage, joined to the autograd graph of what it was made from."""
    if stage.body.compression is not None:
        distortion = nearest_node_distortion(stage.task.body.problem, stage.body.enter(solved.nodes))
    problem = replace(stage.plain.problem, weights=given.weights)
    nodes, arcs = differentiable_stage(problem, stage.body, given.lower, solved.nodes, solved.transitions, distortion)
    return solved._replace(nodes=nodes, transitions=arcs)
