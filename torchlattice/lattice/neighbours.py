"""Finding the nearest of many nodes. A tree does it without measuring the distance to each."""

import numpy as np
import torch
from torch import Tensor

from torchlattice.autograd import outside_autograd
from torchlattice.neighbours.search import nearest, pairs_per_block

_LEAST_FOR_A_TREE = 512  # nodes; with fewer, a matrix product is as quick
_NODES_PER_ORTHANT = 16  # and a tree visits most of the nodes unless they are this many times 2^d


def nearest_of(points: Tensor, nodes: Tensor) -> Tensor:
    """The number of the node (n, d) that is nearest to each of `points` (N, d). Of equal nodes, the first is taken."""
    if _suits_a_tree(nodes) and bool(points.isfinite().all()):
        return outside_autograd(_by_tree, points, nodes)
    return nearest(points, nodes)[1]


def spacing(nodes: Tensor) -> Tensor:
    """The distance (n,) from each node to the nearest other one."""
    if _suits_a_tree(nodes):
        return outside_autograd(_spacing_by_tree, nodes)
    rows = max(pairs_per_block(nodes.device) // len(nodes), _LEAST_FOR_A_TREE)
    parts = []
    for first in range(0, len(nodes), rows):
        distances = torch.cdist(nodes[first : first + rows], nodes)
        distances.diagonal(first).fill_(torch.inf)
        parts.append(distances.amin(1))
    return torch.cat(parts)


def _suits_a_tree(nodes: Tensor) -> bool:
    many = len(nodes) >= max(_LEAST_FOR_A_TREE, _NODES_PER_ORTHANT << nodes.shape[1])
    return many and nodes.is_cpu and bool(nodes.isfinite().all())


def _by_tree(points: Tensor, nodes: Tensor) -> Tensor:
    from scipy.spatial import KDTree

    distinct, first = np.unique(nodes.numpy(), axis=0, return_index=True)
    # A point so far out that its distances overflow is given the number after the last.
    return torch.from_numpy(first.take(KDTree(distinct).query(points.numpy())[1], mode="clip"))


def _spacing_by_tree(nodes: Tensor) -> Tensor:
    from scipy.spatial import KDTree

    return torch.from_numpy(KDTree(nodes.numpy()).query(nodes.numpy(), [2])[0][:, 0])
