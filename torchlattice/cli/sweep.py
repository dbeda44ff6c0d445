"""Running a sweep, in which Hydra launches one job for each combination of settings.

Each job runs in a process of its own, so that a crash or a kill for want of memory ends no other. That process is this
module, run as a program. It records its outcome in the job's folder, and the sweep ends with a table of them.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchlattice.cli.console import explain, say
from torchlattice.cli.gather import RECORD, gather, read_record, write_record
from torchlattice.cli.launchers import free_cores, start_local_ray, thread_limits, threads_per_job
from torchlattice.cli.settings import Settings, checked

LOG = "job.log"


class SweepEnded(BaseException):
    """Ends a sweep that failed. It is no Exception, which Hydra would turn into a warning when a callback raises it."""

    def __init__(self, error: Exception | None = None) -> None:
        self.error = error


def run_in_sweep(composed: DictConfig, runtime: Any, overrides: list[str], command: str) -> None:
    """Run one job with its share of the cores. A failure is recorded, not raised, so that it costs no other job."""
    folder = Path(runtime.runtime.output_dir)
    varied = {key.lstrip("+"): value for key, _, value in (override.partition("=") for override in overrides)}
    varied.pop("output", None)
    write_record(folder, varied, {"status": "unfinished"})  # what stays if the whole sweep is killed
    try:
        settings = checked(composed)
        request = {"settings": settings, "folder": str(folder), "command": command, "varied": varied}
        threads = threads_per_job(runtime.launcher, settings["threads"])
        environment = os.environ | thread_limits(threads)
        environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8:backslashreplace"}
        with free_cores(runtime.launcher, folder.parent, threads), (folder / LOG).open("wb") as log:
            status = subprocess.run(
                [sys.executable, "-P", "-m", __name__],
                input=json.dumps(request).encode(),
                stdout=log,
                stderr=log,
                env=environment,
                cwd=runtime.runtime.cwd,  # relative paths are the user's, wherever the launcher has put this process
            ).returncode
        if status:
            how = f"signal {-status}, perhaps for want of memory" if status < 0 else f"status {status}"
            write_record(folder, varied, {"status": "failed", "error": f"The job ended with {how}. See its {LOG}."})
    except Exception as error:
        write_record(folder, varied, {"status": "failed", "error": explain(error)})
    say(f"Job {folder.name}: {read_record(folder / RECORD)[1]['status']}")


def _work(settings: Settings, folder: str, command: str, varied: dict[str, str]) -> None:
    """What the job's own process does with the request."""
    began = time.monotonic()
    try:
        from torchlattice.cli.job import run_job

        outcome = {"status": "ok"} | run_job(settings, Path(folder), command)
    except Exception as error:
        outcome = {"status": "failed", "error": explain(error)}
        print(f"Error: {outcome['error']}")
    write_record(Path(folder), varied, outcome | {"seconds": round(time.monotonic() - began, 1)})


class SweepCallback(Callback):
    """Starts a local Ray before a sweep if it needs one, and gathers the table after it.

    conf/config.yaml and users' saved configs name this class by its path, so it must stay here.
    """

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        self.earlier = _records(Path(config.hydra.sweep.dir))
        if config.hydra.launcher._target_.endswith(".RayLauncher"):
            try:
                start_local_ray(config.hydra.launcher.ray.init)
            except Exception as error:
                raise SweepEnded(error) from None

    def on_multirun_end(self, config: DictConfig, **_: Any) -> None:
        folder = Path(config.hydra.sweep.dir)
        try:
            gather(folder)
        except Exception as error:
            raise SweepEnded(error) from None
        if any(read_record(path)[1]["status"] != "ok" for path, _ in _records(folder) - self.earlier):
            raise SweepEnded


def _records(folder: Path) -> set[tuple[Path, int]]:
    return {(path, path.stat().st_mtime_ns) for path in folder.rglob(RECORD)}


if __name__ == "__main__":
    _work(**json.load(sys.stdin))
