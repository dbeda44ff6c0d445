"""The NumPy arrays that stand between a lattice and every export format.

On the way out, rows of transitions are checked and rid of rounding errors that other programs would refuse.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from torchlattice.errors import InputError
from torchlattice.lattice.fields import NEGATIVE_TOLERANCE, ROW_TOLERANCE, require_finite_nodes, stochastic_rows
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.sparse import hidden_entries, matrix_of
from torchlattice.lattice.transitions import arcs_of

MOST_WRITTEN = 200_000_000  # entries of matrices that are made from sparse steps: about 1 GB of text
_ROUNDING = 1e-14  # a row this near to 1 is not divided again, which would change all its digits


@dataclass(frozen=True)
class ImportedArrays:
    """What an import reads. A large step after the first may be listed as `Arcs`."""

    nodes: list[np.ndarray]
    transitions: list[Any]
    names: list[str] | None
    start: np.ndarray | None = None  # the probabilities of the first nodes, if there are several
    filled: np.ndarray | None = None  # (stages, variables): the share of nodes whose value was filled in
    shift: int = 0  # 1 if a root was put before the file's stage 0


def from_incoming(nodes: list[np.ndarray], matrices: list[np.ndarray], names: list[str] | None) -> ImportedArrays:
    """Make `ImportedArrays` from matrices that lead into each stage. This is the inverse of `incoming`."""
    first = matrices[0]
    if first.ndim != 2 or len(first) != 1 or not are_probabilities(first[0]):
        raise InputError(
            f"the first transition matrix, of shape {first.shape}, is not one row of probabilities. It leads into "
            "stage 0: put [[1]] in front for a single first node, or a row with the probability of each."
        )
    return ImportedArrays(nodes, matrices[1:], names, start=first[0].clip(min=0) if first.size > 1 else None)


def are_probabilities(row: np.ndarray) -> bool:
    """Tell whether `stochastic_rows` would accept the row."""
    return bool(abs(row.sum() - 1) <= ROW_TOLERANCE and row.min() >= -NEGATIVE_TOLERANCE)


def node_arrays(lattice: Lattice) -> list[np.ndarray]:
    require_finite_nodes(lattice.nodes, lattice.names)
    return [nodes.numpy(force=True) for nodes in lattice.nodes]


def sparse_steps(lattice: Lattice) -> list[csr_array]:
    """Each step with only the arcs that have a chance, in the order of their successors."""
    steps = []
    for step, given in enumerate(arcs_of(lattice.transitions)):
        arcs = stochastic_rows(given, step)
        chances = _tidy(arcs.chances.numpy(force=True))
        present = chances > 0
        targets = present.nonzero()[1] if arcs.targets is None else arcs.targets.numpy(force=True)[present]
        steps.append(csr_array((chances[present], targets, np.append(0, present.sum(1).cumsum())), arcs.shape))
    return steps


def incoming(lattice: Lattice, format: str) -> Iterator[np.ndarray]:
    """Per stage, the whole matrix that leads into it, as msppy and SDDP.jl count them. They are made one at a time."""
    steps = arcs_of(lattice.transitions)
    if (entries := hidden_entries(steps)) > MOST_WRITTEN:
        raise InputError(
            f"The {format} format holds every transition matrix whole, and this lattice's have {entries:,} entries, "
            f"past the limit of {MOST_WRITTEN:,}. Export mspformat or csv, which list only the arcs."
        )
    yield np.ones((1, 1))
    for step, arcs in enumerate(steps):
        yield _tidy(matrix_of(stochastic_rows(arcs, step)).numpy(force=True))


def _tidy(matrix: np.ndarray) -> np.ndarray:
    """Make rows sum to 1 within rounding and never above it, since 1.0000000000000002 gets refused."""
    sums = matrix.sum(1, keepdims=True)
    matrix = np.abs(matrix / np.where(abs(sums - 1) > _ROUNDING, sums, 1))  # abs clears the sign of -0.0
    for row in matrix:
        arcs = row[row > 0]
        while (excess := max(row.cumsum()[-1], row.sum(), arcs.sum(), math.fsum(arcs.tolist())) - 1) > 0:
            row[row.argmax()] -= excess
            arcs = row[row > 0]
    return matrix
