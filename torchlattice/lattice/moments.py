"""The means, covariances and quantiles of a lattice's values at each stage."""

import numpy as np
import torch
from torch import Tensor

from torchlattice.lattice.groups import alike, in_order, stacked
from torchlattice.lattice.lattice import Lattice


def moments(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """Return the means (steps + 1, d) and the covariances (steps + 1, d, d)."""
    groups = list(alike([nodes.shape for nodes in lattice.nodes], torch.Size.numel))
    means, covariances = [], []
    for group in groups:
        nodes, weights = stacked(lattice.nodes, group), stacked(lattice.probabilities, group)[:, None]
        offsets = nodes - nodes[:, :1]  # exactly zero for a constant variable
        shift = weights @ offsets
        means.append((nodes[:, :1] + shift)[:, 0])
        covariances.append((offsets - shift).mT * weights @ (offsets - shift))
    return in_order(groups, means), in_order(groups, covariances)


def quantiles(lattice: Lattice, levels: tuple[float, ...]) -> np.ndarray:
    """Return quantiles (steps + 1, levels, d), interpolated: a node stands at the middle of its probability."""
    result = np.empty((lattice.steps + 1, len(levels), len(lattice.names)))
    for stage, (nodes, weights) in enumerate(zip(lattice.nodes, lattice.probabilities, strict=True)):
        for variable, values in enumerate(nodes.numpy(force=True).T):
            distinct, group = np.unique(values, return_inverse=True)
            shares = np.bincount(group, weights.numpy(force=True))
            result[stage, :, variable] = np.interp(levels, shares.cumsum() - shares / 2, distinct)
    return result
