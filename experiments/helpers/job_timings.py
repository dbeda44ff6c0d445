"""The benchmark's methods on the command: a whole job in a new process, from Python's start to its exit."""

import os
import statistics
import subprocess
import sys
import tempfile
from typing import Any

from experiments.helpers.clock import Clock, Figures
from torchlattice.errors import LatticeError

COMMAND = (sys.executable, "-m", "torchlattice")


class JobCase:
    """The default job, with the command's own solver and device. A size of None is left to the command too."""

    def __init__(self, clock: Clock, solver: Any, **size: int | None) -> None:
        self.clock = clock
        self.arguments = [f"{key}={value}" for key, value in size.items() if value is not None]
        self.warm_times: list[float] = []

    def _run(self, **environment: str) -> Figures:
        environment = os.environ | environment | {"PYTHONPATH": os.pathsep.join(sys.path)}
        before = os.times()
        with tempfile.TemporaryDirectory() as folder, self.clock():
            done = subprocess.run(
                [*COMMAND, *self.arguments], capture_output=True, text=True, cwd=folder, env=environment
            )
        if done.returncode:
            raise LatticeError(f"The job ended with status {done.returncode}. {done.stderr.strip()}")
        after = os.times()
        used = after.children_user + after.children_system - before.children_user - before.children_system
        return {"processor_seconds": used}

    def job(self, seed: int) -> Figures:
        if not self.warm_times:
            self._run()  # to fill the caches
        figures = self._run()
        self.warm_times.append(self.clock.seconds)
        return figures

    def first_job(self, seed: int) -> Figures:
        """As after an installation, when Numba has compiled nothing. What it takes beyond `job` is the compiling."""
        if not self.warm_times:
            self.job(seed)
        with tempfile.TemporaryDirectory() as empty:
            figures = self._run(NUMBA_CACHE_DIR=empty)
        return figures | {"compile_seconds": self.clock.seconds - statistics.median(self.warm_times)}
