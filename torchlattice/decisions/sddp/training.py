"""The loop of passes, and when it stops.

It has converged when the bound has stopped moving, and the policy's simulated value is within the tolerance of it even
if the simulation was lucky. Each iteration draws from a random stream of its own, and no basis outlives a pass. So a
run that is resumed from a checkpoint goes on exactly as it would have done.
"""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from time import monotonic

import numpy as np

from torchlattice.decisions.sddp import policy_file
from torchlattice.decisions.sddp.extremes import survives_extremes
from torchlattice.decisions.sddp.first_cuts import add_first_cuts, lowered
from torchlattice.decisions.sddp.gap import Gap, exact_gap, sampled_gap
from torchlattice.decisions.sddp.history import Row
from torchlattice.decisions.sddp.model import Model
from torchlattice.decisions.sddp.passes import backward, forward, trial_states
from torchlattice.decisions.sddp.policy_file import Run
from torchlattice.errors import InputError
from torchlattice.tensors.inputs import random_source

PATHS = 32  # of a forward pass. A node's programs share one start from scratch; with more, cuts repeat each other
DEFAULT_ITERATIONS = 500
MAX_CUT_BYTES = 4_000_000_000
_STILL = 0.1  # of the tolerance: the most that a bound which has stopped moves over the recent iterations
_RECENT = 0.1  # of the iterations so far, and at least the next number
_LEAST_RECENT = 2
# Each simulation comes this many times as late as the last, so that their share of the time stays small: while the
# bound moves, when it is only for show; and once the bound is still.
_GLANCE_SPACING = 2.0
_TEST_SPACING = 1.2
_GLANCE_PATHS = 8  # enough to show the run's progress
_LOOK_PATHS = 64  # enough to see whether a full simulation could succeed
# A full one has this many paths over the root of the tolerance, 300 at 1%, since a small gap hides in rare paths.
_PATHS_FACTOR = 30
_MOST_PATHS = 4000
_STANDARD_ERRORS = 2
_ROUNDING = 1e-10  # of the turnover; a smaller gap is none, even if the value is zero
_CHECKPOINT_SECONDS = 1.0  # between checkpoints, at least
_CHECKPOINT_SHARE = 0.05  # of the time, at most
_STREAM = 2  # tells these random numbers from the others of the same seed


@dataclass(frozen=True)
class Settings:
    bound: float | None
    tolerance: float
    iterations: int | None
    seconds: float | None
    seed: int
    checkpoint: Path | None
    progress: Callable[[Row], object]


def train(model: Model, settings: Settings, began: float) -> Run:
    """Add cuts to the model until it converges or meets a limit. `began` is the clock at the user's call."""
    if settings.checkpoint and settings.checkpoint.exists():
        run = policy_file.restore(model, policy_file.read(settings.checkpoint))
        if run.status == "converged" and run.tolerance <= settings.tolerance:
            return run
    else:
        add_first_cuts(model, settings.bound)
        run = Run()
    return _Training(model, settings, run, began).to_the_end()


