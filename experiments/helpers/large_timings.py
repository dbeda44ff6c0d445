"""The benchmark's methods on large lattices: wide ones of several assets, and long ones of an hourly price."""

import math
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchlattice as tl
from experiments.helpers.clock import Clock, Figures
from experiments.helpers.isolation import peak_megabytes
from experiments.helpers.references import SobolReference

SPOT, VOLATILITY, CORRELATION, RATE = 100.0, 0.25, 0.3, 0.05  # of each asset, over one year
PAYOFFS: dict[str, Callable[[Tensor], Tensor]] = {
    "max": lambda prices: (prices.amax(1) - SPOT).relu(),
    "basket": lambda prices: (prices.mean(1) - SPOT).relu(),
    "exchange": lambda prices: (prices[:, 0] - prices[:, -1]).relu(),
}
REFERENCE_POINTS = 2**16  # they leave the true prices far surer than a lattice's
KMEANS_SAMPLES = 256  # for each node, as a build draws for each parent
KMEANS_RUNS = 51  # of which the median is taken, since one lasts a few milliseconds


class AssetsCase:
    """A year of `dim` correlated lognormal assets."""

    def __init__(self, clock: Clock, solver: Any, *, dim: int, steps: int, nodes: int) -> None:
        if dim < 2:
            raise tl.InputError("The exchange option needs two variables at least.")
        self.clock, self.solver, self.steps, self.nodes = clock, solver, steps, nodes
        self.spot = torch.full((dim,), SPOT, dtype=torch.float64)
        self.volatility = torch.full_like(self.spot, VOLATILITY)
        self.correlation = CORRELATION + (1 - CORRELATION) * torch.eye(dim, dtype=torch.float64)

    def _process(self, spot: Tensor, volatility: Tensor) -> Any:
        return tl.GeometricBrownian(spot, volatility, RATE, dt=1 / self.steps, correlation=self.correlation)

    def _lattice(self, process: Any, seed: int) -> Any:
        return tl.build(process, self.steps, self.nodes, solver=self.solver, seed=seed, device=self.clock.device)

    def _price(self, lattice: Any, name: str) -> Tensor:
        """Not discounted, like the reference."""
        return tl.european(lattice, lambda prices, t: PAYOFFS[name](prices))

    def build(self, seed: int) -> Figures:
        with self.clock():
            lattice = self._lattice(self._process(self.spot, self.volatility), seed)
        truth = SobolReference(self.spot * math.exp(RATE), self.volatility, self.correlation, 1.0, REFERENCE_POINTS)
        errors = {
            f"{name}_error": self._price(lattice, name).item() / truth.mean(payoff).item() - 1
            for name, payoff in PAYOFFS.items()
        }
        return errors | {"price_error": max(map(abs, errors.values()))}

    def round_trip(self, seed: int) -> Figures:
        """Build with gradients, save, load, check and differentiate. Give each one's time, and the peak so far."""
        figures = {}

        def phase(name: str, work: Callable[[], Any]) -> Any:
            began = time.perf_counter()
            result = work()
            figures.update({f"{name}_seconds": time.perf_counter() - began, f"{name}_peak_mb": peak_megabytes()})
            return result

        spot, volatility = self.spot.clone().requires_grad_(), self.volatility.clone().requires_grad_()
        with tempfile.TemporaryDirectory() as folder, self.clock():
            file = Path(folder, "lattice.safetensors")
            lattice = phase("build", lambda: self._lattice(self._process(spot, volatility), seed))
            phase("save", lambda: lattice.save(file))
            loaded = phase("load", lambda: tl.load(file))
            findings = phase("check", lambda: tl.check(loaded, self._process(self.spot, self.volatility)))
            phase("differentiate", lambda: self._price(lattice, "max").backward())
            figures["file_mb"] = file.stat().st_size / 1e6
        return figures | {"residual": findings.forward_error.max().item()}


class HoursCase:
    """A power price that reverts to its mean within days, with a stage for each hour."""

    def __init__(self, clock: Clock, solver: Any, *, steps: int, nodes: int) -> None:
        self.clock, self.solver, self.steps, self.nodes = clock, solver, steps, nodes
        self.process = tl.MeanReverting(40.0, 300.0, 200.0, dt=1 / 8760)
        self.lattices: dict[int, Any] = {}  # by seed, so that checking and reporting need no build of their own

    def _built(self, seed: int) -> Any:
        if seed not in self.lattices:
            self.build(seed)
        return self.lattices[seed]

    def build(self, seed: int) -> Figures:
        with self.clock():
            self.lattices[seed] = tl.build(
                self.process, self.steps, self.nodes, solver=self.solver, seed=seed, device=self.clock.device
            )
        return {}

    def stage(self, seed: int) -> Figures:
        """The build's time for each stage, with its simulation and all else."""
        self.build(seed)
        return {"seconds": self.clock.seconds / self.steps}

    def kmeans(self, seed: int) -> Figures:
        """Only the clustering of one stage's samples."""
        from sklearn.cluster import KMeans

        points = np.random.default_rng(seed).standard_normal((KMEANS_SAMPLES * self.nodes, 1))
        times = []
        for run in range(KMEANS_RUNS):
            with self.clock():
                KMeans(self.nodes, n_init=1, random_state=run).fit(points)
            times.append(self.clock.seconds)
        return {"seconds": statistics.median(times)}

    def check(self, seed: int) -> Figures:
        lattice = self._built(seed)
        with self.clock():
            findings = tl.check(lattice, self.process)
        return {"residual": findings.forward_error.max().item()}

    def report(self, seed: int) -> Figures:
        lattice = self._built(seed)
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "report.html")
            with self.clock():
                lattice.report(file, process=self.process)
            return {"file_mb": file.stat().st_size / 1e6}
