"""A step that is held as a list of arcs: which steps are, in what order, and products with them.

The choice and the order depend on the numbers alone. So a lattice rounds alike and saves alike, wherever it came from.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.runtime.torch_internals import is_plain
from torchlattice.tensors.arcs import MOST_DENSE, Arcs

MOST_MATRIX_ENTRIES = 1_000_000_000  # 8 GB
_FULLEST = 0.5  # of the nodes; if a parent reaches more, padded rows save little beside the matrix

_BLOCK = 1 << 20  # entries of an arcs x columns array held at once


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
    return arcs.dense()


@dataclass(frozen=True, eq=False)
class LeanArcs(Arcs):
    """Listed arcs that keep no copy of the values for each arc, in either pass.

    A user may ask for a value's gradient in `lattice.transitions[t]`, a matrix that did not exist when the value was
    computed. So every product also takes in a stand-in for it, which has its shape and its place in the graph but no
    memory. If the matrix has been asked for by the time of the backward pass, the gradient goes through the stand-in,
    in full. Otherwise it goes straight to the arcs.
    """

    stand_in: Tensor | None = None

    def __matmul__(self, values: Tensor) -> Tensor:
        expected = _product(self, values.reshape(self.count, values.shape[1:].numel()), transposed=False)
        return expected.view(len(expected), *values.shape[1:])

    def sent(self, values: Tensor) -> Tensor:
        return _product(self, values, transposed=True)


def stand_in_for(arcs: Arcs) -> Tensor | None:
    """None if there is no graph for it to stand in. Set its `data` to make it the matrix."""
    if not (arcs.chances.requires_grad and is_plain(arcs.chances)):
        return None
    with torch.enable_grad():
        return _StandIn.apply(arcs.chances, arcs)


def _product(arcs: LeanArcs, values: Tensor, transposed: bool) -> Tensor:
    if is_plain(values) and is_plain(arcs.chances):
        return _Product.apply(arcs.chances, arcs.stand_in, values, arcs, transposed)
    if not transposed:
        return (arcs.chances[..., None] * arcs.seen(values)).sum(1)
    assert arcs.targets is not None
    flows = (arcs.chances[..., None] * values[:, None]).reshape(-1, values.shape[1])
    return values.new_zeros(arcs.count, values.shape[1]).index_add(0, arcs.targets.flatten().long(), flows)


class _StandIn(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, chances: Tensor, arcs: Arcs) -> Tensor:
        context.targets = arcs.targets
        context.set_materialize_grads(False)
        return chances.new_empty_strided(arcs.shape, (0, 0))

    @staticmethod
    def backward(context: Any, cotangent: Tensor | None) -> tuple[Tensor | None, None]:
        return None if cotangent is None else cotangent.gather(1, context.targets.long()), None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, chances: Tensor, _: Any, values: Tensor, arcs: LeanArcs, transposed: bool) -> Tensor:
        context.arcs, context.transposed = arcs, transposed
        if chances.requires_grad:
            context.save_for_backward(values)
        plain = arcs.detach()
        return plain.sent(values) if transposed else (plain @ values).detach()

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        arcs = context.arcs
        by_arc = by_entry = by_value = None
        if context.needs_input_grad[0]:
            (values,) = context.saved_tensors
            at_parents, at_nodes = (values, cotangent) if context.transposed else (cotangent, values)
            if arcs.stand_in is not None and any(arcs.stand_in.stride()):
                by_entry = at_parents @ at_nodes.T
            else:
                by_arc = _at_arcs(arcs.targets, at_parents, at_nodes)
        if context.needs_input_grad[2]:
            by_value = _product(arcs, cotangent, not context.transposed)
        return by_arc, by_entry, by_value, None, None


def _at_arcs(targets: Tensor, at_parents: Tensor, at_nodes: Tensor) -> Tensor:
    """The entries of `at_parents @ at_nodes.T` that belong to arcs, (K, m)."""
    rows = max(_BLOCK // (targets.shape[1] * at_nodes.shape[1]), 1)
    blocks = zip(targets.split(rows), at_parents.split(rows), strict=True)
    return torch.cat([(at_nodes[ends] * starts[:, None]).sum(2) for ends, starts in blocks])
