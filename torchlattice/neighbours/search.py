"""The nodes near given points. Few nodes, a batch or a GPU take every distance; many nodes on a CPU take a tree."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.autograd import as_array
from torchlattice.linalg import pairs_per_block, rows_of
from torchlattice.threads import available_threads, on_threads

_MOST_WITHOUT_TREE = 300  # nodes
POINTS_PER_THREAD = 4096  # with fewer, waking a thread costs more than it saves


def takes_a_tree(nodes: Tensor) -> bool:
    return nodes.ndim == 2 and nodes.is_cpu and len(nodes) > _MOST_WITHOUT_TREE


def nearest(points: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Per point (..., N, d), the squared distance to the nearest node (..., n, d) and that node's number."""
    if takes_a_tree(nodes):
        which = shared(points, nodes, nodes.new_zeros(len(nodes)), 0.0, 1)[0][:, 0]
    else:
        lengths = nodes.square().sum(-1)[..., None, :]
        product = torch.addmm if nodes.ndim == 2 else torch.baddbmm
        parts = points.split(max(pairs_per_block(points.device) // lengths.numel(), 1), -2)
        which = torch.cat([product(lengths, part, nodes.mT, alpha=-2).min(-1).indices for part in parts], -1)
    return (points - rows_of(nodes, which)).square().sum(-1), which


def several_nearest(points: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The distances to each point's `count` nearest nodes, rising, and their numbers: (..., N, count) each."""
    if not takes_a_tree(nodes):
        distances, numbers = torch.cdist(points, nodes).topk(count, largest=False)
        return distances, numbers
    found = _tree(nodes).query(as_array(points), range(1, count + 1))
    return torch.from_numpy(found[0]), torch.from_numpy(found[1])


def squared_spacing(nodes: Tensor) -> Tensor:
    """From each node (..., n, d) to the nearest other one, or infinity if it is alone."""
    if nodes.shape[-2] == 1:
        return nodes.new_full(nodes.shape[:-1], torch.inf)
    return several_nearest(nodes, nodes, 2)[0][..., 1].square()


def first_within(nodes: Tensor, distance: float) -> Tensor:
    """Per node (..., n, d), the lowest number of a node that is closer than `distance`, which may be its own."""
    if not takes_a_tree(nodes):
        close = torch.cdist(nodes, nodes, compute_mode="donot_use_mm_for_euclid_dist") < distance
        return close.to(torch.int8).argmax(-1)
    lower, higher = torch.from_numpy(_tree(nodes).query_pairs(distance, output_type="ndarray")).T
    return torch.arange(len(nodes), device=nodes.device).scatter_reduce(0, higher, lower, "amin")


def shared(points: Tensor, nodes: Tensor, charges: Tensor, temperature: float, width: int) -> tuple[Tensor, Tensor]:
    """On the CPU, share each point (N, d) among its `width` nearest nodes. Return their numbers and their shares.

    Shares are in proportion to exp(-(squared distance + charge) / temperature). One too small to count is zero.
    """
    from torchlattice.neighbours import leaves  # Numba is slow to import

    rows, placed, charged = (np.ascontiguousarray(as_array(tensor)) for tensor in (points, nodes, charges))
    tree = leaves.leaves_for(placed[None])
    leaves.place_nodes(placed[None], charged, tree)
    index = np.empty((len(rows), min(width, len(placed))), np.int64)
    share = np.empty(index.shape)
    threads = min(available_threads(), max(len(rows) // POINTS_PER_THREAD, 1))

    def run(thread: int) -> None:
        mine = slice(thread * len(rows) // threads, (thread + 1) * len(rows) // threads)
        leaves.share_points(rows[mine], placed, temperature, tree, leaves.finder_for(tree), (index[mine], share[mine]))

    on_threads(run, threads)
    return torch.from_numpy(index), torch.from_numpy(share)


def _tree(nodes: Tensor) -> Any:
    from scipy.spatial import KDTree

    return KDTree(as_array(nodes))
