"""The rules that end a run. A rule looks at the run's progress, and gives the status to end with, or None."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from torchlattice.decisions.training.convergence import ConvergenceTest
from torchlattice.decisions.training.gap import Gap

DEFAULT_ITERATIONS = 500
MAX_CUT_BYTES = 4_000_000_000
_STANDARD_ERRORS = 2  # that are added to a sampled gap, so that a lucky sample seldom ends a run


class RunProgress(NamedTuple):
    iterations: int
    seconds: float  # of this call
    cut_bytes: int
    bound: float
    gap: Gap | None = None  # if this iteration measured it


StoppingRule = Callable[[RunProgress], str | None]


def gap_closed(test: ConvergenceTest) -> StoppingRule:
    def rule(progress: RunProgress) -> str | None:
        if not (gap := progress.gap) or not gap.is_conclusive:
            return None
        return "converged" if gap.size + _STANDARD_ERRORS * gap.error <= test.allowed(progress.bound, gap) else None

    return rule


def iteration_limit(most: int) -> StoppingRule:
    return lambda progress: "iteration_limit" if progress.iterations >= most else None


def memory_limit(most_bytes: int) -> StoppingRule:
    return lambda progress: "iteration_limit" if progress.cut_bytes > most_bytes else None


def time_limit(seconds: float) -> StoppingRule:
    return lambda progress: "time_limit" if progress.seconds >= seconds else None


def stopping_rules(test: ConvergenceTest, iterations: int | None, seconds: float | None) -> list[StoppingRule]:
    """For the arguments of `optimize`, in their order of precedence."""
    rules = [gap_closed(test), memory_limit(MAX_CUT_BYTES)]
    if iterations or seconds is None:
        rules.append(iteration_limit(iterations or DEFAULT_ITERATIONS))
    return rules if seconds is None else [*rules, time_limit(seconds)]


def status_by(rules: Iterable[StoppingRule], progress: RunProgress) -> str | None:
    """That of the first rule that holds."""
    return next((status for rule in rules if (status := rule(progress))), None)
