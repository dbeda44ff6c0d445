"""Sharing the CPU's threads between torch and the compiled loops, which have threads of their own."""

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache

import torch
from torch import Tensor

_LARGE = 10**8  # sample-node-variable triples; from here on, torch's operations are large enough to gain from threads
_available: ContextVar[int | None] = ContextVar("available", default=None)
_CHANGING = threading.Lock()  # held while the setting that new threads inherit is not the user's


def available_threads() -> int:
    """The threads that the user allows, even while `threads_for` holds torch to one."""
    if (threads := _available.get()) is not None:
        return threads
    with _CHANGING:
        return torch.get_num_threads()


@contextmanager
def threads_for(samples: Tensor, nodes: int) -> Iterator[None]:
    """Leave the threads to the kernel, unless the problem is large.

    Torch's part is then many tiny operations. Its threads only slow them, and spin on the cores that the kernel needs.
    """
    threads = available_threads()
    if threads == 1 or not samples.is_cpu or samples.numel() * nodes >= _LARGE or _available.get():
        yield
        return
    token = _available.set(threads)
    try:
        with _CHANGING:
            # This sets the calling thread's number, and the one for threads yet to start. So another puts that back.
            torch.set_num_threads(1)
            _pool(os.getpid()).submit(torch.set_num_threads, threads).result()
        yield
    finally:
        torch.set_num_threads(threads)
        _available.reset(token)


def on_threads(run: Callable[[int], None], threads: int) -> None:
    """Call `run(thread)` on that many threads at once, this one among them, and wait for all."""
    others = [_pool(os.getpid()).submit(run, thread) for thread in range(1, threads)]
    run(0)
    for other in others:
        other.result()


@lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchlattice")
