"""The timed methods of the benchmark. One call of `measure` times ours and its rivals, in turn, on one case."""

import math
import statistics
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlattice as tl
from experiments.isolation import peak_megabytes
from experiments.launches import counted
from experiments.published import MAX_CALLS, PUTS
from torchlattice.inputs import random_source, resolve_device
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import BATCH
from torchlattice.stage.problem import make_problem
from torchlattice.stage.programs.assignment import assign

OPTIONS = {"put": PUTS[0], "max-call": MAX_CALLS[-1]}
SOLVERS = {"alternating": "Alternating", "parametric": "ParametricDescent", "sqp": "SQP"}
# A smaller case loads and compiles the same code.
_WARM_UP = {"parents": 10, "samples": 300, "nodes": 30, "steps": 2, "paths": 2000, "problems": 2}
_TEMPERATURE = 0.3  # for clouds of unit variance: smooth, but no nodes merge

Figures = dict[str, float]


class Clock:
    """Times only what stands under `with clock():`, so that a method may prepare and judge its work untimed."""

    def __init__(self, device: torch.device) -> None:
        self.device, self.seconds = device, math.nan
        self.counts: dict[str, int] | None = None  # while it is a dict, the work is counted in place of being timed

    def _now(self) -> float:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)
        return time.perf_counter()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        if self.counts is not None:
            with counted() as self.counts:
                yield
            return
        began = self._now()
        yield
        self.seconds = self._now() - began


