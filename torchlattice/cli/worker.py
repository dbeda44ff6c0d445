"""One job of a sweep, in a process of its own: a crash, or a kill for want of memory, then ends no other job."""

import json
import sys
import time
from pathlib import Path

from torchlattice.cli.console import explain
from torchlattice.cli.gather import write_record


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
