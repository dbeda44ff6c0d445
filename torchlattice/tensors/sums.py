"""Sums whose result does not depend on the order in which a device adds.

On CUDA, `scatter_add`, `index_add` and `cumsum` add in no fixed order, so their last bits differ from run to run. A
search turns such a difference into other nodes. Here the terms are first rounded to a grid on which every partial sum
is exact, and the order then cannot matter. Matrix products and `sum` repeat as they are, and need none of this.
"""

import torch
from torch import Tensor

_ROUNDING = torch.finfo(torch.float64).eps


def running_sum(terms: Tensor) -> Tensor:
    """`cumsum` along the last axis. Each term is rounded in the last bits of the total, which suits drawing by lot."""
    return _on_grid(terms, _bound(terms, -1)).cumsum(-1)


def group_sums(terms: Tensor, groups: Tensor, count: int) -> Tensor:
    """Add the rows of `terms` (..., N, m) by their `groups` (..., N), which are below `count`: (..., count, m)."""
    index = groups[..., None].expand(terms.shape)
    zeros = terms.new_zeros(*terms.shape[:-2], count, terms.shape[-1])
    bound = _bound(terms, -2)
    coarse = _on_grid(terms, bound)
    # What the grid leaves out is added on a finer one, so that a small group keeps its digits.
    fine = _on_grid(terms.detach() - coarse.detach(), bound * (2 * _ROUNDING * terms.shape[-2]))
    return zeros.scatter_add(-2, index, coarse) + zeros.scatter_add(-2, index, fine)


def _bound(terms: Tensor, axis: int) -> Tensor:
    return 2 * terms.detach().abs().sum(axis, keepdim=True)


def _on_grid(terms: Tensor, bound: Tensor) -> Tensor:
    """Adding the bound rounds away the digits that a sum of that size could not hold."""
    return (terms + bound).sub_(bound)
