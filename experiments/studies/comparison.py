"""The paper's comparison: which algorithm ends lowest, how fast, and can SQP improve on it?"""

import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.markets import market_process
from torchlattice.cli.console import say
from torchlattice.quantization.solvers.paper.common import starting_point
from torchlattice.tensors.inputs import random_source, whole_number

LABELS = {
    "alternating": "1.1 Alternating",
    "parametric": "1.2 ParametricDescent",
    "sqp": "2 SQP, identity",
    "sqp_exact": "2 SQP, exact Hessian",
    "lagrangian": "AugmentedLagrangian",
}


@dataclass(frozen=True)
class Recorder(tl.Solver):
    """The default solver, keeping the problems that `build` gives it."""

    problems: list[tl.Problem] = field(default_factory=list, repr=False)

    def solve(
        self, problem: tl.Problem, nodes: int, start: tl.Solution | Tensor | None, random: np.random.Generator
    ) -> tl.Solution:
        self.problems.append(problem)
        return tl.AugmentedLagrangian().solve(problem, nodes, start, random)


def experiment(config: Any, output: harness.Output) -> None:
    _check(config)
    solvers = {
        "alternating": tl.Alternating(max_iterations=config.max_iterations),
        "parametric": tl.ParametricDescent(max_iterations=config.max_iterations),
        "sqp": tl.SQP(max_iterations=config.max_iterations),
        "sqp_exact": tl.SQP(hessian="exact", max_iterations=config.max_iterations),
        "lagrangian": tl.AugmentedLagrangian(),
    }
    solvers, restart = (
        {name: solvers[name] for name in config.solvers},
        tl.SQP(max_iterations=config.restart_iterations),
    )
    rows, curves = [], []
    for number, (case, problem, start, first) in enumerate(_cases(config)):
        say(", ".join(f"{key} {value}" for key, value in case.items()))
        for name, solver in solvers.items():
            if number == 0:
                _timed(solver, problem, start, 0)  # imports and compiles, off the clock
            solution, seconds = _timed(solver, problem, start, case["seed"])
            again, more_seconds = _timed(restart, problem, solution, case["seed"])
            figures = {
                "parents": len(problem.samples),
                "nodes": len(solution.nodes),
                "start_objective": first,
                "objective": float(solution.objective),
                "residual": solution.residual,
                "stationarity": solution.stationarity,
                "iterations": _iterations(name, solution),
                "seconds": seconds,
                "status": solution.status,
                "restart_objective": float(again.objective),
                "restart_stationarity": again.stationarity,
                "restart_seconds": more_seconds,
            }
            rows.append(case | {"solver": name} | figures)
            curves += [case | {"solver": name} | line._asdict() for line in solution.history]

    runs = output.table("runs", rows, show=False)
    percentages = {"above_best": ".1%", "restart_gain": ".2%", "residual": ".0e", "stationarity": ".1e"}
    output.table("comparison", summary(runs), formats=percentages)
    output.figure("convergence", convergence(output.table("histories", curves, show=False)))


def stage_problem(process: Any, size: list[int], stage: int, construction: str, seed: int) -> tl.Problem:
    """The problem that `build` poses at `stage`, after earlier stages with as many nodes as it is to have parents."""
    (parents, samples, nodes), recorder = size, Recorder()
    counts = [parents] * (stage - 1) + [nodes]
    tl.build(process, stage, counts, samples=samples, construction=construction, solver=recorder, seed=seed)
    if len(recorder.problems) < stage:
        raise tl.InputError(f"With size {size} the samples themselves can be the nodes. Use more samples.")
    return recorder.problems[-1]


def summary(runs: pd.DataFrame) -> pd.DataFrame:
    """Medians over the seeds, but the worst residual. `above_best` is against the lowest objective of that problem."""
    best = runs.groupby(["size", "seed"])["objective"].transform("min")
    runs = runs.assign(above_best=runs.objective / best - 1, restart_gain=1 - runs.restart_objective / runs.objective)
    columns = ["objective", "above_best", "residual", "stationarity", "iterations", "seconds", "restart_gain"]
    how = dict.fromkeys(columns, "median") | {"residual": "max"}
    return runs.groupby(["size", "start", "solver"], sort=False).agg(how)


def convergence(curves: pd.DataFrame) -> Figure:
    """The first seed of each size and start. A dot marks what the solver returned."""
    curves = curves[curves.seed == curves.seed.iloc[0]]
    sizes, starts = list(curves["size"].unique()), list(curves.start.unique())
    figure, axes = harness.subplots(len(starts), len(sizes), squeeze=False, sharex="col")
    for (size, start, name), curve in curves.groupby(["size", "start", "solver"], sort=False):
        axis = axes[starts.index(start), sizes.index(size)]
        style = {"color": f"C{list(LABELS).index(name)}", "marker": "o", "markevery": [-1], "label": LABELS[name]}
        axis.plot(curve.seconds, curve.objective, drawstyle="steps-post", **style)
        axis.set(xscale="log", xlabel="seconds", ylabel="objective", title=f"{size}, {start} start")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=min(2 * len(sizes), 5))
    return figure


def _cases(config: Any) -> Iterator[tuple[dict[str, Any], tl.Problem, Tensor, float]]:
    process = market_process(config.market, config.path, rates="curve")  # as the paper has it
    for size, seed in product(config.sizes, config.seeds):
        with torch.no_grad():
            problem = stage_problem(process, size, config.stage, config.construction, seed)
        for initial in config.starts:
            nodes = starting_point(problem, size[2], None, initial, random_source(seed)).nodes
            value = starting_point(problem, size[2], nodes, initial, random_source(seed)).value
            yield {"size": "K={} L={} n={}".format(*size), "seed": seed, "start": initial}, problem, nodes, value


def _timed(solver: tl.Solver, problem: tl.Problem, start: tl.Solution | Tensor, seed: int) -> tuple[tl.Solution, float]:
    count, began = len(start.nodes if isinstance(start, tl.Solution) else start), time.perf_counter()
    with torch.no_grad():
        return solver.solve(problem, count, start, random_source(seed)), time.perf_counter() - began


def _iterations(name: str, solution: tl.Solution) -> int:
    """Node steps, trial steps, SQP steps or rounds: the history has further lines for the start and the end."""
    lines = len(solution.history)
    return {"alternating": lines // 2, "lagrangian": lines - 1}.get(name, lines - 2)


def _check(config: Any) -> None:
    if config.path is None and config.market != "bundled":
        raise tl.InputError(f"market={config.market} needs its history. Give path=FILE, or use market=bundled.")
    whole_number(config.stage, "stage", 2)
    if config.construction not in ("paper", "means"):
        raise tl.InputError(f"construction must be paper or means; got {config.construction!r}.")
    for key in ("sizes", "seeds", "starts", "solvers"):
        if not isinstance(getattr(config, key), list) or not getattr(config, key):
            raise tl.InputError(f"{key} must be a list that is not empty, as in {key}=[...].")
    if any(not isinstance(size, list) or len(size) != 3 for size in config.sizes):
        raise tl.InputError("Each of sizes must be [parents, samples, nodes], as in sizes=[[10,200,20]].")
    for key, known in (("starts", ["explicit", "kmeans"]), ("solvers", list(LABELS))):
        if unknown := [name for name in getattr(config, key) if name not in known]:
            raise tl.InputError(f"{key} has the unknown {unknown[0]!r}. Choose from {', '.join(known)}.")


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "comparison"))
