"""Telling whether a call runs under one of `torch.func`'s transforms. Torch has no public way to ask."""

import torch
from torch import Tensor

from torchlattice.errors import LatticeError


def is_transformed() -> bool:
    return torch._C._are_functorch_transforms_active()


def refuse_vmap(value: Tensor, name: str) -> None:
    """Checks and solvers branch on their data, which `vmap` cannot follow."""
    functorch = torch._C._functorch
    while is_transformed() and functorch.is_functorch_wrapped_tensor(value):
        if functorch.is_batchedtensor(value):
            raise LatticeError(
                f"{name} is mapped by torch.vmap, which cannot pass through this function. Use a loop, or "
                "tl.Quantizer for a batch of stage problems."
            )
        value = functorch.get_unwrapped(value)
