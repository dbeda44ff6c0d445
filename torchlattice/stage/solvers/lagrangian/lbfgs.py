"""The search direction for the nodes: limited-memory BFGS, preconditioned.

It uses the compact form of Byrd, Nocedal and Schnabel, which takes a few matrix products and no loop.
"""

import torch
from torch import Tensor

_PAIRS = 12  # about half a round's steps; older ones tell of a function that has since changed
_RESCALING = (0.2, 5.0)  # the preconditioner is right to within these factors, so one odd step may not undo it


class Memory:
    """The last steps, and the change in the gradient over each."""

    def __init__(self, nodes: Tensor) -> None:
        self._steps = self._changes = nodes.new_empty(0, nodes.numel())  # a row for each pair

    def __len__(self) -> int:
        return self._steps.shape[0]

    def add(self, step: Tensor, change: Tensor) -> None:
        """Remember a pair, if it shows positive curvature."""
        step, change = step.flatten(), change.flatten()
        if float(step @ change) > 0:
            self._steps = torch.cat([self._steps[1 - _PAIRS :], step[None]])
            self._changes = torch.cat([self._changes[1 - _PAIRS :], change[None]])

    def direction(self, gradient: Tensor, blocks: Tensor) -> Tensor:
        """The quasi-Newton step (n, r). `blocks` are the diagonal blocks of a guess at the inverse Hessian."""

        def precondition(vector: Tensor) -> Tensor:
            return (blocks * vector.view(-1, 1, blocks.shape[2])).sum(2).flatten()

        if not len(self):
            return -precondition(gradient).view_as(gradient)
        steps, changes = self._steps, self._changes
        flat = gradient.flatten()
        products = steps @ changes.T
        first = torch.linalg.solve_triangular(products, (steps @ flat)[:, None], upper=True)[:, 0]
        curvatures = products.diagonal()
        latest = changes[-1]
        size = (curvatures[-1] / (latest @ precondition(latest))).clamp(*_RESCALING)
        middle = size * precondition(flat - first @ changes)
        rest = curvatures * first - changes @ middle
        second = torch.linalg.solve_triangular(products.T, rest[:, None], upper=False)[:, 0]
        return -(middle + second @ steps).view_as(gradient)
