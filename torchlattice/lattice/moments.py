"""The distribution of a lattice at each stage."""

import torch
from torch import Tensor

from torchlattice.lattice.lattice import Lattice


def moments(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """Return the means (steps + 1, d) and the covariances (steps + 1, d, d)."""
    means, covariances = [], []
    for nodes, weights in zip(lattice.nodes, lattice.probabilities, strict=True):
        offsets = nodes - nodes[0]  # exactly zero for a constant variable
        shift = weights @ offsets
        means.append(nodes[0] + shift)
        covariances.append((offsets - shift).T * weights @ (offsets - shift))
    return torch.stack(means), torch.stack(covariances)


def quantiles(lattice: Lattice, levels: tuple[float, ...]) -> Tensor:
    """Return, per stage, level and variable, the least node value whose cumulative probability reaches the level."""
    stages = []
    for nodes, weights in zip(lattice.nodes, lattice.probabilities, strict=True):
        values, order = nodes.detach().sort(0)
        reached = weights.detach()[order].cumsum(0)
        below = (reached < nodes.new_tensor(levels)[:, None, None]).sum(1)
        stages.append(values.gather(0, below.clamp(max=len(nodes) - 1)))
    return torch.stack(stages)
