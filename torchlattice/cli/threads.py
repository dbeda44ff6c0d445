"""Sharing a machine's cores between the jobs of a sweep."""

import itertools
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout


def cores() -> int:
    if joblib := sys.modules.get("joblib"):  # it also knows a container's quota
        return joblib.cpu_count()
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_limits(threads: int | None) -> dict[str, str]:
    """The environment that caps the thread pools of libraries loaded after it is set."""
    libraries = () if threads is None else ("OMP", "MKL", "OPENBLAS", "NUMBA")
    return {f"{library}_NUM_THREADS": str(min(threads or 1, cores())) for library in libraries}


def threads_per_job(launcher: Any, asked: int | None) -> int | None:
    """What the user asked for, within the cores that the launcher reserves. None leaves it to the libraries."""
    if "ray" in launcher:
        reserved = max(1, int(launcher.ray.get("remote", {}).get("num_cpus", 1)))
    elif "cpus_per_task" in launcher:
        reserved = launcher.cpus_per_task or (asked if _is_local_submitit(launcher) else None) or 1
    elif "n_jobs" in launcher:  # joblib, which counts a negative number back from all the cores
        workers = launcher.n_jobs if launcher.n_jobs > 0 else cores() + 1 + launcher.n_jobs
        return asked or max(1, cores() // max(1, workers))
    else:
        return asked
    return min(asked or reserved, reserved)


def _is_local_submitit(launcher: Any) -> bool:
    return launcher._target_.endswith("submitit_launcher.LocalLauncher")


@contextmanager
def turn(launcher: Any, folder: Path, threads: int | None) -> Iterator[None]:
    """Wait until cores are free, under a launcher that does not count them. A killed job frees its lock."""
    if not ("n_jobs" in launcher or _is_local_submitit(launcher)):
        yield
        return
    locks = [FileLock(folder / f".slot{slot}.lock") for slot in range(max(1, cores() // (threads or 1)))]
    for lock in itertools.cycle(locks):
        try:
            lock.acquire(blocking=False)
            break
        except Timeout:
            time.sleep(0.2 / len(locks))
    try:
        yield
    finally:
        lock.release()
