"""Keeping the search in full float32, whatever the user's program has set for its networks."""

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Turn autocast off. That setting belongs to the thread, so nothing else notices."""
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


def has_full_float32(device: torch.device) -> bool:
    """Whether float32 matrix products keep all their bits. That setting is global, and so is left alone."""
    backend = torch.backends.cuda if device.type == "cuda" else torch.backends.mkldnn
    if (precision := getattr(getattr(backend, "matmul", None), "fp32_precision", None)) is None:  # before torch 2.9
        return torch.get_float32_matmul_precision() == "highest"
    return precision in ("ieee", "none")
