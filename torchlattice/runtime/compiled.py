"""The decorators of the loops that Numba compiles. Those loops release the GIL, and allocate nothing."""

from contextlib import suppress
from typing import Any
from unittest.mock import patch

import numba
from numba.core.caching import FunctionCache
from numba.extending import intrinsic

# Without reference counts (_nrt), which are atomic and cost more than a short loop's arithmetic.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}


def inner(function: Any) -> Any:
    """For a function that only compiled code calls."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inlined(function: Any) -> Any:
    """For one that is called so often that passing its arrays would cost more than its work."""
    return numba.njit(**_INNER_OPTIONS, forceinline=True)(function)


def cached(function: Any) -> Any:
    """For a function that Python calls. It is compiled once, and kept on disk."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    with suppress(RuntimeError):  # nowhere to write the cache
        dispatcher._cache = _QuickCache(function)
    return dispatcher


class _QuickCache(FunctionCache):
    """What `cache=True` gives, but a loop is loaded without first setting up the compiler, which takes 0.3 s.

    Of that setup, finished code could need only the allocator, which these loops do without. Compiling does it anyway.
    """

    def load_overload(self, signature: Any, context: Any) -> Any:
        with patch.object(context, "refresh", lambda: None):  # Numba holds its compiler's lock meanwhile
            return super().load_overload(signature, context)


def _next_ticket(typing: Any, counter: Any) -> Any:
    """Add 1 to an int64 array's first entry and return what it was, atomically. So threads share work with no GIL."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.atomic_rmw("add", array.data, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(counter), generate


next_ticket: Any = intrinsic(_next_ticket)