def stage_problem(parents: int, samples: int, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Normal clouds about normal forwards, with each variable narrower than the last, as principal components are."""
    random, spread = np.random.default_rng(0), 0.8 ** np.arange(dim)
    forwards = 50 + 1.5 * spread * random.standard_normal((parents, dim))
    return forwards[:, None] + spread * random.standard_normal((parents, samples, dim)), forwards


class StageCase:
    def __init__(self, clock: Clock, solver: Any, *, parents: int, samples: int, nodes: int, dim: int) -> None:
        self.clock, self.solver, self.count = clock, solver, nodes
        self.arrays = stage_problem(parents, samples, dim)
        self.samples, self.forwards = (torch.from_numpy(array).to(clock.device) for array in self.arrays)
        self.nodes: Tensor | None = None

    def quantize(self, seed: int) -> Figures:
        with self.clock():
            solution = tl.quantize(self.samples, self.forwards, self.count, solver=self.solver, seed=seed)
        self.nodes = solution.nodes if self.nodes is None else self.nodes
        return {"objective": float(solution.objective), "residual": solution.residual}

    def kmeans(self, seed: int) -> Figures:
        from sklearn.cluster import KMeans

        samples = self.arrays[0]
        points = samples.reshape(-1, samples.shape[2])
        with self.clock():
            fitted = KMeans(self.count, n_init=1, random_state=seed).fit(points)
        means = fitted.cluster_centers_[fitted.labels_].reshape(samples.shape).mean(1)
        return {"objective": fitted.inertia_ / len(points), "residual": self._residual(means)}

    def highs(self, seed: int) -> Figures:
        from experiments.highs import highs_assignments

        nodes = self._fixed_nodes().cpu().numpy()
        with self.clock():
            assignments, costs = highs_assignments(*self.arrays, nodes)
        return {"objective": costs.mean(), "residual": self._residual(assignments.mean(1) @ nodes)}

    def assign(self, seed: int) -> Figures:
        problem, nodes = make_problem(self.samples, self.forwards), self._fixed_nodes()
        with self.clock():
            plan = assign(problem, nodes).plan
        distances = (self.samples[:, :, None] - nodes[plan.index]).square().sum(3)
        means = (plan.transitions() @ nodes).cpu().numpy()
        return {"objective": float((plan.share * distances).sum(2).mean()), "residual": self._residual(means)}

    def backward(self, seed: int) -> Figures:
        samples, forwards = self.samples.clone().requires_grad_(), self.forwards.clone().requires_grad_()
        solution = tl.quantize(samples, forwards, self.count, solver=self.solver, seed=seed)
        loss = solution.objective + (solution.transitions @ solution.nodes.square()).mean()
        with self.clock():
            loss.backward()
        return {}

    def _fixed_nodes(self) -> Tensor:
        """Our nodes, spread by 1%: at the optimum outer forwards lie on the hull, where rounding decides an LP."""
        assert self.nodes is not None
        return self.nodes + 0.01 * (self.nodes - self.nodes.mean(0))

    def _residual(self, means: np.ndarray) -> float:
        forwards = self.arrays[1]
        return float((np.abs(means - forwards) / np.abs(forwards).max(0)).max())


class BatchCase:
    """`Quantizer`, forward and backward, on all the `problems` and on one of them: cold, and at a temperature."""

    def __init__(
        self, clock: Clock, solver: Any, *, problems: int, parents: int, samples: int, nodes: int, dim: int
    ) -> None:
        self.clock, self.solver, self.nodes, self.shape = clock, solver, nodes, (problems, parents, samples, dim)

    def _timed(self, rows: slice, temperature: float | None, seed: int) -> Figures:
        random = np.random.default_rng(seed)
        clouds = random.standard_normal(self.shape) + random.standard_normal((*self.shape[:2], 1, self.shape[3]))
        samples = torch.from_numpy(clouds[rows]).to(self.clock.device).requires_grad_()
        layer = tl.Quantizer(self.nodes, solver=self.solver, temperature=temperature, seed=seed)
        with self.clock():
            result = layer(samples)
            (result.objective.sum() + (result.transitions @ result.nodes.square()).sum()).backward()
        return {}

    def batch(self, seed: int) -> Figures:
        return self._timed(slice(None), _TEMPERATURE, seed)

    def one(self, seed: int) -> Figures:
        return self._timed(slice(1), _TEMPERATURE, seed)

    def cold_batch(self, seed: int) -> Figures:
        return self._timed(slice(None), None, seed)

    def cold_one(self, seed: int) -> Figures:
        return self._timed(slice(1), None, seed)


class LatticeCase:
    def __init__(self, clock: Clock, solver: Any, *, option: str, steps: int, nodes: int, paths: int) -> None:
        self.clock, self.solver, self.nodes, self.paths = clock, solver, nodes, paths
        self.option = OPTIONS[option]._replace(steps=steps)
        if steps != OPTIONS[option].steps:
            self.option = self.option._replace(published=math.nan)

    def _lattice(self, process: Any, seed: int) -> Any:
        return tl.build(process, self.option.steps, self.nodes, solver=self.solver, seed=seed, device=self.clock.device)

    def build(self, seed: int) -> Figures:
        with self.clock():
            lattice = self._lattice(self.option.process(), seed)
        return self._judged(lattice)

    def kmeans_lattice(self, seed: int) -> Figures:
        from experiments.baselines import kmeans_from_process

        with self.clock():
            lattice = kmeans_from_process(self.option.process(), self.option.steps, self.nodes, self.paths, seed)
        return self._judged(lattice)

    def _tracked_price(self, seed: int) -> Tensor:
        process = self.option.process()
        process.spot, process.volatility = (
            torch.tensor(value, dtype=torch.float64, device=self.clock.device, requires_grad=True)
            for value in (process.spot, process.volatility)
        )
        return tl.bermudan(self._lattice(process, seed), self.option.payoff).value

    def forward(self, seed: int) -> Figures:
        with self.clock():
            self._tracked_price(seed)
        return {}

    def backward(self, seed: int) -> Figures:
        price = self._tracked_price(seed)
        with self.clock():
            price.backward()
        return {}

    def evaluate(self, seed: int) -> Figures:
        process = self.option.process()
        option = self.option.valued(self._lattice(process, seed))
        with self.clock():
            trial = option.evaluate(process, self.paths, seed)
        return {"price_error": abs(trial.earned / self.option.published - 1)}

    def draw(self, seed: int) -> Figures:
        """The process's bare steps, with no checks, in batches that fit the cache."""
        process, random = self.option.process(), random_source(seed)
        with self.clock():
            for first in range(0, self.paths, BATCH):
                rows = min(BATCH, self.paths - first)
                values = process.initial()[0].to(self.clock.device).expand(rows, -1)
                for t in range(self.option.steps):
                    values, _ = process.step(values, None, t, Noise(rows, random, self.clock.device))
        return {}

    def _judged(self, lattice: Any) -> Figures:
        stages = zip(lattice.transitions, lattice.nodes[1:], lattice.forwards, strict=True)
        return {
            "residual": max(float((arcs @ nodes / forwards - 1).abs().max()) for arcs, nodes, forwards in stages),
            "price_error": abs(self.option.price(lattice) / self.option.published - 1),
        }


class CurveCase:
    """A lattice of a made-up yield curve whose longest rate is for so many `years`, under each rule for its rates."""

    def __init__(self, clock: Clock, solver: Any, *, years: int, steps: int, nodes: int) -> None:
        self.clock, self.solver, self.steps, self.nodes = clock, solver, steps, nodes
        self.maturities = {"short": years / 10, "middle": years / 2, "long": float(years)}

    def _timed(self, rule: str, seed: int) -> Figures:
        from experiments.bond_trader import fitted, made_up_curve

        step = f"{max(round(0.4 * self.maturities['long']), 1)}M"  # a year for thirty years, and a month for one
        process = fitted(made_up_curve(self.maturities), self.maturities, rule, step)
        with self.clock():
            tl.build(process, self.steps, self.nodes, solver=self.solver, seed=seed, device=self.clock.device)
        return {}

    def bond(self, seed: int) -> Figures:
        return self._timed("bond", seed)

    def curve(self, seed: int) -> Figures:
        return self._timed("curve", seed)


def measure(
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
    kinds: dict[str, Any] = {"problems": BatchCase, "parents": StageCase, "years": CurveCase, "option": LatticeCase}
    kind = next(case for key, case in kinds.items() if key in size)
    small = {key: min(size[key], most) for key, most in _WARM_UP.items() if key in size}
    runs: dict[str, list[Figures]] = {method: [] for method in repeats}
    warm, case = kind(clock, chosen, **size | small), kind(clock, chosen, **size)
    memory: dict[str, Any] = {}
    for seed in range(max(repeats.values())):
        for method in (method for method, count in repeats.items() if seed < count):
            if seed == 0:
                getattr(warm, method)(0)
            figures = getattr(case, method)(seed)
            if counts:
                clock.counts = {}
                getattr(case, method)(seed)
                figures, clock.counts = figures | clock.counts, None
            runs[method].append({"seconds": clock.seconds, **figures})
            # A peak never falls, so it is known only for the first method, before a rival has run.
            memory = memory or _memory(clock.device)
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
