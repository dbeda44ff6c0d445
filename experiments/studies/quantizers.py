"""With one parent, how near does `quantize` come to the best known quantizers of N(0, I)?"""

import sys
from typing import Any

import numpy as np
import torch
from scipy.spatial import KDTree

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.published import QUANTIZERS
from torchlattice.processes.noise import SobolNoise
from torchlattice.tensors.inputs import CPU, random_source


def normals(count: int, dim: int, random: np.random.Generator) -> torch.Tensor:
    return SobolNoise(count, count, random, CPU, torch.float64).normal(dim)


def experiment(config: Any, output: harness.Output) -> None:
    rows, random = [], random_source(config.seed)
    for (dim, nodes), best in QUANTIZERS.items():
        if dim in config.dimensions and nodes <= config.most_nodes:
            samples = normals(config.samples, dim, random)
            found = tl.quantize(samples[None], samples.new_zeros(1, dim), nodes, seed=config.seed).nodes
            distances = KDTree(found.numpy()).query(normals(config.fresh_samples, dim, random).numpy())[0]
            error = float(np.mean(distances**2))
            rows.append({"d": dim, "nodes": nodes, "best_known": best, "distortion": error, "excess": error / best - 1})
    if not rows:
        raise tl.InputError("No published quantizer is chosen. They have dimensions 1, 2, 3 or 5, and 2 to 100 nodes.")
    table = output.table("quantizers", rows, {"best_known": ".6f", "distortion": ".6f", "excess": "+.2%"})
    figure, axes = harness.subplots()
    for dim, part in table.groupby("d"):
        axes.semilogx(part["nodes"], 100 * part["excess"], "o-", label=f"d = {dim}")
    axes.set(xlabel="nodes", ylabel="distortion above the best known, %")
    axes.legend()
    output.figure("quantizers", figure)


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "quantizers"))
