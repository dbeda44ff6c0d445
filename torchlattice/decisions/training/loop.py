"""The iterations of a run: a forward pass, a backward pass, a measure of the gap, and the stopping rules.

Each iteration draws from a random stream of its own, and no solution depends on an earlier batch. So a run that is
resumed from a checkpoint goes on exactly as it would have done.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic

import numpy as np

from torchlattice.decisions.graph import PolicyGraph
from torchlattice.decisions.training.convergence import FEW_PATHS, ConvergenceTest
from torchlattice.decisions.training.first_cuts import first_cuts, given_floor
from torchlattice.decisions.training.gap import Gap
from torchlattice.decisions.training.history import Row, TrainingRun
from torchlattice.decisions.training.passes import add_cuts, backward, forward, lower_bound, trial_states
from torchlattice.decisions.training.sampling import random_paths
from torchlattice.decisions.training.stopping import RunProgress, status_by, stopping_rules
from torchlattice.errors import InputError
from torchlattice.tensors.inputs import random_source

PATHS = 32  # of a forward pass. A node's programs share one start from scratch; with more, cuts repeat each other
_STREAM = 2  # tells these random numbers from the others of the same seed


@dataclass(frozen=True)
class TrainingSettings:
    bound: float | None
    tolerance: float
    iterations: int | None
    seconds: float | None
    seed: int
    began: float  # the clock at the user's call


class Training:
    """Adds cuts to a graph, and rows to the run that has made its cuts so far."""

    def __init__(self, graph: PolicyGraph, run: TrainingRun, settings: TrainingSettings) -> None:
        self._graph, self._run, self._settings = graph, run, settings
        self._test = ConvergenceTest(graph, settings.tolerance)
        self._rules = stopping_rules(self._test, settings.iterations, settings.seconds)
        self._earlier_seconds = run.history[-1].seconds if run.history else 0.0

    def to_the_end(self, after_iteration: Callable[[], object]) -> None:
        """Until a rule holds or Ctrl-C is pressed."""
        graph, run, settings = self._graph, self._run, self._settings
        run.tolerance, run.seed = settings.tolerance, settings.seed
        if run.history:
            run.status = status_by(self._rules, self._progress(len(run.history), graph.sense * run.history[-1].bound))
        else:
            add_cuts(first_cuts(graph, settings.bound))
        if run.bound is None:
            run.bound = settings.bound
        try:
            while not run.status:
                self._iterate()
                after_iteration()
        except KeyboardInterrupt:
            if not run.history:
                raise
            run.status = "interrupted"
            warnings.warn(
                "optimize was interrupted. The policy has the cuts so far, and has not converged.", stacklevel=3
            )
        if run.status == "iteration_limit" and len(run.history) != settings.iterations:
            warnings.warn(
                f"optimize stopped after {len(run.history)} iterations, with a gap of {run.history[-1].gap:.2%}. "
                "It has not converged. Raise tolerance or iterations, or take fewer nodes or states.",
                stacklevel=3,
            )

    def _iterate(self) -> None:
        graph, history = self._graph, self._run.history
        iteration = len(history) + 1
        random = random_source(self._settings.seed, _STREAM, iteration)
        add_cuts(backward(trial_states(forward(graph, random_paths(graph, PATHS, random)), random)))
        progress = self._progress(iteration, lower_bound(graph))
        gap = self._test.measure(history, progress.bound, random, is_last=bool(status_by(self._rules, progress)))
        status = status_by(self._rules, progress._replace(gap=gap))

        row = Row(iteration, 0.0, graph.sense * progress.bound)
        row = self._with_gap(row, gap) if gap else row
        if status == "converged":
            self._require_off_the_given_bound(random)
        elif gap and gap.worst:  # what is left may lie where random paths seldom go
            add_cuts(backward(gap.worst))  # the row's gap stays that of the policy which was simulated
            row = row._replace(bound=graph.sense * lower_bound(graph))
        history.append(row._replace(seconds=self._earlier_seconds + monotonic() - self._settings.began))
        self._run.status = status

    def _progress(self, iterations: int, bound: float) -> RunProgress:
        cut_bytes = sum(stage.cost_to_go.optimality_cuts.nbytes for stage in self._graph.stages)
        return RunProgress(iterations, monotonic() - self._settings.began, cut_bytes, bound)

    def _with_gap(self, row: Row, gap: Gap) -> Row:
        if math.isinf(gap.size):
            return row._replace(simulated=self._graph.sense * math.inf, gap=math.inf)
        size = 0.0 if gap.size <= self._test.allowed(0.0, gap) else float(gap.size)
        relative = size / abs(row.bound) if row.bound else math.inf if size else 0.0
        return row._replace(simulated=row.bound + self._graph.sense * size, error=float(gap.error), gap=relative)

    def _require_off_the_given_bound(self, random: np.random.Generator) -> None:
        """The user's bound stands in each stage's cut 0, on which a converged policy must no longer lean."""
        graph, bound = self._graph, self._run.bound
        if bound is None:
            return
        for stage, nodes, solutions, _ in forward(graph, random_paths(graph, FEW_PATHS, random)):
            weights, planes = stage.cost_to_go.optimality_cuts.behind(nodes, np.zeros_like(nodes))
            has_floor = ((weights > 0) & (planes[..., 0] == given_floor(graph, bound))).any(1)
            if (beaten := has_floor & (solutions.optimality_cuts == 0).any(1)).any():
                raise InputError(
                    f"Stage {stage.t}, node {nodes[beaten][0]} has a future that beats bound={bound:g} by far. Either "
                    "the problem is unbounded, or the bound is wrong: it is a floor when minimising, and a ceiling "
                    "when maximising. A checkpoint's cuts rest on its own bound, so take a new file for a new one."
                )
