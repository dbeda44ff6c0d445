"""The benchmark's methods on whole lattices of everyday size: of a published option, and of a yield curve."""

import math
from typing import Any

import torch
from torch import Tensor

import torchlattice as tl
from experiments.helpers.clock import Clock, Figures
from experiments.helpers.published import MAX_CALLS, PUTS
from torchlattice.processes.noise import Noise
from torchlattice.processes.protocol import BATCH
from torchlattice.tensors.inputs import random_source

OPTIONS = {"put": PUTS[0], "max-call": MAX_CALLS[-1]}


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
        from experiments.helpers.baselines import kmeans_from_process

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
        from experiments.helpers.yield_curve import fitted, made_up_curve

        step = f"{max(round(0.4 * self.maturities['long']), 1)}M"  # a year for thirty years, and a month for one
        process = fitted(made_up_curve(self.maturities), self.maturities, rule, step)
        with self.clock():
            tl.build(process, self.steps, self.nodes, solver=self.solver, seed=seed, device=self.clock.device)
        return {}

    def bond(self, seed: int) -> Figures:
        return self._timed("bond", seed)

    def curve(self, seed: int) -> Figures:
        return self._timed("curve", seed)
