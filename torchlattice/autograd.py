"""Giving a derivative to a value that was computed without autograd.

The solvers run outside the autograd graph. Afterwards, each result is added to a tensor of zeros that has the right
derivative, so its value stays the same to the last bit. The two functions here make such zeros.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def first_order(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return value - value.detach()


class _SolvedOnReturn(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, errors: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
        context.solve = solve
        return torch.zeros_like(errors)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None]:
        return context.solve(cotangent), None


def solved_on_return(errors: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """Zero, with the derivative of A^-1 errors. `solve` applies the inverse of A's transpose, in the backward pass."""
    return _SolvedOnReturn.apply(errors, solve)
