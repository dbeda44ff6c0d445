"""Running one job of a sweep in a process of its own, so that a crash or a kill for want of memory ends no other job.

`run_worker` starts this module as that process, and `main` reads the job's request from its standard input.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from torchlattice.cli.console import explain
from torchlattice.cli.gather import write_record
from torchlattice.cli.launchers import thread_limits

LOG = "job.log"


def run_worker(request: dict[str, Any], threads: int | None, cwd: str) -> int:
    """Run the job in a new process, with its output in the job's log, and return the exit status."""
    environment = os.environ | thread_limits(threads)
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8:backslashreplace"}
    with Path(request["folder"], LOG).open("wb") as log:
        return subprocess.run(
            [sys.executable, "-P", "-m", "torchlattice.cli.worker"],
            input=json.dumps(request).encode(),
            stdout=log,
            stderr=log,
            env=environment,
            cwd=cwd,  # relative paths are the user's, wherever the launcher has put this process
        ).returncode


def main() -> None:
    request = json.load(sys.stdin)
    began = time.monotonic()
    folder = Path(request["folder"])
    try:
        from torchlattice.cli.job import run_job

        outcome = {"status": "ok"} | run_job(request["settings"], folder, request["command"])
    except Exception as error:
        outcome = {"status": "failed", "error": explain(error)}
        print(f"Error: {outcome['error']}")
    write_record(folder, request["varied"], outcome | {"seconds": round(time.monotonic() - began, 1)})


if __name__ == "__main__":
    main()