class _Training:
    def __init__(self, model: Model, settings: Settings, run: Run, began: float) -> None:
        self.model, self.settings, self.run, self.began = model, settings, run, began
        self.earlier_seconds = run.history[-1].seconds if run.history else 0.0
        self.next_checkpoint = began
        run.tolerance, run.seed = settings.tolerance, settings.seed

    def to_the_end(self) -> Run:
        run = self.run
        run.status = self._limit() if run.history else None
        try:
            while not run.status:
                self._iterate()
        except KeyboardInterrupt:
            if not run.history:
                raise
            run.status = "interrupted"
            warnings.warn(
                "optimize was interrupted. The policy has the cuts so far, and has not converged.", stacklevel=4
            )
        if run.status == "iteration_limit" and len(run.history) != self.settings.iterations:
            warnings.warn(
                f"optimize stopped after {len(run.history)} iterations, with a gap of {run.history[-1].gap:.2%}. "
                "It has not converged. Raise tolerance or iterations, or take fewer nodes or states.",
                stacklevel=4,
            )
        self._save()
        return run

    def _iterate(self) -> None:
        model, history = self.model, self.run.history
        iteration = len(history) + 1
        random = random_source(self.settings.seed, _STREAM, iteration)
        backward(model, trial_states(model, PATHS, random))
        bound = model.bound()
        row, status = Row(iteration, 0.0, model.sense * bound), self._limit(iteration)
        if self._is_still(bound) and _is_due(iteration, _TEST_SPACING):
            gap, converged = self._judge(bound, random)
            row = self._with_gap(row, gap)
            if converged:
                self._require_off_the_given_bound(random)
                status = "converged"
            else:
                backward(model, gap.worst)  # what is left may lie where random paths seldom go
                row = row._replace(bound=model.sense * model.bound())
        elif status or _is_due(iteration, _GLANCE_SPACING):
            row = self._with_gap(row, sampled_gap(model, _LOOK_PATHS if status else _GLANCE_PATHS, random))
        history.append(row._replace(seconds=self.earlier_seconds + monotonic() - self.began))
        if not status and monotonic() >= self.next_checkpoint:
            self._save()
        self.run.status = status
        self.settings.progress(history[-1])

    def _limit(self, iterations: int | None = None) -> str | None:
        settings = self.settings
        most = settings.iterations or (DEFAULT_ITERATIONS if settings.seconds is None else math.inf)
        too_large = sum(stage.cuts.bytes for stage in self.model.stages) > MAX_CUT_BYTES
        if (iterations or len(self.run.history)) >= most or too_large:
            return "iteration_limit"
        return "time_limit" if settings.seconds is not None and monotonic() - self.began >= settings.seconds else None

    def _judge(self, bound: float, random: np.random.Generator) -> tuple[Gap, bool]:
        """Small simulations come first, to save time. Only a full one, on other paths, can end the run."""
        gap = sampled_gap(self.model, _GLANCE_PATHS, random)
        if gap.size - gap.error > self._allowed(bound, gap):
            return gap, False
        if exact := exact_gap(self.model):
            return exact, exact.size <= self._allowed(bound, exact)
        if not survives_extremes(self.model):
            return gap._replace(size=math.inf), False
        gap = sampled_gap(self.model, _LOOK_PATHS, random)
        if gap.size > self._allowed(bound, gap):
            return gap, False
        gap = sampled_gap(self.model, self._full_paths, random)
        return gap, gap.size + _STANDARD_ERRORS * gap.error <= self._allowed(bound, gap)

    @property
    def _full_paths(self) -> int:
        return 2 * int(min(max(_PATHS_FACTOR / math.sqrt(self.settings.tolerance), _LOOK_PATHS), _MOST_PATHS) / 2)

    def _allowed(self, bound: float, gap: Gap) -> float:
        return max(self.settings.tolerance * abs(bound), _ROUNDING * max(gap.turnover, self.model.money))

    def _is_still(self, bound: float) -> bool:
        history = self.run.history
        recent = max(_LEAST_RECENT, int(_RECENT * len(history)))
        if len(history) < recent or math.isinf(bound):
            return False
        size = max(self.model.solve_root().turnover[0], self.model.money, abs(bound))
        move = bound - self.model.sense * history[-recent].bound
        return move <= max(_STILL * self.settings.tolerance * abs(bound), _ROUNDING * size)

    def _with_gap(self, row: Row, gap: Gap) -> Row:
        if math.isinf(gap.size):
            return row._replace(simulated=self.model.sense * math.inf, gap=math.inf)
        size = 0.0 if gap.size <= self._allowed(0.0, gap) else float(gap.size)
        relative = size / abs(row.bound) if row.bound else math.inf if size else 0.0
        return row._replace(simulated=row.bound + self.model.sense * size, error=float(gap.error), gap=relative)

    def _require_off_the_given_bound(self, random: np.random.Generator) -> None:
        if self.settings.bound is None:
            return
        halfway = (lowered(self.model, self.settings.bound) + self.model.sense * self.settings.bound) / 2
        for stage, nodes, solved, _ in forward(self.model, _GLANCE_PATHS, random):
            if (beaten := (solved.future < halfway) & (solved.used == 0).any(1)).any():
                raise InputError(
                    f"Stage {stage.t}, node {nodes[beaten][0]} has a future that beats bound={self.settings.bound:g} "
                    "by far. Either the problem is unbounded, or the bound is wrong: it is a floor when minimising, "
                    "and a ceiling when maximising."
                )

    def _save(self) -> None:
        if self.settings.checkpoint:
            start = monotonic()
            policy_file.write(self.model, self.run, self.settings.checkpoint)
            self.next_checkpoint = monotonic() + max(_CHECKPOINT_SECONDS, (monotonic() - start) / _CHECKPOINT_SHARE)


def _is_due(iteration: int, spacing: float) -> bool:
    due = 1
    while due < iteration:
        due = max(due + 1, int(due * spacing))
    return due == iteration
