"""Fitting the jobs of a sweep to the Hydra launcher that runs them: joblib, Ray or submitit.

This decides how many threads a job gets, makes it wait for free cores where the launcher does not, and starts a
private Ray for a sweep on one machine. Whatever the package uses of Ray's insides stands here.
"""

import itertools
import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

from filelock import FileLock, Timeout
from omegaconf import DictConfig, OmegaConf

from torchlattice.errors import InputError

POLL_SECONDS = 0.2  # for one round of the locks: short beside a job, and long enough to leave the cores to it
RAY_STORE_BYTES = 80_000_000  # Ray's object store can be small, since only configs pass through it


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
def free_cores(launcher: Any, folder: Path, threads: int | None) -> Iterator[None]:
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
            time.sleep(POLL_SECONDS / len(locks))
    try:
        yield
    finally:
        lock.release()


def start_local_ray(init: DictConfig) -> None:
    """Without a cluster's address, start a Ray that stays on the loopback interface. The launcher then uses it."""
    if (init.get("address") or os.environ.get("RAY_ADDRESS") or "local") != "local":
        return
    os.environ["RAY_USAGE_STATS_ENABLED"] = "0"
    os.environ["RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER"] = "0"  # on any system, this binds Ray to the loopback address
    import ray

    given: Any = OmegaConf.to_container(init, resolve=True)
    options = {"include_dashboard": False, "logging_level": logging.WARNING} | given | {"address": "local"}
    options.setdefault("object_store_memory", RAY_STORE_BYTES)
    options["resources"] = {"TPU": 0} | options.get("resources", {})  # Ray asks Google's metadata host about TPUs
    try:
        with ExitStack() as stack:
            stack.enter_context(patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False))
            if not options["include_dashboard"]:
                # Even with the statistics off, Ray's API server asks the metadata addresses of three clouds where it
                # is running. No setting stops that, and a sweep has no use for the server.
                stack.enter_context(patch("ray._private.node.Node.start_api_server"))
                # This selects the minimal agent. The full one can miss Ray's fixed 15 s to start on a busy machine.
                stack.enter_context(patch("ray._private.utils.get_dashboard_dependency_error", create=True))
            ray.init(ignore_reinit_error=True, **options)
    except Exception as error:
        raise InputError(f"Ray did not start: {error}\nOn one machine, hydra/launcher=joblib does the same.") from None
