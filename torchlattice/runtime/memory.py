"""Handing freed memory back to the system."""

import ctypes
import sys
from collections.abc import Callable
from functools import lru_cache


def release_freed_memory() -> None:
    """Linux's allocator keeps a freed array that lies between live ones. Over many stages, those come to gigabytes."""
    if (trim := _trim()) is not None:
        trim(0)


@lru_cache(maxsize=1)
def _trim() -> Callable[[int], int] | None:
    return getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None
