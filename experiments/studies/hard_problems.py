"""How often does the default solver stall where the nodes can hardly surround the forwards?"""

import sys
import time
from typing import Any

import numpy as np

import torchlattice as tl
from experiments.helpers import harness
from torchlattice.cli.console import say

BOUNDS = ("none", "lower", "mixed", "box")


def hard_problem(seed: int) -> tuple[str, dict[str, Any]]:
    """The kind of bounds, and arguments for `quantize`: many parents, and one to four more nodes than variables.

    Every problem is feasible. With at most one bound on each variable, a simplex in that corner holds the forwards.
    In a box, the forwards are drawn as averages of as many points of the box as there are nodes.
    """
    random = np.random.default_rng(seed)
    dim, parents, count = random.integers(2, 7), random.integers(20, 81), random.integers(20, 101)
    nodes, bounds = int(dim + random.integers(1, 5)), BOUNDS[seed % len(BOUNDS)]
    spread = random.uniform(0.5, 1) ** np.arange(dim)  # each variable narrower than the last, as factors are

    def draw(*shape: int) -> np.ndarray:
        return spread * (random.standard_t(4, (*shape, dim)) if heavy_tails else random.normal(size=(*shape, dim)))

    heavy_tails = random.random() < 0.5
    corners = 3 * draw(nodes)
    forwards = random.dirichlet(np.ones(nodes), parents) @ corners if bounds == "box" else draw(parents)
    samples = forwards[:, None] + random.uniform(0.2, 1.5) * draw(parents, count)
    weights = np.exp(random.choice([0, 1, 3]) * random.normal(size=parents))

    margin = random.choice([0, 0.05, 0.5]) * spread
    lower, upper = forwards.min(0) - margin, forwards.max(0) + margin
    side = random.integers(3, size=dim)  # per variable: bounded below, above or not at all
    limits = {
        "none": {},
        "lower": {"lower": lower},
        "mixed": {"lower": np.where(side == 0, lower, -np.inf), "upper": np.where(side == 1, upper, np.inf)},
        "box": {"lower": corners.min(0), "upper": corners.max(0)},
    }
    return bounds, {"samples": samples, "forwards": forwards, "nodes": nodes, "weights": weights, **limits[bounds]}


def solved(seed: int) -> dict[str, Any]:
    bounds, arguments = hard_problem(seed)
    parents, _, dim = arguments["samples"].shape
    row = {"seed": seed, "bounds": bounds, "parents": parents, "nodes": arguments["nodes"], "dim": dim}
    began = time.perf_counter()
    try:
        solution = tl.quantize(**arguments)
    except tl.LatticeError:
        return row | {"status": "refused", "seconds": time.perf_counter() - began}
    return row | {
        "status": solution.status,
        "seconds": time.perf_counter() - began,
        "objective": float(solution.objective),
        "stationarity": solution.stationarity,
    }


def experiment(config: Any, output: harness.Output) -> None:
    seeds = range(config.first_seed, config.first_seed + config.problems)
    runs = output.table("hard_problems", map(solved, seeds), show=False)
    counts = runs.groupby(["bounds", "status"]).size().unstack(fill_value=0)
    output.table("statuses", counts)
    say(f"{(runs['status'] != 'converged').sum()} of {len(runs)} did not converge, in {runs['seconds'].sum():.0f} s")


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "hard_problems"))
