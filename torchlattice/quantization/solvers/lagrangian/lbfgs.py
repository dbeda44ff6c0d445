"""The search direction for the nodes: limited-memory BFGS, preconditioned.

It uses the compact form of Byrd, Nocedal and Schnabel, which takes a few matrix products and no loop.
"""

from typing import NamedTuple

import torch
from torch import Tensor

PAIRS = 12  # about half a round's steps; older ones tell of a function that has since changed
RESCALING = (0.2, 5.0)  # the preconditioner is right to within these factors, so one odd step may not undo it


class LbfgsMemory(NamedTuple):
    """The last steps, and the change in the gradient over each: a row for each pair, with the latest last.

    The problems of a batch remember different numbers of pairs, so their rows are padded at the front with zeros.
    """

    steps: Tensor  # (..., pairs, n r)
    changes: Tensor

    @staticmethod
    def empty(nodes: Tensor) -> "LbfgsMemory":
        return LbfgsMemory(*[nodes.flatten()[None][:0]] * 2)

    @staticmethod
    def blank(nodes: Tensor) -> "LbfgsMemory":
        """For a batch."""
        return LbfgsMemory(*[nodes.new_zeros(len(nodes), PAIRS, nodes[0].numel())] * 2)

    @property
    def is_empty(self) -> bool:
        return self.steps.numel() == 0

    @property
    def are_blank(self) -> Tensor:
        return ~self.steps[:, -1].any(1)

    def forgetting(self, mask: Tensor) -> "LbfgsMemory":
        return LbfgsMemory(*(part.masked_fill(mask[:, None, None], 0.0) for part in self))

    def with_pair(self, step: Tensor, change: Tensor) -> "LbfgsMemory":
        """The pair must show positive curvature."""
        steps, changes = (
            torch.cat([rows[..., 1 - PAIRS :, :], row.reshape(*rows.shape[:-2], 1, -1)], -2)
            for rows, row in zip(self, (step, change), strict=True)
        )
        return LbfgsMemory(steps, changes)

    def direction(self, gradient: Tensor, blocks: Tensor) -> Tensor:
        """The quasi-Newton step (..., n, r). `blocks` are the diagonal blocks of a guess at the inverse Hessian."""

        def precondition(column: Tensor) -> Tensor:
            return (blocks @ column.reshape(*blocks.shape[:-1], 1)).view_as(column)

        flat = gradient.reshape(*gradient.shape[:-2], -1, 1)
        if self.is_empty:
            return -precondition(flat).view_as(gradient)
        steps, changes = self
        products = steps @ changes.mT
        curvatures = products.diagonal(dim1=-2, dim2=-1)[..., None]
        latest = changes[..., -1:, :]
        size = curvatures[..., -1:, :] / (latest @ precondition(latest.mT))
        if steps.ndim > 2:
            size = size.nan_to_num(1.0)
            curvatures.masked_fill_(curvatures == 0, 1.0)  # in `products` too
        first = torch.linalg.solve_triangular(products, steps @ flat, upper=True)
        middle = size.clamp(*RESCALING) * precondition(changes.mT @ first - flat)
        second = torch.linalg.solve_triangular(
            products.mT, torch.addcmul(changes @ middle, curvatures, first), upper=False
        )
        return (middle - steps.mT @ second).view_as(gradient)
