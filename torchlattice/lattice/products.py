"""Products with a sparse step, whose derivatives take memory in proportion to its arcs.

A user may ask for a value's gradient in `lattice.transitions[t]`, a matrix that did not exist when the value was
computed. So every product also takes in a stand-in for it, which has its shape and its place in the graph but no
memory. If the matrix has been asked for by the time of the backward pass, the gradient goes through the stand-in, in
full. Otherwise it goes straight to the arcs.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.transforms import is_plain

_BLOCK = 1 << 20  # entries of an arcs x columns array held at once


@dataclass(frozen=True, eq=False)
class LeanArcs(Arcs):
    """Listed arcs that keep no copy of the values for each arc, in either pass."""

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
