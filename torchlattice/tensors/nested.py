"""Applying a function to every tensor in nested tuples, lists and dataclasses."""

from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from typing import Any

from torch import Tensor


def each_tensor(function: Callable[..., Any], *nests: Any) -> Any:
    """Apply `function` to the matching tensors of nests of one structure. All else is taken from the first."""
    first = nests[0]
    if isinstance(first, Tensor):
        return function(*nests)
    if isinstance(first, tuple | list):
        parts = [each_tensor(function, *group) for group in zip(*nests, strict=True)]
        return getattr(type(first), "_make", type(first))(parts)
    if is_dataclass(first) and not isinstance(first, type):
        names = [field.name for field in fields(first)]
        return replace(
            first, **{name: each_tensor(function, *(getattr(nest, name) for nest in nests)) for name in names}
        )
    return first
