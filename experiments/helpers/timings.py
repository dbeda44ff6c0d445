"""Timing one case of the benchmark. One call of `measure` runs ours and its rivals in turn.

A kind of case is a class in one of the `*_timings.py` files, and its methods are what a preset may name.
"""

import statistics
from typing import Any, NamedTuple

import torch

import torchlattice as tl
from experiments.helpers.clock import Clock, Figures
from experiments.helpers.isolation import peak_megabytes
from experiments.helpers.job_timings import JobCase
from experiments.helpers.large_timings import AssetsCase, HoursCase
from experiments.helpers.lattice_timings import CurveCase, LatticeCase
from experiments.helpers.stage_timings import BatchCase, StageCase
from torchlattice.tensors.inputs import resolve_device

SOLVERS = {"alternating": "Alternating", "parametric": "ParametricDescent", "sqp": "SQP"}
# A smaller case loads and compiles the same code.
_WARM_UP = {"parents": 10, "samples": 300, "nodes": 30, "steps": 2, "paths": 2000, "problems": 2}
_STAGE = ("parents", "samples", "nodes", "dim")


class Kind(NamedTuple):
    case: Any
    keys: tuple[str, ...]  # what the entries of a size are
    warm_up: dict[str, int] | None = (
        _WARM_UP  # the largest size that is run first; None if the work is in another process
    )


KINDS = {
    "stage": Kind(StageCase, _STAGE),
    "batch": Kind(BatchCase, ("problems", *_STAGE)),
    "option": Kind(LatticeCase, ("option", "steps", "nodes")),
    "trial": Kind(LatticeCase, ("option", "steps", "nodes", "paths")),
    "curve": Kind(CurveCase, ("years", "steps", "nodes")),
    # Wide and long lattices have code of their own, which a tiny case would not reach.
    "assets": Kind(AssetsCase, ("dim", "steps", "nodes"), {"steps": 3, "nodes": 400}),
    "hours": Kind(HoursCase, ("steps", "nodes"), {"steps": 100}),
    "job": Kind(JobCase, ("steps", "nodes"), None),
}


def measure(
    kind: str,
    size: dict[str, Any],
    repeats: dict[str, int],
    solver: str,
    kernel: str,
    dtype: str,
    device: str,
    counts: bool = False,
) -> list[dict[str, Any]]:
    """Return a row per method in `repeats`, which says how often to run each. Each repeat has its own seed.

    With `counts`, each timed run is followed by one that counts its launches and waits.
    """
    clock = Clock(resolve_device(device))
    chosen = tl.AugmentedLagrangian(kernel, dtype) if solver == "lagrangian" else getattr(tl, SOLVERS[solver])()
    runs: dict[str, list[Figures]] = {method: [] for method in repeats}
    make, _, most = KINDS[kind]
    case = make(clock, chosen, **size)
    warm = most and make(clock, chosen, **size | {key: min(size[key], most[key]) for key in most if key in size})
    memory: dict[str, Any] = {}
    for seed in range(max(repeats.values())):
        for method in (method for method, count in repeats.items() if seed < count):
            if seed == 0 and warm:
                getattr(warm, method)(0)
            figures = getattr(case, method)(seed)
            if counts:
                clock.counts = {}
                getattr(case, method)(seed)
                figures, clock.counts = figures | clock.counts, None
            runs[method].append({"seconds": clock.seconds, **figures})
            # A peak never falls, so it is known only for the first method, before a rival has run.
            if warm and not memory:
                memory = _memory(clock.device)
    return [
        {"method": method, "repeats": len(found), "fastest": min(run["seconds"] for run in found)}
        | {key: float(statistics.median(run[key] for run in found)) for key in found[0]}
        | (memory if method == next(iter(repeats)) else {})
        for method, found in runs.items()
    ]


def _memory(device: torch.device) -> dict[str, Any]:
    if device.type != "cuda":
        return {"peak_mb": peak_megabytes()}
    on_card = torch.cuda.max_memory_allocated(device) / 1e6
    return {"peak_mb": peak_megabytes(), "gpu_peak_mb": on_card, "gpu": torch.cuda.get_device_name(device)}
