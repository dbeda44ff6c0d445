"""Giving a derivative to a value that was computed without autograd.

The solvers run outside the autograd graph. Afterwards, each result is added to a tensor of zeros that has the right
derivative, so its value stays the same to the last bit. The functions here make such zeros.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchlattice.errors import LatticeError
from torchlattice.runtime.torch_internals import is_transformed
from torchlattice.tensors.nested import each_tensor

Result = TypeVar("Result")

_REFUSAL = (
    "This higher derivative would be wrong, so it is refused. The only one on offer is gamma: the second in today's "
    "values alone, through build, in one or two variables. For another, take the first derivative at two values, such "
    "as a volatility or a spot 10% up and 10% down, and divide the difference by their distance. For gamma, name the "
    "spot alone: torch.autograd.grad(delta, spot), and not delta.backward()."
)
_NO_FORWARD_MODE = (
    "Forward-mode derivatives (jvp, jacfwd, dual tensors) do not pass through the solver. Use reverse mode: "
    "backward(), torch.func.grad or torch.func.jacrev."
)


def first_order(value: Tensor) -> Tensor:
    """Zero, with the derivative of `value`."""
    return value - value.detach()


def outside_autograd(function: Callable[..., Result], *arguments: Any) -> Result:
    """Call `function` on plain, detached copies of the nested tensors, which it may hand to NumPy.

    Under `torch.func.grad` even a detached tensor is a wrapper with no memory, but not within an autograd function.
    """
    if not is_transformed():
        with torch.no_grad():
            return function(*each_tensor(_detached, arguments))
    tensors: list[Tensor] = []
    results = []

    def collect(tensor: Tensor) -> Tensor:
        tensors.append(tensor)
        return tensor

    def call(*plain: Tensor) -> None:
        rest = iter(plain)
        results.append(function(*each_tensor(lambda _: next(rest).detach(), arguments)))

    each_tensor(collect, arguments)
    _Outside.apply(call, *tensors)
    return results[0]


def _detached(tensor: Tensor) -> Tensor:
    if unpack_dual(tensor).tangent is not None:
        raise LatticeError(_NO_FORWARD_MODE)
    return tensor.detach()


def recomputed(function: Callable[[], Result]) -> Result:
    """Call `function` and keep none of its graph's tensors. The backward pass calls it again to get them."""
    from torch.utils.checkpoint import checkpoint

    return checkpoint(function, use_reentrant=False, preserve_rng_state=False)


def as_array(tensor: Tensor) -> np.ndarray:
    """The values in NumPy, from any device and under any transform."""
    return outside_autograd(lambda plain: plain.numpy(force=True), tensor.detach())


def as_numbers(tensor: Tensor) -> Any:
    """Older versions of torch, such as 2.5, refuse `tolist` under a transform."""
    return as_array(tensor).tolist()


class _Outside(torch.autograd.Function):
    generate_vmap_rule = True  # so that `jacfwd` and `hessian` get as far as the refusal

    @staticmethod
    def forward(call: Callable[..., None], *tensors: Tensor) -> Tensor:
        call(*tensors)
        return tensors[0].new_zeros(())

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def jvp(context: Any, *tangents: Tensor) -> Tensor:
        raise LatticeError(_NO_FORWARD_MODE)


class _Solved(torch.autograd.Function):
    generate_vmap_rule = True  # `jacrev` maps the backward pass

    @staticmethod
    def forward(vector: Tensor, solve: Callable[[Tensor], Tensor], now: bool) -> Tensor:
        return solve(vector) if now else torch.zeros_like(vector)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.solve = inputs[1]

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, None, None]:
        if is_transformed():  # `solve` then holds wrappers, which no function may see
            return context.solve(cotangent), None, None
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

    generate_vmap_rule = True

    @staticmethod
    def forward(once: Tensor, twice: Tensor, left: int) -> Tensor:
        return torch.zeros_like(once)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        context.sources, context.left = inputs[:2], inputs[2]

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> tuple[Tensor, Tensor, None]:
        once, twice = context.sources
        refusal = _Refusal.apply(once + twice)
        if not context.left:
            return refusal, refusal, None
        return refusal, _Refusal.apply(once) + _Guard.apply(once.detach(), twice, context.left - 1), None


class _Refusal(torch.autograd.Function):
    generate_vmap_rule = True

    @staticmethod
    def forward(source: Tensor) -> Tensor:
        return torch.zeros_like(source)

    @staticmethod
    def setup_context(context: Any, inputs: Any, output: Tensor) -> None:
        pass

    @staticmethod
    def backward(context: Any, cotangent: Tensor) -> Tensor:
        raise LatticeError(_REFUSAL)
