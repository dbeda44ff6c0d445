"""The means, covariances and quantiles of a lattice's values at each stage."""

import numpy as np
import torch
from torch import Tensor

from torchlattice.lattice.lattice import Lattice


def moments(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """Return the means (steps + 1, d) and the covariances (steps + 1, d, d)."""
    means = []
    covariances = []
    for nodes, weights in zip(lattice.nodes, lattice.probabilities, strict=True):
        offsets = nodes - nodes[0]  # exactly zero for a constant variable
        shift = weights @ offsets
        means.append(nodes[0] + shift)
        covariances.append((offsets - shift).T * weights @ (offsets - shift))
    return torch.stack(means), torch.stack(covariances)


def quantiles(lattice: Lattice, levels: tuple[float, ...]) -> np.ndarray:
    """Return quantiles (steps + 1, levels, d), interpolated: a node stands at the middle of its probability."""
    result = np.empty((lattice.steps + 1, len(levels), len(lattice.names)))
    for stage, (nodes, weights) in enumerate(zip(lattice.nodes, lattice.probabilities, strict=True)):
        for variable, values in enumerate(nodes.numpy(force=True).T):
            distinct, group = np.unique(values, return_inverse=True)
            shares = np.bincount(group, weights.numpy(force=True))
            result[stage, :, variable] = np.interp(levels, shares.cumsum() - shares / 2, distinct)
    return result
