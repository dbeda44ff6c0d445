"""Batches of problems. In this package's shapes, `...` is either nothing or an axis of B problems.

Most of the default solver is written for both. A decision that one problem takes with `if`, a batch takes with a mask
(B,), and the functions here apply masks and row numbers to tensors and to nested tuples of them.
"""

from typing import TypeVar

import torch
from torch import Tensor

from torchlattice.tensors.nested import each_tensor

Parts = TypeVar("Parts")


def part_of(whole: Parts, rows: Tensor) -> Parts:
    """The problems that have these numbers."""
    return each_tensor(lambda tensor: tensor[rows], whole)


def with_part(whole: Parts, rows: Tensor, part: Parts) -> Parts:
    """The batch, with `part` in place of the problems that have these numbers."""
    return each_tensor(lambda tensor, new: tensor.index_copy(0, rows, new), whole, part)


def chosen(mask: Tensor, new: Parts, old: Parts) -> Parts:
    """`new` for the problems in the mask, and `old` for the others."""

    def choose(one: Tensor, other: Tensor) -> Tensor:
        return torch.where(mask.view(mask.shape + (1,) * (one.ndim - mask.ndim)), one, other)

    return each_tensor(choose, new, old)


def times(clouds: Tensor, matrix: Tensor) -> Tensor:
    """Each problem's clouds (..., K, L, d) times its own matrix (..., d, r)."""
    return (clouds.flatten(-3, -2) @ matrix).unflatten(-2, clouds.shape[-3:-1])
