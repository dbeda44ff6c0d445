"""One stage of a lattice: exact forwards, the model's covariance, and no node that is too rare.

Quantizing changes a cloud's variance, and the change compounds over the stages. So each cloud is stretched about its
forward until the nodes come out with the variance that the unstretched samples have. Gauss-Newton closes what is left.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchlattice.construction import targets
from torchlattice.construction.stretch import Stretch
from torchlattice.stage.frame import identity
from torchlattice.stage.plan import Plan
from torchlattice.stage.problem import Problem
from torchlattice.stage.restore import Restoration
from torchlattice.stage.smoothed import finishing
from torchlattice.stage.smoothed.assigning import soft_plan
from torchlattice.stage.smoothed.search import Round
from torchlattice.stage.smoothed.starting import Setting
from torchlattice.stage.solvers.base import Solver
from torchlattice.stage.solvers.lagrangian import AugmentedLagrangian

_COLD = (Round(0.8, 0.5, 15, 1e-3, 250), Round(0.5, 0.1, 10, 1e-3, 250))
_WARM = (Round(0.4, 0.03, 12, 4e-4, 250), Round(0.2, 0.01, 10, 4e-4, 250))
_LAST = Round(0.12, 0.005, 8, 4e-4)
_REPEATS = 4  # of the last round, at most
_CLOSE = 0.05  # a gap in variance that is left to Gauss-Newton
_FAR = 0.02  # a gap in variance that is worth a second try
_NEGLIGIBLE = 1e-4


class Stage(NamedTuple):
    nodes: Tensor
    transitions: Tensor
    added: Tensor  # (d, d): the covariance that stretching added, from which the next stage starts
    plan: Callable[[], Plan]  # made only if a hidden state needs it


@dataclass(frozen=True)
class Matching:
    problem: Problem
    target: Tensor | None  # the covariance to hold, if any
    least: float  # node probability

    def solve(
        self, solver: Solver, count: int, guess: Tensor | None, added: Tensor, random: np.random.Generator
    ) -> Stage:
        setting = Setting(self.problem)
        exact = setting.exact(count)
        if exact is not None and float((self.problem.weights @ exact.transitions).min()) >= self.least:
            return Stage(exact.nodes, exact.transitions, torch.zeros_like(added), lambda: exact._plan)
        if not isinstance(solver, AugmentedLagrangian):
            return self._repeat(setting, solver, count, added, random)
        stage = self._search(setting, solver, count, guess, added, random)
        if count > 2 * setting.frame.rank and self._gap(stage) > _FAR:  # a bad basin: start afresh
            stage = min(stage, self._search(setting, solver, count, None, 0 * added, random), key=self._gap)
        return stage

    def _spans(self, setting: Setting, count: int) -> bool:
        """Whether to stretch. It would never end in a direction that the nodes cannot span."""
        return self.target is not None and 0 < setting.frame.rank < count

    def _gap(self, stage: Stage) -> float:
        """How far the covariance is from its target, in the problem's metric."""
        if self.target is None:
            return 0.0
        root, kept = self.problem.root, targets.covariance(stage.nodes, self.problem.weights @ stage.transitions)
        return float((root.T @ (kept - self.target) @ root).abs().max())

    def _search(
        self,
        setting: Setting,
        solver: AugmentedLagrangian,
        count: int,
        guess: Tensor | None,
        added: Tensor,
        random: np.random.Generator,
    ) -> Stage:
        """The default solver, with the stretch updated between its rounds, which makes it nearly free."""
        problem = self.problem
        search = setting.search(count, guess, random, solver._kernel(problem.samples.device))
        stretch = Stretch(search.frame, search.samples, problem.weights, added) if self._spans(setting, count) else None
        early = _WARM if guess is not None else _COLD + _WARM
        for number, settings in enumerate((*early, *[_LAST] * _REPEATS)):
            if stretch is not None:
                search.samples = stretch.samples()
            search.run(settings)
            gap = 0.0 if stretch is None else stretch.update(search.nodes, search.found.transitions)
            idle = search.mass < max(0.3 * self.least, 1e-9)
            if number >= len(early) and gap < _CLOSE and float(search.mass.min()) >= self.least:
                break
            if number < len(early) and bool(idle.any()):
                search.relocate(idle, random, 10 * self.least)
            if self.least:
                search.favour_rare(1.5 * self.least)

        nodes, transitions, stay = finishing.tidy(search, _NEGLIGIBLE)
        found = self._settled(nodes, transitions)
        if found is None:
            nodes, transitions = finishing.rescue(problem, search, _LAST, _NEGLIGIBLE)
            stay = torch.arange(len(nodes), device=nodes.device)
            found = self._settled(nodes, transitions) or finishing.in_use(nodes, transitions)
        nodes, transitions, kept = found
        seen = search.nodes[stay[kept]] - (search.forwards + search.shifts)[:, None]
        return Stage(
            nodes,
            transitions,
            added if stretch is None else stretch.added,
            lambda: soft_plan(search.samples, seen, _LAST.temperature, 2, search.tolls[stay[kept]]),
        )

    def _repeat(
        self, setting: Setting, solver: Solver, count: int, added: Tensor, random: np.random.Generator
    ) -> Stage:
        """Any other solver is a black box: stretch, solve, and do it once more if the variance is far off."""
        problem, frame = self.problem, setting.frame
        if not self._spans(setting, count):
            solution = solver._solve(problem, count, None, random)
        else:
            stretch = Stretch(frame, setting.points - setting.forwards[:, None], problem.weights, added)
            for _ in range(2):
                stretched = replace(problem, samples=problem.forwards[:, None] + stretch.samples() @ frame.back)
                solution = solver._solve(stretched, count, None, random)
                if stretch.update(frame.enter(solution.nodes), solution.transitions) < 4 * _CLOSE:
                    break
            added = stretch.added
        nodes, transitions, stay = finishing.in_use(solution.nodes, solution.transitions)
        nodes, transitions, kept = self._settled(nodes, transitions) or finishing.in_use(nodes, transitions)
        return Stage(nodes, transitions, added, lambda: Plan.from_dense(solution.assignments[..., stay[kept]]))

    def _settled(self, nodes: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """A feasible point close by, and the numbers of the nodes that stay. A node that remains too rare is merged."""
        best, kept = None, torch.arange(len(nodes), device=nodes.device)
        for _ in range(4):
            if (found := self._restored(nodes, transitions)) is None:
                break
            nodes, transitions, used = finishing.in_use(*found)
            best = nodes, transitions, kept = nodes, transitions, kept[used]
            rare = self.problem.weights @ transitions < self.least
            if not bool(rare.any()) or bool(rare.all()):
                break
            points = nodes @ self.problem.root
            heirs = torch.cdist(points, points[~rare]).argmin(1)
            nodes, kept = nodes[~rare], kept[~rare]
            transitions = transitions.new_zeros(len(transitions), len(nodes)).index_add(1, heirs, transitions)
        return best

    def _restored(self, nodes: Tensor, transitions: Tensor) -> tuple[Tensor, Tensor] | None:
        if self.target is not None or self.least > 0:
            restoration = Restoration(self.problem, nodes, transitions, mobility=0.3)
            mass = self.problem.weights @ transitions
            goal = targets.Targets(restoration.frame, restoration.nodes, mass, self.target, self.least)
            restoration.approach(goal, tolerance=2e-5, steps=15)
            if (found := restoration.finish(_NEGLIGIBLE / 4)) is not None:
                return found
        return Restoration(self.problem, nodes, transitions, mobility=1.0).finish(_NEGLIGIBLE / 4)


def carried_over(problem: Problem, weights: Tensor, target: Tensor, scale: Tensor) -> Tensor | None:
    """The forwards, spread out to the next stage's covariance: a good start, unless some direction is mostly new."""
    forwards, spread = problem.forwards, scale.diagonal().sqrt()
    ridge = 0.01 * identity(len(spread), spread)
    between, total = (matrix / spread / spread[:, None] for matrix in (targets.covariance(forwards, weights), target))
    mapping = targets.transport(between + ridge, total + ridge)
    if not float(torch.linalg.eigvalsh(mapping)[-1]) < 2:
        return None
    offsets = forwards - weights @ forwards
    moves = offsets / spread @ mapping * spread - offsets
    # A node can never come back inside its parent, so one with a narrow cloud, such as a low price, moves less.
    widths = problem.samples[:, :64].std(1, correction=0)
    return forwards + moves * (widths / (weights @ widths)).nan_to_num(1.0).clamp_max(1)
