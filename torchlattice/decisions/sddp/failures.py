"""The errors of a stage's program that has no optimum. Each can write that program to a file."""

import os
import re
from collections.abc import Callable

import numpy as np

from torchlattice.decisions.sddp.modelling.compiling import CompiledStage, column_names
from torchlattice.errors import ConvergenceError, InfeasibleError, InputError, LatticeError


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


def program_names(stage: CompiledStage) -> list[str]:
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


def described(stage: CompiledStage, state: np.ndarray) -> str:
    text = ", ".join(f"{name} = {level:.6g}" for name, level in zip(column_names(stage.states), state, strict=True))
    return f"from the state {text:.200}" if text else "whatever came before"
