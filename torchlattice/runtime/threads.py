"""Sharing the CPU's threads between torch and the compiled loops, which have threads of their own."""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import lru_cache
from typing import TypeVar

import torch
from torch import Tensor

from torchlattice.runtime.torch_internals import linked_libraries

Result = TypeVar("Result")

_LARGE = 10**8  # sample-node-variable triples; from here on, torch's operations are large enough to gain from threads
_THREAD_CALLS = ("omp_set_num_threads", "MKL_Set_Num_Threads_Local")
_available: ContextVar[int | None] = ContextVar("available", default=None)


def available_threads() -> int:
    """The threads that the user allows, even while torch is held to one."""
    return _available.get() or torch.get_num_threads()


def threads_for(samples: Tensor, nodes: int) -> AbstractContextManager[None]:
    """Leave the threads to the kernel, unless the problem is so large that torch's own operations gain from them."""
    return torch_on_one_thread() if samples.is_cpu and samples.numel() * nodes < _LARGE else nullcontext()


@contextmanager
def torch_on_one_thread() -> Iterator[None]:
    """For many small operations. Torch's threads only slow those, and spin on the cores that the kernel needs."""
    threads = torch.get_num_threads()
    if threads == 1:
        yield
        return
    token = _available.set(threads)
    try:
        for set_threads in _setters():
            set_threads(1)
        yield
    finally:
        for set_threads in _setters():
            set_threads(threads)
        _available.reset(token)


@lru_cache(maxsize=1)
def _setters() -> list[Callable[[int], object]]:
    """OpenMP's and MKL's own calls, which hold for the calling thread alone.

    Torch's also sets the number that new threads start with, so it would slow any that the user starts meanwhile.
    """
    with suppress(OSError):
        library = linked_libraries()
        if hasattr(library, "omp_set_num_threads"):
            return [getattr(library, name) for name in _THREAD_CALLS if hasattr(library, name)]
    return [torch.set_num_threads]


def on_threads(run: Callable[[int], None], threads: int) -> None:
    """Call `run(thread)` on that many threads at once, this one among them, and wait for all."""
    others = [_pool(os.getpid()).submit(run, thread) for thread in range(1, threads)]
    run(0)
    for other in others:
        other.result()


def in_parts(work: Callable[[slice], Result], count: int, parts: int) -> list[Result]:
    """Call `work` on so many runs of `count` rows, in threads. The runs do not depend on how many threads there are."""
    results: dict[int, Result] = {}
    turns = iter(range(parts))

    def run(_: int) -> None:
        for part in turns:
            results[part] = work(slice(part * count // parts, (part + 1) * count // parts))

    on_threads(run, min(available_threads(), parts))
    return [results[part] for part in range(parts)]


@lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, since threads do not survive a fork."""
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="torchlattice")
