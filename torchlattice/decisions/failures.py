"""The errors of a stage's program that has no optimum: which one it is, what it says, and how it writes the program."""

import os
import re
from collections.abc import Callable
from functools import partial

import numpy as np

from torchlattice.decisions.cost_to_go import Place
from torchlattice.decisions.graph import GraphStage
from torchlattice.decisions.modelling.compiling import CompiledStage, column_names
from torchlattice.decisions.solvers.explicit import ExplicitProgram
from torchlattice.decisions.solvers.interface import FAILED, UNBOUNDED, ProgramBatch, Solutions
from torchlattice.errors import ConvergenceError, InfeasibleError, InputError, LatticeError

_UNBOUNDED_ALONE = "Its own objective improves without end. Give its variables and states the bounds that they lack."
_UNBOUNDED_BY_CUTS = (
    "The cuts so far promise more without end, and no first bound could be derived. Give the states a lower and an "
    "upper, or pass bound=, a value that no node's future can beat."
)


class ProgramError(LatticeError):
    """The error of a stage's linear program that has no optimum, with a way to look at that program.

    Catch it as `InfeasibleError` if the program is infeasible, `InputError` if it is unbounded, and `ConvergenceError`
    if the solver gave up, or as `LatticeError` for all three.
    """

    def __init__(self, message: str, write: Callable[[str | os.PathLike[str]], None] | None = None) -> None:
        super().__init__(message + " To see the program, catch this error and call its write_lp(path)." * bool(write))
        self._write = write

    def write_lp(self, path: str | os.PathLike[str]) -> None:
        """Write the linear program that failed, with its cuts, to a file that you or another solver can read.

        The program is in your own units. It always minimises, so an objective that you maximise has its sign changed.

        Args:
            path: The file to write. Its name must end in `.lp` or `.mps`, which chooses the format.

        Raises:
            InputError: If the name has another ending, or the error was pickled, which loses its program.
        """
        if self._write is None:
            raise InputError("This error has lost its program in pickling. Catch it in the process that raises it.")
        self._write(path)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return type(self), (str(self),)


class InfeasibleStageError(ProgramError, InfeasibleError):
    pass


class UnboundedStageError(ProgramError, InputError):
    pass


class UnsolvedStageError(ProgramError, ConvergenceError):
    pass


def stage_error(
    stage: GraphStage, batch: ProgramBatch, solutions: Solutions, i: int, where: str = "", remedy: str = ""
) -> ProgramError:
    """The error for program `i`, which has no optimum. `where` stands in for its node, as a path does."""
    node, program = int(batch.node[i]), batch.take(np.array([i]))
    place = f"Stage {stage.t}, {where or f'node {node}'}"
    is_given = np.array_equal(batch.low[i], batch.high[i])
    start = _described(stage.compiled, batch.low[i]) if is_given else "from any state that it can start in"
    # The file shows the stage as the user wrote it, whatever was asked of it here.
    plain = stage.batch(
        program.node, program.low, high=program.high, random_data=program.random_data, source=program.source
    )
    write = partial(ExplicitProgram.of(stage.compiled.program, plain, 0).write, _names_in_file(stage.compiled))
    if solutions.status[i] == FAILED:
        return UnsolvedStageError(
            f"{place} could not be solved {start}: the solver met numerical trouble. Look for coefficients that differ "
            "by a factor of 1e9 or more, such as a huge penalty or bound, and bring them closer.",
            write,
        )
    if solutions.status[i] == UNBOUNDED:
        alone = stage.solver.solve(program._replace(cuts=program.cuts.emptied())).status[0] == UNBOUNDED
        cause = _UNBOUNDED_ALONE if alone else _UNBOUNDED_BY_CUTS
        return UnboundedStageError(f"{place} is unbounded {start}. {cause}", write)
    t, there = origin_of_infeasibility(stage, node, solutions, i)
    cause = "no decision meets its constraints"
    if t != stage.t:
        cause = f"whatever it decides, stage {t} may reach node {there} and be unable to meet its constraints"
    remedy = remedy or "Loosen them, or let them be broken at a penalty."
    return InfeasibleStageError(f"{place} is infeasible {start}: {cause}. {remedy}", write)


def origin_of_infeasibility(stage: GraphStage, node: int, solutions: Solutions, i: int) -> Place:
    """Where the constraints lie that make program `i` infeasible: at this node, or behind a feasibility cut."""
    duals, cuts = solutions.feasibility_duals[i], stage.cost_to_go.feasibility_cuts
    if stage.successor is None or not duals.any():
        return stage.t, node
    cut = solutions.feasibility_cuts[i, duals.argmax()]
    child = int(cuts.tightest_children(np.array([node]), np.array([cut])).argmax())
    return cuts.origins.get((cut, child), (stage.successor.t, child))


def _names_in_file(stage: CompiledStage) -> list[str]:
    """A name for each column of the program, of characters that LP files allow."""
    names = [f"x{column}" for column in range(len(stage.program.lower))]
    readout = stage.readout
    for row, name in enumerate(column_names(stage.shown)):
        if readout.indptr[row + 1] > readout.indptr[row]:
            names[readout.indices[readout.indptr[row]]] = name
    states = column_names(stage.states)
    names[: 2 * len(states) + 1] = [*(f"{name}.{side}" for side in ("before", "after") for name in states), "future"]
    # A number in front keeps them apart, and keeps them from reading as the format's own words.
    return [f"v{column}_{re.sub(r'[^A-Za-z0-9.]', '_', name).rstrip('_')}" for column, name in enumerate(names)]


def _described(stage: CompiledStage, state: np.ndarray) -> str:
    text = ", ".join(f"{name} = {level:.6g}" for name, level in zip(column_names(stage.states), state, strict=True))
    return f"from the state {text:.200}" if text else "whatever came before"
