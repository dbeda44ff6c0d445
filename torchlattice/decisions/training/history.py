"""The record of a run, with a row for each iteration, and its display while the run goes on."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from torchlattice.errors import InputError

_QUIET_SECONDS = 2  # a run that ends sooner shows nothing, unless it was asked to
_LINE_SECONDS = 10  # between lines that have no simulation to show


class Row(NamedTuple):
    """Values are in the user's sense. The last three are NaN in an iteration that simulated nothing."""

    iteration: int
    seconds: float
    bound: float
    simulated: float = math.nan  # the policy's value on the lattice
    error: float = math.nan  # its standard error
    gap: float = math.nan  # its distance from the bound, over the bound


@dataclass
class TrainingRun:
    """How a graph's cuts came about."""

    history: list[Row] = field(default_factory=list)
    status: str | None = None  # None while it goes on
    tolerance: float = 0.0
    seed: int = 0
    bound: float | None = None  # the user's, on which the first cuts may rest


def display(progress: Any) -> Callable[[Row], object]:
    """The function to call with each row. By default there is a table on a terminal or in a notebook."""
    if callable(progress):
        return progress
    if progress is not None and not isinstance(progress, bool | np.bool_):
        raise InputError(f"progress must be True, False or a function of a row of the history; got {progress!r:.60}.")
    watched = sys.stdout is not None and (sys.stdout.isatty() or "ipykernel" in sys.modules)
    return ProgressTable(0 if progress else _QUIET_SECONDS if progress is None and watched else math.inf)


class ProgressTable:
    """Prints the rows that have a simulation, and others now and then. Plain lines suit a log as well as a screen."""

    def __init__(self, quiet_seconds: float = 0, say: Callable[[str], object] | None = None) -> None:
        self._quiet_seconds = quiet_seconds
        self._say = say or (lambda line: print(line, flush=True))
        self._last: float | None = None

    def __call__(self, row: Row) -> None:
        if row.seconds < self._quiet_seconds:
            return
        if self._last is None:
            self._say(f"{'iteration':>9} {'seconds':>8} {'bound':>15} {'simulated':>15} {'error':>9} {'gap':>9}")
        elif math.isnan(row.gap) and row.seconds < self._last + _LINE_SECONDS:
            return
        self._last = row.seconds
        line = f"{row.iteration:9} {row.seconds:8.1f} {row.bound:15.8g}"
        if math.isfinite(row.simulated):
            line += f" {row.simulated:15.8g} {row.error:9.2g} {row.gap:9.3%}"
        elif math.isinf(row.simulated):
            line += f" {'not yet feasible':>25}"
        self._say(line)
