"""The search direction for the nodes: limited-memory BFGS, preconditioned.

It uses the compact form of Byrd, Nocedal and Schnabel, which takes a few matrix products and no loop.
"""

import torch
from torch import Tensor

_PAIRS = 12  # about half a round's steps; older ones tell of a function that has since changed
_RESCALING = (0.2, 5.0)  # the preconditioner is right to within these factors, so one odd step may not undo it


class Memory:
    """The last steps, and the change in the gradient over each."""

    def __init__(self) -> None:
        self._steps: list[Tensor] = []
        self._changes: list[Tensor] = []

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, step: Tensor, change: Tensor) -> None:
        """Remember a pair, if it shows positive curvature."""
        step, change = step.flatten(), change.flatten()
        if float(step @ change) > 0:
            self._steps = [*self._steps[1 - _PAIRS :], step]
            self._changes = [*self._changes[1 - _PAIRS :], change]

    def direction(self, gradient: Tensor, blocks: Tensor) -> Tensor:
        """The quasi-Newton step (n, r). `blocks` are the diagonal blocks of a guess at the inverse Hessian."""

        def precondition(vector: Tensor) -> Tensor:
            return (blocks * vector.view(len(blocks), 1, -1)).sum(2).flatten()

        if not self._steps:
            return -precondition(gradient).view_as(gradient)
        steps, changes = torch.stack(self._steps), torch.stack(self._changes)
        flat = gradient.flatten()
        products = steps @ changes.T
        first = torch.linalg.solve_triangular(products, (steps @ flat)[:, None], upper=True)[:, 0]
        size = (products[-1, -1] / (changes[-1] @ precondition(changes[-1]))).clamp(*_RESCALING)
        middle = size * precondition(flat - first @ changes)
        rest = products.diagonal() * first - changes @ middle
        second = torch.linalg.solve_triangular(products.T, rest[:, None], upper=False)[:, 0]
        return -(middle + second @ steps).view_as(gradient)
