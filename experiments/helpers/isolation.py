"""Running a measurement in a process of its own, so that its peak memory and its threads are its own too."""

import json
import math
import os
import platform
import re
import subprocess
import sys
from importlib import import_module, metadata
from pathlib import Path
from typing import Any

from torchlattice.errors import LatticeError

_POOLS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS")
_PACKAGES = ["torchlattice", "torch", "numpy", "scipy", "numba", "pandas", "cvxpy", "highspy"]
_PACKAGES += ["scikit-learn", "faiss-cpu"]


def isolated(function: str, arguments: dict[str, Any], threads: int = 1, cap: int | None = None) -> Any:
    """Call "module:name" with JSON arguments. `cap` bounds the address space in bytes, on systems that can."""
    finished = subprocess.run(
        [sys.executable, "-m", __name__],
        input=json.dumps([function, arguments, cap]),
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        env=os.environ | dict.fromkeys(_POOLS, str(threads)),
    )
    if finished.returncode:
        cause = (finished.stderr.strip().splitlines() or [f"killed, with status {finished.returncode}"])[-1]
        raise LatticeError(cause)
    return json.loads(finished.stdout.splitlines()[-1])


def peak_megabytes() -> float:
    """The most resident memory that this process has held; NaN on Windows."""
    # Linux hands a parent's figure in getrusage down to its child.
    if found := _system_line("self/status", "VmHWM"):
        return int(found.split()[0]) * 1024 / 1e6
    if sys.platform != "darwin":
        return math.nan
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def machine() -> dict[str, Any]:
    return {
        "processor": _system_line("cpuinfo", "model name") or platform.processor() or platform.machine(),
        "cores": len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count(),
        "system": platform.system(),
        "python": platform.python_version(),
    } | {name: next((found.version for found in metadata.distributions(name=name)), "") for name in _PACKAGES}


def _system_line(file: str, key: str) -> str:
    path = Path("/proc", file)
    found = re.search(rf"^{key}\s*:(.*)", path.read_text(), re.MULTILINE) if path.exists() else None
    return found[1].strip() if found else ""


def _serve() -> None:
    function, arguments, cap = json.load(sys.stdin)
    if cap and sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    module, _, name = function.partition(":")
    print(json.dumps(getattr(import_module(module), name)(**arguments)))


if __name__ == "__main__":
    _serve()
