"""The means, covariances and quantiles of a lattice's values at each stage."""

import numpy as np
import torch
from torch import Tensor

from torchlattice.lattice.lattice import Lattice
from torchlattice.tensors.linalg import covariance


def moments(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """Return the means (steps + 1, d) and the covariances (steps + 1, d, d)."""
    stages = list(zip(lattice.nodes, lattice.probabilities, strict=True))
    means = [nodes[0] + weights @ (nodes - nodes[0]) for nodes, weights in stages]  # exact for a constant variable
    return torch.stack(means), torch.stack([covariance(*stage) for stage in stages])


def quantiles(lattice: Lattice, levels: tuple[float, ...]) -> np.ndarray:
    """Return quantiles (steps + 1, levels, d), interpolated: a node stands at the middle of its probability."""
    result = np.empty((lattice.steps + 1, len(levels), len(lattice.names)))
    for stage, (nodes, weights) in enumerate(zip(lattice.nodes, lattice.probabilities, strict=True)):
        for variable, values in enumerate(nodes.numpy(force=True).T):
            distinct, group = np.unique(values, return_inverse=True)
            shares = np.bincount(group, weights.numpy(force=True))
            result[stage, :, variable] = np.interp(levels, shares.cumsum() - shares / 2, distinct)
    return result
