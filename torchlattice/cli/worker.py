"""One job of a sweep, in a process of its own: a crash, or a kill for want of memory, then ends no other job."""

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


def run_worker(order: dict[str, Any], threads: int | None, cwd: str) -> int:
    environment = os.environ | thread_limits(threads)
    environment |= {"PYTHONPATH": os.pathsep.join(sys.path), "PYTHONIOENCODING": "utf-8:backslashreplace"}
    with Path(order["folder"], LOG).open("wb") as log:
        return subprocess.run(
            [sys.executable, "-P", "-m", "torchlattice.cli.worker"],
            input=json.dumps(order).encode(),
            stdout=log,
            stderr=log,
            env=environment,
            cwd=cwd,  # relative paths are the user's, wherever the launcher has put this process
        ).returncode


def main() -> None:
    order, began = json.load(sys.stdin), time.monotonic()
    folder = Path(order["folder"])
    try:
        from torchlattice.cli.job import run_job

        outcome = {"status": "ok"} | run_job(order["settings"], folder, order["command"])
    except Exception as error:
        outcome = {"status": "failed", "error": explain(error)}
        print(f"Error: {outcome['error']}")
    write_record(folder, order["varied"], outcome | {"seconds": round(time.monotonic() - began, 1)})


if __name__ == "__main__":
    main()
