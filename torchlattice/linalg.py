"""Small pieces of linear algebra on points, which are the rows of a tensor."""

import torch
from torch import Tensor

TINY = 1e-300  # stands in for zero in a divisor, and is too small to change any other number
_CPU_PAIRS = 2**18  # point-node pairs that fit a CPU's cache
_GPU_PAIRS = 2**26  # and that fill a GPU


def pairs_per_block(device: torch.device) -> int:
    """How many distances to hold at once."""
    return _CPU_PAIRS if device.type == "cpu" else _GPU_PAIRS


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def matrix_power(matrix: Tensor, power: float, least: float = TINY, most: float = 1 / TINY) -> Tensor:
    """Powers of symmetric matrices, with their eigenvalues first held between `least` and `most`."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(least, most)[..., None, :] ** power @ axes.mT


def covariance(points: Tensor, weights: Tensor) -> Tensor:
    offsets = points - points[0]  # exactly zero for a constant variable
    offsets = offsets - weights @ offsets
    return offsets.T * weights @ offsets


def transport(source: Tensor, target: Tensor) -> Tensor:
    """The symmetric matrix that maps points of covariance `source` to points of covariance `target`.

    Of all such maps it moves the points least: it is the optimal transport between two normal laws.
    """
    if len(source) == 1:
        return (target / source).sqrt()
    root = matrix_power(source, 0.5)
    inverse = matrix_power(source, -0.5)
    return inverse @ matrix_power(root @ target @ root, 0.5) @ inverse


def nearest(points: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Per point, the squared distance to the nearest node and that node's number."""
    lengths = nodes.square().sum(1)
    rows = max(pairs_per_block(points.device) // len(nodes), 1)
    which = torch.cat([torch.addmm(lengths, part, nodes.T, alpha=-2).min(1).indices for part in points.split(rows)])
    return (points - nodes[which]).square().sum(1), which
