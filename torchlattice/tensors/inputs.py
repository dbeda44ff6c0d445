"""Checks and conversions for what users pass in."""

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.runtime.torch_internals import refuse_vmap

CPU = torch.device("cpu")
MAX_VALUES = 1_000_000_000  # 8 GB of simulated values


def as_tensor(value: Any, name: str, device: torch.device | None = None) -> Tensor:
    """Return `value` as float64, keeping its autograd graph. Without `device`, a tensor stays where it is."""
    try:
        if isinstance(value, list | tuple) and any(_holds_tensor(item) for item in value):
            value = torch.stack([as_tensor(item, name, device) for item in value])
        if not isinstance(value, Tensor):
            if value is None or np.iscomplexobj(value):
                raise TypeError(f"got {type(value).__name__}")
            value = torch.from_numpy(np.array(value, dtype=np.float64, order="C"))
        if value.is_complex():
            raise TypeError("got complex numbers")
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"{name} must be real numbers in a regular array, list or tensor ({error}).") from None
    refuse_vmap(value, name)
    return value.to(device=device or value.device, dtype=torch.float64)


def _holds_tensor(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_holds_tensor(item) for item in value)
    return isinstance(value, Tensor)


def require_finite(value: Tensor, name: str, axes: Sequence[str] = (), names: Sequence[str] = ()) -> None:
    """Refuse NaN and infinity, saying where along `axes` the first one is. `names` label the last axis."""
    if math.isfinite(value.detach().sum().item()) or bool(value.isfinite().all()):
        return
    position = (~value.isfinite()).nonzero()[0].tolist()
    labels = [*position[:-1], repr(names[position[-1]])] if names else position
    where = ", ".join(f"{axis} {label}" for axis, label in zip(axes, labels, strict=False))
    found = value[tuple(position)].item()
    raise InputError(f"{name} must be finite; found {found}{' at ' + where if where else ''}. Remove or replace it.")


def whole_number(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number, at least {least}; got {value!r}.")
    return int(value)


def per_variable(value: Any, name: str, dim: int, device: torch.device | None = None) -> Tensor:
    """Return one number per variable, from a single number or `dim` of them."""
    tensor = as_tensor(value, name, device)
    if tensor.shape not in ((), (1,), (dim,)):
        raise InputError(f"{name} must be one number or {dim}, one per variable; got shape {tuple(tensor.shape)}.")
    return tensor.expand(dim)


def as_bound(value: Any, name: str, dim: int, absent: float, device: torch.device) -> Tensor:
    """Return a bound per variable, with `absent` (an infinity) where it is None."""
    if isinstance(value, list | tuple):
        value = [absent if item is None else item for item in value]
    bound = per_variable(absent if value is None else value, name, dim, device).detach()
    if bool((bound.isnan() | (bound == -absent)).any()):
        raise InputError(f"{name} is {bound.tolist()}. Give a number, or None for a variable with no bound.")
    return bound


def random_source(seed: Any, *stream: int) -> np.random.Generator:
    """Return a private generator. It is NumPy's, so that one seed draws the same numbers on every device."""
    return np.random.default_rng([whole_number(seed, "seed", 0), *stream])


def resolve_device(device: str | torch.device) -> torch.device:
    """Return the device for `cpu`, `cuda`, `cuda:N` or `auto`, if this machine has it."""
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    kind, _, number = str(device).partition(":")
    if kind not in ("cpu", "cuda") or (number and not number.isdecimal()):
        raise InputError(f"Unknown device {str(device)!r}. Choose cpu, cuda, cuda:N or auto.")
    if kind == "cpu":
        return CPU
    present = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if int(number or 0) >= present:
        raise InputError(
            f"Device {str(device)!r} is absent: torch {torch.__version__} sees {present} CUDA devices. "
            "Use device=cpu or device=auto, or install a CUDA build of torch on a machine with a GPU."
        )
    return torch.device("cuda", int(number) if number else torch.cuda.current_device())


def require_few_values(shape: tuple[int, int, int]) -> None:
    """Refuse to draw paths of this shape if they would not fit in memory."""
    if math.prod(shape) > MAX_VALUES:
        raise InputError(f"Paths of shape {shape} pass the limit of {MAX_VALUES:,} values. Draw them in batches.")
