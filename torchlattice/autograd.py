"""Giving a derivative to a value that was computed without autograd.

The solvers run outside the autograd graph. Afterwards, each result is added to a tensor of zeros that has the right
derivative, so its value stays the same to the last bit. The functions here make such zeros.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import LatticeError

_REFUSAL = (
    "This higher derivative would be wrong, so it is refused. The only one on offer is gamma: the second in today's "
    "values alone, through build, in one or two variables. For another, take the first derivative at two values, such "
    "as a volatility or a spot 10% up and 10% down, and divide the difference by their distance. For gamma, name the "
    "spot alone: torch.autograd.grad(delta, spot), and not delta.backward()."
)


def first_order(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return value - value.detach()


class _Solved(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, vector: Tensor, solve: Callable[[Tensor], Tensor], now: bool) -> Tensor:
        context.solve = solve
        return solve(vector) if now else torch.zeros_like(vector)

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        return _Solved.apply(cotangent, context.solve, True), None, None


def solved_on_return(errors: Tensor, solve: Callable[[Tensor], Tensor]) -> Tensor:
    """Zero, with the derivative of A^-1 errors. `solve` applies the inverse of A's transpose, in the backward pass.

    A second derivative holds A constant, and is right only if A is symmetric. Where that will not do, add a guard.
    """
    return _Solved.apply(errors, solve, False)


def derivative_guard(once: Tensor, twice: Tensor | None = None) -> Tensor:
    """Zero, which raises when it is differentiated twice; or three times, if all are in what `twice` alone depends on.

    Autograd visits only what leads to the inputs that were asked for, so an allowed derivative never meets the refusal.
    """
    return _Guard.apply(once.sum(), once.new_zeros(()) if twice is None else twice.sum(), 1)


class _Guard(torch.autograd.Function):
    """`left` is how many more derivatives may follow one in `twice`."""

    @staticmethod
    def forward(context: Any, once: Tensor, twice: Tensor, left: int) -> Tensor:
        context.sources, context.left = (once, twice), left
        return torch.zeros_like(once)

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None]:
        once, twice = context.sources
        refusal = _Refusal.apply(once + twice)
        if not context.left:
            return refusal, refusal, None
        return refusal, _Refusal.apply(once) + _Guard.apply(once.detach(), twice, context.left - 1), None


class _Refusal(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, source: Tensor) -> Tensor:
        return torch.zeros_like(source)

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> Tensor:
        raise LatticeError(_REFUSAL)
