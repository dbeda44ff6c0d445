"""Sharing the CPU's threads between torch and the default solver's compiled kernel, which has threads of its own."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import torch
from torch import Tensor

_LARGE = 10**8  # sample-node-variable triples; from here on, torch's operations are large enough to gain from threads
_available: ContextVar[int | None] = ContextVar("available", default=None)


def available_threads() -> int:
    """The threads that the user allows, even while `threads_for` holds torch to one."""
    return _available.get() or torch.get_num_threads()


@contextmanager
def threads_for(samples: Tensor, nodes: int) -> Iterator[None]:
    """Leave the threads to the kernel, unless the problem is large.

    Torch's part is then many tiny operations. Its threads only slow them, and spin on the cores that the kernel needs.
    """
    threads = torch.get_num_threads()
    if threads == 1 or not samples.is_cpu or samples.numel() * nodes >= _LARGE:
        yield
        return
    token = _available.set(threads)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)
        _available.reset(token)
