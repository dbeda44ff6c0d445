"""The memory of L-BFGS, in the compact form of Byrd, Nocedal and Schnabel: a few matrix products and no loop."""

import torch
from torch import Tensor

_PAIRS = 12


class Memory:
    def __init__(self) -> None:
        self._steps: list[Tensor] = []
        self._changes: list[Tensor] = []

    def __len__(self) -> int:
        return len(self._steps)

    def add(self, step: Tensor, change: Tensor) -> None:
        """Remember a step and the change in the gradient over it, if they show positive curvature."""
        step, change = step.flatten(), change.flatten()
        if float(step @ change) > 0:
            self._steps, self._changes = [*self._steps[1 - _PAIRS :], step], [*self._changes[1 - _PAIRS :], change]

    def direction(self, gradient: Tensor, blocks: Tensor) -> Tensor:
        """The quasi-Newton step (n, r). `blocks` are the diagonal blocks of a guess at the inverse Hessian."""

        def guess(vector: Tensor) -> Tensor:
            return (blocks * vector.view(len(blocks), 1, -1)).sum(2).flatten()

        if not self._steps:
            return -guess(gradient).view_as(gradient)
        steps, changes, flat = torch.stack(self._steps), torch.stack(self._changes), gradient.flatten()
        products = steps @ changes.T
        first = torch.linalg.solve_triangular(products, (steps @ flat)[:, None], upper=True)[:, 0]
        size = (products[-1, -1] / (changes[-1] @ guess(changes[-1]))).clamp(0.2, 5.0)
        middle = size * guess(flat - first @ changes)
        rest = products.diagonal() * first - changes @ middle
        second = torch.linalg.solve_triangular(products.T, rest[:, None], upper=False)[:, 0]
        return -(middle + second @ steps).view_as(gradient)
