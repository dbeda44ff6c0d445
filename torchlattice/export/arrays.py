"""The NumPy arrays that stand between a lattice and every export format.

On the way out, rows of transitions are checked and rid of rounding errors that other programs would refuse.
"""

import math
from dataclasses import dataclass

import numpy as np

from torchlattice.errors import InputError
from torchlattice.lattice.fields import require_finite_nodes, stochastic_rows
from torchlattice.lattice.lattice import Lattice

_ROUNDING = 1e-14  # a row this near to 1 is not divided again, which would change all its digits


@dataclass(frozen=True)
class Arrays:
    """What every format holds."""

    nodes: list[np.ndarray]
    transitions: list[np.ndarray]
    names: list[str] | None

    def incoming(self) -> list[np.ndarray]:
        """Per stage, the matrix that leads into it, as msppy and SDDP.jl count them."""
        return [np.ones((1, 1)), *self.transitions]


def from_incoming(nodes: list[np.ndarray], matrices: list[np.ndarray], names: list[str] | None) -> Arrays:
    """Make `Arrays` from matrices that lead into each stage. This is the inverse of `Arrays.incoming`."""
    if matrices[0].shape != (1, 1) or not math.isclose(matrices[0].item(), 1):
        raise InputError(
            f"the first transition matrix, of shape {matrices[0].shape}, is not [[1]]. A lattice starts from one "
            "node, today's values: put such a stage in front."
        )
    return Arrays(nodes, matrices[1:], names)


def to_arrays(lattice: Lattice) -> Arrays:
    require_finite_nodes(lattice.nodes, lattice.names)
    transitions = [
        _tidy(stochastic_rows(lattice.transitions[step], step).numpy(force=True)) for step in range(lattice.steps)
    ]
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
