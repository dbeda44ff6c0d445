"""Solvers for the stage problem. `quantize` and `construction/` reach them through this module alone.

base           the interface, `Solver`
exact          the case that needs no solver: no more distinct samples than nodes
lagrangian/    the default solver, `AugmentedLagrangian`
paper/         the paper's Algorithms 1.1, 1.2 and 2
"""

from typing import Any

from torchlattice.errors import InputError
from torchlattice.quantization.solvers.base import Aims, Draft, Solver, checked_nodes, checked_solve
from torchlattice.quantization.solvers.exact import exact_solution
from torchlattice.quantization.solvers.lagrangian.solver import AugmentedLagrangian

__all__ = ["Aims", "Draft", "Solver", "checked_nodes", "checked_solve", "checked_solver", "exact_solution"]


def checked_solver(solver: Any) -> Solver:
    """The user's choice of solver, or the default for None."""
    if solver is None:
        return AugmentedLagrangian()
    if not isinstance(solver, Solver):
        raise InputError(
            "solver must be AugmentedLagrangian(), Alternating(), ParametricDescent(), SQP() or an instance of your "
            f"own subclass of Solver; got {solver!r}."
        )
    return solver
