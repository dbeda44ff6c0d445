"""The NumPy arrays that stand between a lattice and every export format.

On the way out, rows of transitions are checked and rid of rounding errors that other programs would refuse.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchlattice.errors import InputError
from torchlattice.lattice.fields import NEGATIVE_TOLERANCE, ROW_TOLERANCE, require_finite_nodes, stochastic_rows
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import matrix_of
from torchlattice.lattice.transitions import arcs_of

_ROUNDING = 1e-14  # a row this near to 1 is not divided again, which would change all its digits


@dataclass(frozen=True)
class Arrays:
    """What every format holds. The last three fields are set only by an import."""

    nodes: list[np.ndarray]
    transitions: list[np.ndarray]
    names: list[str] | None
    start: np.ndarray | None = None  # the probabilities of the first nodes, if there are several
    filled: np.ndarray | None = None  # (stages, variables): the share of nodes whose value was filled in
    shift: int = 0  # 1 if a root was put before the file's stage 0

    def incoming(self) -> list[np.ndarray]:
        """Per stage, the matrix that leads into it, as msppy and SDDP.jl count them."""
        return [np.ones((1, 1)), *self.transitions]


def from_incoming(nodes: list[np.ndarray], matrices: list[np.ndarray], names: list[str] | None) -> Arrays:
    """Make `Arrays` from matrices that lead into each stage. This is the inverse of `Arrays.incoming`."""
    first = matrices[0]
    if first.ndim != 2 or len(first) != 1 or not are_probabilities(first[0]):
        raise InputError(
            f"the first transition matrix, of shape {first.shape}, is not one row of probabilities. It leads into "
            "stage 0: put [[1]] in front for a single first node, or a row with the probability of each."
        )
    return Arrays(nodes, matrices[1:], names, start=first[0].clip(min=0) if first.size > 1 else None)


def are_probabilities(row: np.ndarray) -> bool:
    """Tell whether `stochastic_rows` would accept the row."""
    return bool(abs(row.sum() - 1) <= ROW_TOLERANCE and row.min() >= -NEGATIVE_TOLERANCE)


def to_arrays(lattice: Lattice) -> Arrays:
    require_finite_nodes(lattice.nodes, lattice.names)
    steps = (stochastic_rows(arcs, step) for step, arcs in enumerate(arcs_of(lattice.transitions)))
    transitions = [_tidy(matrix_of(arcs).numpy(force=True)) for arcs in steps]
    return Arrays([nodes.numpy(force=True) for nodes in lattice.nodes], transitions, lattice.names)


def _tidy(matrix: np.ndarray) -> np.ndarray:
    """Make rows sum to 1 within rounding and never above it, since 1.0000000000000002 gets refused."""
    sums = matrix.sum(1, keepdims=True)
    matrix = np.abs(matrix / np.where(abs(sums - 1) > _ROUNDING, sums, 1))  # abs clears the sign of -0.0
    for row in matrix:
        arcs = row[row > 0]
        while (excess := max(row.cumsum()[-1], row.sum(), arcs.sum(), math.fsum(arcs)) - 1) > 0:
            row[row.argmax()] -= excess
            arcs = row[row > 0]
    return matrix
