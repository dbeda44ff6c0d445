"""What the lattices are compared with: a k-means lattice, a binomial tree, and Black and Scholes's formula."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy.special import ndtr
from torch import Tensor

from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.fresh import fresh_paths
from torchlattice.processes.protocol import CheckedProcess
from torchlattice.tensors.inputs import CPU, as_tensor, random_source

SIGNS = {"call": 1.0, "put": -1.0}


def kmeans_lattice(
    paths: Any,
    nodes: int,
    seed: int = 0,
    *,
    forwards: Callable[[Tensor, int], Tensor] | None = None,
    names: Sequence[str] | None = None,
) -> Lattice:
    """Cluster each stage of `paths` (N, steps + 1, d) alone, in standard deviations, and count the transitions.

    `forwards` are only stored, so that `check` measures the lattice against them.
    """
    from sklearn.cluster import KMeans

    stages = as_tensor(paths, "paths", CPU).detach().numpy().swapaxes(0, 1)
    centres, transitions, parents = [stages[0].mean(0, keepdims=True)], [], np.zeros(stages.shape[1], dtype=np.int64)
    for values in stages[1:]:
        spread = values.std(0)
        standard = (values - values.mean(0)) / np.where(spread > 0, spread, 1.0)
        found = KMeans(min(nodes, len(values)), n_init=1, random_state=seed).fit_predict(standard)
        labels = np.unique(found, return_inverse=True)[1]
        sizes = np.bincount(labels)
        counts = np.zeros((len(centres[-1]), len(sizes)))
        np.add.at(counts, (parents, labels), 1)
        transitions.append(counts / counts.sum(1, keepdims=True))
        centres.append(np.stack([np.bincount(labels, column) / sizes for column in values.T], 1))
        parents = labels
    given = None if forwards is None else [forwards(torch.from_numpy(x), t) for t, x in enumerate(centres[:-1])]
    return Lattice(nodes=centres, transitions=transitions, forwards=given, names=names, seed=seed)


def kmeans_from_process(process: Any, steps: int, nodes: int, paths: int = 50_000, seed: int = 0) -> Lattice:
    """The k-means lattice of a process's paths, carrying the process's market forwards."""
    checked = CheckedProcess(process, CPU, random_source(seed))
    lattice = kmeans_lattice(fresh_paths(process, steps, paths, seed), nodes, seed, names=checked.names)
    forwards = [checked.forwards(lattice.nodes[t], t, own) for t, own in enumerate(lattice.forwards)]
    return replace(
        lattice, forwards=forwards, rules=checked.rules, lower=checked.lower, upper=checked.upper, market=checked.market
    )


def black_scholes(
    spot: float, strike: float, rate: float, volatility: float, years: float, dividend: float = 0.0, kind: str = "call"
) -> float:
    sign, forward, deviation = SIGNS[kind], spot * math.exp((rate - dividend) * years), volatility * math.sqrt(years)
    score = math.log(forward / strike) / deviation + deviation / 2
    expected = sign * (forward * ndtr(sign * score) - strike * ndtr(sign * (score - deviation)))
    return float(math.exp(-rate * years) * expected)


def binomial(
    spot: float,
    strike: float,
    rate: float,
    volatility: float,
    years: float,
    dates: int,
    dividend: float = 0.0,
    kind: str = "put",
    substeps: int = 1,
) -> float:
    """A Bermudan option on Cox, Ross and Rubinstein's tree, which has `substeps` steps between its exercise `dates`."""
    steps = dates * substeps
    dt = years / steps
    up = math.exp(volatility * math.sqrt(dt))
    rise = (math.exp((rate - dividend) * dt) - 1 / up) / (up - 1 / up)
    values = np.zeros(steps + 1)
    for step in range(steps, 0, -1):
        if step % substeps == 0:
            values = np.maximum(values, SIGNS[kind] * (spot * up ** np.arange(-step, step + 1, 2) - strike))
        values = math.exp(-rate * dt) * (rise * values[1:] + (1 - rise) * values[:-1])
    return float(values[0])
