"""When the gap is measured, and how thoroughly. Simulating the policy costs more than an iteration does.

While the bound moves, a few paths show the run's progress now and then. Once it is still, ever larger simulations try
to show that the gap is closed, and each gives up as soon as that is out of reach.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchlattice.decisions.graph import PolicyGraph
from torchlattice.decisions.solvers.interface import OPTIMAL
from torchlattice.decisions.training.gap import Gap, exact_gap, sampled_gap
from torchlattice.decisions.training.history import Row
from torchlattice.decisions.training.passes import TrialStates, forward, solve_root
from torchlattice.decisions.training.sampling import ExtremePaths, random_paths

FEW_PATHS = 8  # enough to show the run's progress
_SOME_PATHS = 64  # enough to see whether a full simulation could succeed
# A full one has this many paths over the root of the tolerance, 300 at 1%, since a small gap hides in rare paths.
_PATHS_FACTOR = 30
_MOST_PATHS = 4000
_STILL = 0.1  # of the tolerance: the most that a bound which has stopped moves over the recent iterations
_RECENT = 0.1  # of the iterations so far, and at least the next number
_LEAST_RECENT = 2
# Each simulation comes this many times as late as the last, so that their share of the time stays small: while the
# bound moves, and once it is still.
_SHOW_SPACING = 2.0
_TEST_SPACING = 1.2
_ROUNDING = 1e-10  # of the gross cost; a smaller gap is none, even if the value is zero


@dataclass(frozen=True)
class ConvergenceTest:
    graph: PolicyGraph
    tolerance: float

    def measure(self, history: list[Row], bound: float, random: np.random.Generator, is_last: bool) -> Gap | None:
        """The gap after the iteration that follows `history`, if one is due. Only a test gives states to cut at."""
        if self._is_still(history, bound) and _is_due(len(history) + 1, _TEST_SPACING):
            return self._test(bound, random)
        if is_last or _is_due(len(history) + 1, _SHOW_SPACING):
            return self._sampled(_SOME_PATHS if is_last else FEW_PATHS, random)._replace(worst=[])
        return None

    def allowed(self, bound: float, gap: Gap) -> float:
        """The largest gap that counts as closed."""
        return max(self.tolerance * abs(bound), _ROUNDING * max(gap.gross_cost, self.graph.objective_scale))

    def _test(self, bound: float, random: np.random.Generator) -> Gap:
        """Each simulation has paths of its own, so that luck in a small one cannot end the run."""
        gap = self._sampled(FEW_PATHS, random)
        if gap.size - gap.error > self.allowed(bound, gap):
            return gap
        if exact := exact_gap(self.graph):
            return exact
        if trials := self._infeasible_extremes():
            return gap._replace(size=math.inf, worst=gap.worst + trials)
        gap = self._sampled(_SOME_PATHS, random)
        if gap.size > self.allowed(bound, gap):
            return gap
        paths = 2 * int(min(max(_PATHS_FACTOR / math.sqrt(self.tolerance), _SOME_PATHS), _MOST_PATHS) / 2)
        return self._sampled(paths, random)._replace(is_conclusive=True)

    def _sampled(self, paths: int, random: np.random.Generator) -> Gap:
        return sampled_gap(self.graph, random_paths(self.graph, paths, random))

    def _infeasible_extremes(self) -> TrialStates:
        """The states of the extreme paths, if the policy is infeasible on any of them."""
        if not any(stage.compiled.program.has_random_constraints for stage in self.graph.stages):
            return []
        visits = list(forward(self.graph, ExtremePaths(self.graph), to_the_end=True))
        is_feasible = all((visit.solutions.status == OPTIMAL).all() for visit in visits)
        return [] if is_feasible else [(visit.stage, visit.states) for visit in visits]

    def _is_still(self, history: list[Row], bound: float) -> bool:
        recent = max(_LEAST_RECENT, int(_RECENT * len(history)))
        if len(history) < recent or math.isinf(bound):
            return False
        size = max(solve_root(self.graph).gross_cost[0], self.graph.objective_scale, abs(bound))
        move = bound - self.graph.sense * history[-recent].bound
        return move <= max(_STILL * self.tolerance * abs(bound), _ROUNDING * size)


def _is_due(iteration: int, spacing: float) -> bool:
    due = 1
    while due < iteration:
        due = max(due + 1, int(due * spacing))
    return due == iteration
