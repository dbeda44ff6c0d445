"""The stage solvers by name, and which of them a stage gets."""

from collections.abc import Callable
from typing import Any

from torchlattice.decisions.solvers.dense import DenseSimplexSolver
from torchlattice.decisions.solvers.highs import HighsSolver
from torchlattice.decisions.solvers.interface import StageSolver, vertex_slots
from torchlattice.decisions.solvers.scaling import ScaledProgram
from torchlattice.errors import InputError

SOLVERS: dict[str, Callable[[ScaledProgram], StageSolver]] = {"simplex": DenseSimplexSolver, "highs": HighsSolver}
_DENSE_ROWS = 200  # a pivot on a dense inverse costs the square of the rows, and from here HiGHS's sparse factors win


def solver_name(name: Any) -> str | None:
    if name is not None and not (isinstance(name, str) and name in SOLVERS):
        raise InputError(f"solver must be None or one of {list(SOLVERS)}; got {name!r:.60}.")
    return name


def solver_for(program: ScaledProgram, name: str | None) -> StageSolver:
    """The one that is named, or else the one that suits the program."""
    is_small = len(program.row_units) + vertex_slots(program.states) < _DENSE_ROWS
    return SOLVERS[name or ("simplex" if is_small else "highs")](program)
