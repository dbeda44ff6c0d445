"""Two tools for giving a known value a derivative. Both return zeros, so no value changes."""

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
