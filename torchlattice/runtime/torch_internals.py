"""Whatever the package uses of torch beyond its public interface, most of it to live with `torch.func`.

Torch has no public way to ask whether a transform is active, or whether a tensor has been changed in place.
"""

import ctypes
import sys
from collections.abc import Callable
from functools import wraps
from typing import ParamSpec, TypeVar

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from torchlattice.errors import LatticeError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def uncompiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep `torch.compile` out of a function: tracing a search takes minutes. Torch's decorator is slow to import."""
    disabled: list[Callable[Arguments, Result]] = []

    @wraps(function)
    def call(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        if not disabled and "torch._dynamo" in sys.modules:
            disabled.append(torch.compiler.disable(function))
        return (disabled[0] if disabled else function)(*arguments, **keywords)

    return call


def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def is_wrapped(tensor: Tensor) -> bool:
    """Whether a transform of `torch.func` follows this very tensor."""
    return torch._C._functorch.is_functorch_wrapped_tensor(tensor)


def is_plain(tensor: Tensor) -> bool:
    """Whether no derivative but the backward one is being taken, so that the tensor may pass through NumPy."""
    mapped = is_transformed() or torch._C._functorch.is_legacy_batchedtensor(tensor)
    return not mapped and unpack_dual(tensor).tangent is None


def refuse_vmap(value: Tensor, name: str) -> None:
    """Checks and solvers branch on their data, which `vmap` cannot follow."""
    functorch = torch._C._functorch
    while is_transformed() and is_wrapped(value):
        if functorch.is_batchedtensor(value):
            raise LatticeError(
                f"{name} is mapped by torch.vmap, which cannot pass through this function. Use a loop, or "
                "tl.Quantizer for a batch of stage problems."
            )
        value = functorch.get_unwrapped(value)


def changes_in_place(tensor: Tensor) -> int:
    """How many torch has counted. It counts none in inference mode."""
    return 0 if tensor.is_inference() else tensor._version


def linked_libraries() -> ctypes.CDLL:
    """Torch's extension module, through which the very OpenMP and MKL that it uses can be called."""
    return ctypes.CDLL(torch._C.__file__)
