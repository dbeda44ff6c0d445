"""Counting what a GPU would feel, on any device: the operations that it is handed, and the host's waits for it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

# The host needs these results: as numbers, or because they set a shape.
_READS = ("_local_scalar_dense", "nonzero", "masked_select", "unique", "equal", "_linalg_check_errors")
_COPIES = ("tolist", "numpy", "__array__")  # on a CPU they are no operation at all
_DECOMPOSITIONS = ("eigh", "svd", "pinv")  # on CUDA each also waits, to learn whether it converged


@contextmanager
def counted() -> Iterator[dict[str, int]]:
    """Count the `launches`, `waits` and `decompositions` of what runs inside. One operation may be several kernels."""
    counts = dict.fromkeys(("launches", "waits", "decompositions"), 0)
    with _Operations(counts), _Copies(counts):
        yield counts


class _Operations(TorchDispatchMode):
    def __init__(self, counts: dict[str, int]) -> None:
        super().__init__()
        self._counts = counts

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        indices = args[1] if name.startswith("index") and isinstance(args[1], list | tuple) else ()
        masked = any(index is not None and index.dtype == torch.bool for index in indices)
        self._counts["launches"] += not function.is_view
        self._counts["waits"] += masked or any(word in name for word in _READS)
        self._counts["decompositions"] += any(word in name for word in _DECOMPOSITIONS)
        return function(*args, **(kwargs or {}))


class _Copies(TorchFunctionMode):
    def __init__(self, counts: dict[str, int]) -> None:
        super().__init__()
        self._counts = counts

    def __torch_function__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._counts["waits"] += getattr(function, "__name__", "") in _COPIES
        return function(*args, **(kwargs or {}))
