"""Which steps a lattice holds as lists of arcs, and the one order in which it lists them.

The choice and the order depend on the numbers alone. So a lattice rounds alike and saves alike, wherever it came from.
"""

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.tensors.arcs import MOST_DENSE, Arcs

MOST_MATRIX_ENTRIES = 1_000_000_000  # 8 GB
_FULLEST = 0.5  # of the nodes; if a parent reaches more, padded rows save little beside the matrix


def is_large(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] > MOST_DENSE


def in_best_form(arcs: Arcs) -> Arcs:
    """A large step with few arcs as rows that are sorted by target and padded at their ends; any other as a matrix."""
    if is_large(arcs.shape):
        if arcs.targets is not None:
            arcs = _sorted(arcs.chances, arcs.targets, arcs.count)
        if int(arcs.chances.count_nonzero(1).max()) <= _FULLEST * arcs.count:
            return Arcs.from_rows(*arcs.rows(), arcs.count) if arcs.targets is None else arcs
    return Arcs.of(arcs.dense())


def _sorted(chances: Tensor, targets: Tensor, count: int) -> Arcs:
    keys = torch.where(chances != 0, targets, count)
    if not bool(((keys[:, 1:] > keys[:, :-1]) | (keys[:, 1:] == count)).all()):
        keys, order = keys.sort(dim=1, stable=True)
        chances, targets = chances.gather(1, order), targets.gather(1, order)
        repeated = (keys[:, 1:] == keys[:, :-1]) & (keys[:, 1:] < count)
        if bool(repeated.any()):
            places = torch.nn.functional.pad((~repeated).cumsum(1), (1, 0))
            chances = torch.zeros_like(chances).scatter_add(1, places, chances)
            return _sorted(chances, torch.zeros_like(targets).scatter(1, places, targets), count)
    return Arcs(chances.contiguous(), targets.int().contiguous(), count)


def arc_count(arcs: Arcs) -> int:
    return int(arcs.chances.count_nonzero())


def hidden_entries(steps: list[Arcs]) -> int:
    """How many entries the matrices of the listed steps would have."""
    return sum(arcs.shape[0] * arcs.count for arcs in steps if arcs.targets is not None)


def matrix_of(arcs: Arcs) -> Tensor:
    """The whole matrix, unless it would be too large to hold."""
    parents, count = arcs.shape
    if arcs.targets is not None and parents * count > MOST_MATRIX_ENTRIES:
        raise InputError(
            f"A transition matrix of {parents:,} by {count:,} nodes passes the limit of {MOST_MATRIX_ENTRIES:,} "
            "entries. Read the arcs from to_frames() instead."
        )
    if arcs.targets is None:
        return arcs.chances
    return arcs.chances.new_zeros(arcs.shape).scatter_add_(1, arcs.targets.long(), arcs.chances)
