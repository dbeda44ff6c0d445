"""The speed of `optimize`: on a hydro-thermal system beside the textbook loop, and on a gas store as its stages grow.

Each measurement has a process of its own. Times include compiling the stages, and leave out loading the libraries.
"""

import math
import sys
import time
from pathlib import Path
from typing import Any

import cvxpy as cp
import numpy as np

import torchlattice as tl
from experiments.helpers.harness import Output, run
from experiments.helpers.hydro_system import made_up_inflows, read_system
from experiments.helpers.isolation import isolated, machine, peak_megabytes
from experiments.helpers.textbook_sddp import textbook_bounds
from torchlattice.cli.console import say
from torchlattice.decisions.training.history import Row

_SHARE_OF_BOUND = 0.99  # of a converged run's, if no target is given
_STORE: dict[str, Any] = {
    "volume": (-1, 2),
    "capacity": 100,
    "inventory": 20,
    "total": (0, 0),
    "cost": 0.2,
    "discount": 0.9999,
}
_TIMED_ITERATIONS = 10


def experiment(config: Any, output: Output) -> None:
    say(", ".join(f"{key} {value}" for key, value in machine().items()))
    system = None if config.system is None else str(Path(config.system).expanduser().resolve())
    if config.lattice is None:
        lattice = tl.build(tl.Seasonal.fit(made_up_inflows(read_system(system))), config.steps, config.nodes)
    else:
        lattice = (tl.load if config.lattice.endswith(".safetensors") else tl.import_lattice)(config.lattice)
    path = (output.folder / "lattice.safetensors").resolve()
    lattice.save(path)
    problem = {"lattice": str(path), "system": system, "month": config.first_month}
    target = (
        config.target
        or _SHARE_OF_BOUND * isolated("experiments.benchmarks.sddp_speed:ours", problem | {"seed": 0})["bound"]
    )

    runs = []
    for seed in config.seeds:
        for solver, threads in [("textbook", 1), *(("ours", count) for count in config.threads)]:
            found = isolated(
                f"experiments.benchmarks.sddp_speed:{solver}", problem | {"seed": seed, "target": target}, threads
            )
            runs.append({"solver": solver, "threads": threads, "seed": seed} | found)
    table = output.table("runs", runs, {"bound": ",.0f"})
    say(f"To a bound of {target:,.0f}, and to convergence")
    summary = table.drop(columns=["seed", "bound"]).groupby(["solver", "threads"]).agg(["median", "max"])
    output.table("hydro", summary.set_axis(["_".join(column) for column in summary], axis=1))
    stores = [{"steps": steps, "nodes": config.store_nodes, "solver": "simplex"} for steps in config.store_steps]
    stores += [size | {"solver": "highs"} for size in stores[:1]]
    output.table(
        "store", [size | isolated("experiments.benchmarks.sddp_speed:store", size) for size in stores], {"off": "+.3%"}
    )


def ours(lattice: str, system: str | None, month: int, seed: int, target: float = math.inf) -> dict[str, float]:
    loaded, described = tl.load(lattice), read_system(system)
    tl.optimize(_prices(2, 2), _store)  # loads the compiled code
    reached: dict[str, float] = {}
    clock = _Clock()

    def note(row: Row) -> None:
        if row.bound >= target and not reached:
            reached.update(clock.read(row.iteration))

    policy = tl.optimize(loaded, described.stage(month), discount=described.discount, seed=seed, progress=note)
    end = {"converged_seconds": policy.history["seconds"].iloc[-1], "bound": policy.value.item()}
    return reached | end | {"megabytes": peak_megabytes()}


def textbook(lattice: str, system: str | None, month: int, seed: int, target: float) -> dict[str, float]:
    loaded, described = tl.load(lattice), read_system(system)
    clock, bounds = _Clock(), textbook_bounds(loaded, described.stage(month), described.discount, seed)
    for iteration, bound in enumerate(bounds, 1):
        if bound >= target:
            return clock.read(iteration) | {"bound": bound, "megabytes": peak_megabytes()}
    raise tl.ConvergenceError(f"The baseline has not reached the target of {target:,.0f}. Choose a lower one.")


def store(steps: int, nodes: int, solver: str | None = None) -> dict[str, float]:
    """A store that `swing` values exactly."""
    lattice = _prices(steps, nodes)
    tl.optimize(_prices(2, 2), _store)
    seconds = tl.optimize(lattice, _store, iterations=1 + _TIMED_ITERATIONS, tolerance=1e-12, solver=solver).history[
        "seconds"
    ]
    policy = tl.optimize(lattice, _store, discount=_STORE["discount"], tolerance=1e-3, solver=solver)
    return {
        "seconds_an_iteration": float(seconds.diff().median()),
        "iterations": len(policy.history),
        "seconds": policy.history["seconds"].iloc[-1],
        "off": float(policy.value / tl.swing(lattice, lambda values, t: values[:, 0], **_STORE).value) - 1,
    }


def _prices(steps: int, nodes: int) -> tl.Lattice:
    curve = 30 + 6 * np.sin(2 * np.pi * np.arange(1, steps + 1) / 365 + np.pi)
    model = tl.MeanReverting(30.0, 0.8, 4.0, dt=1 / 365, curve=curve.tolist(), positive=True, names=["gas"])
    return tl.build(model, steps, nodes)


def _store(s: Any) -> cp.Problem:
    level = s.state("level", initial=_STORE["inventory"], lower=0, upper=_STORE["capacity"])
    sold = cp.Variable(bounds=list(_STORE["volume"]) if s.t else [0, 0])
    limits = [level.after == level.before - sold] + [level.after == _STORE["inventory"]] * s.last
    return cp.Problem(cp.Maximize(s.value("gas") * sold - _STORE["cost"] * cp.abs(sold)), limits)


class _Clock:
    def __init__(self) -> None:
        self._wall, self._processor = time.perf_counter(), time.process_time()

    def read(self, iteration: int) -> dict[str, float]:
        wall, processor = time.perf_counter() - self._wall, time.process_time() - self._processor
        return {"iterations": iteration, "seconds": wall, "processor_seconds": processor}


if __name__ == "__main__":
    sys.exit(run(experiment, "sddp_speed"))
