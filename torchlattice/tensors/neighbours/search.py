"""The nodes near given points. Few nodes, a batch or a GPU take every distance; many nodes on a CPU take a tree."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.runtime.threads import in_parts
from torchlattice.tensors.autograd import as_array
from torchlattice.tensors.linalg import pairs_per_block, rows_of

_FEWEST_FOR_A_TREE = 512  # nodes; with fewer, a matrix product is as quick as SciPy's tree
_NODES_PER_ORTHANT = 16  # and that visits most of the nodes unless they are this many times 2^d
FEWEST_FOR_LEAVES = 64  # the same for the compiled loops
POINTS_PER_THREAD = 4096  # with fewer, waking a thread costs more than it saves


def nearest(points: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """Per point (..., N, d), the squared distance to the nearest node (..., n, d) and that node's number.

    Of equal nodes, the first is taken.
    """
    if _suits_a_tree(nodes) and bool(points.isfinite().all()):
        distinct, first = np.unique(as_array(nodes), axis=0, return_index=True)
        # A point so far out that its distances overflow is given the number after the last.
        which = torch.from_numpy(first.take(_tree(distinct).query(as_array(points))[1], mode="clip"))
    else:
        lengths = nodes.square().sum(-1)[..., None, :]
        product = torch.addmm if nodes.ndim == 2 else torch.baddbmm
        parts = points.split(max(pairs_per_block(points.device) // lengths.numel(), 1), -2)
        which = torch.cat([product(lengths, part, nodes.mT, alpha=-2).min(-1).indices for part in parts], -1)
    return (points - rows_of(nodes, which)).square().sum(-1), which


def roughly_nearest(points: Tensor, nodes: Tensor) -> tuple[Tensor, Tensor]:
    """`nearest`, but ten times as fast for many nodes. It may mistake nodes that float32 cannot tell apart."""
    if nodes.ndim > 2 or not nodes.is_cpu or len(nodes) < FEWEST_FOR_LEAVES:
        return nearest(points, nodes)
    which = shared(points, nodes, nodes.new_zeros(len(nodes)), 0.0, 1)[0][:, 0]
    return (points - rows_of(nodes, which)).square().sum(-1), which


def several_nearest(points: Tensor, nodes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The distances to each point's `count` nearest nodes, rising, and their numbers: (..., N, count) each."""
    if _suits_a_tree(nodes) and bool(points.isfinite().all()):
        distances, numbers = _tree(as_array(nodes)).query(as_array(points), range(1, count + 1))
        return torch.from_numpy(distances), torch.from_numpy(numbers)
    parts = points.split(max(pairs_per_block(points.device) // nodes.shape[-2], _FEWEST_FOR_A_TREE), -2)
    found = [torch.cdist(part, nodes).topk(count, largest=False) for part in parts]
    distances, numbers = found[0] if len(found) == 1 else (torch.cat(each, -2) for each in zip(*found, strict=True))
    return distances, numbers


def squared_spacing(nodes: Tensor) -> Tensor:
    """From each node (..., n, d) to the nearest other one, or infinity if it is alone."""
    if nodes.shape[-2] == 1:
        return nodes.new_full(nodes.shape[:-1], torch.inf)
    return several_nearest(nodes, nodes, 2)[0][..., 1].square()


def first_within(nodes: Tensor, distance: float) -> Tensor:
    """Per node (..., n, d), the lowest number of a node that is closer than `distance`, which may be its own."""
    if not _suits_a_tree(nodes, dim=0):  # so short a search visits few nodes in any dimension
        close = torch.cdist(nodes, nodes, compute_mode="donot_use_mm_for_euclid_dist") < distance
        return close.to(torch.int8).argmax(-1)
    lower, higher = torch.from_numpy(_tree(as_array(nodes)).query_pairs(distance, output_type="ndarray")).T
    return torch.arange(len(nodes), device=nodes.device).scatter_reduce(0, higher, lower, "amin")


def shared(points: Tensor, nodes: Tensor, charges: Tensor, temperature: float, width: int) -> tuple[Tensor, Tensor]:
    """On the CPU, share each point (N, d) among its `width` nearest nodes. Return their numbers and their shares.

    Shares are in proportion to exp(-(squared distance + charge) / temperature). One too small to count is zero.
    """
    from torchlattice.tensors.neighbours import leaves  # Numba is slow to import

    rows, placed, charged = (np.ascontiguousarray(as_array(tensor)) for tensor in (points, nodes, charges))
    tree = leaves.leaves_for(placed[None])
    leaves.place_nodes(placed[None], charged, tree)
    index = np.empty((len(rows), min(width, len(placed))), np.int64)
    share = np.empty(index.shape)

    def run(mine: slice) -> None:
        leaves.share_points(rows[mine], placed, temperature, tree, leaves.finder_for(tree), (index[mine], share[mine]))

    in_parts(run, len(rows), max(len(rows) // POINTS_PER_THREAD, 1))
    return torch.from_numpy(index), torch.from_numpy(share)


def _suits_a_tree(nodes: Tensor, dim: int | None = None) -> bool:
    fewest = max(_FEWEST_FOR_A_TREE, _NODES_PER_ORTHANT << (nodes.shape[-1] if dim is None else dim))
    return nodes.ndim == 2 and len(nodes) >= fewest and nodes.is_cpu and bool(nodes.isfinite().all())


def _tree(nodes: np.ndarray) -> Any:
    from scipy.spatial import KDTree

    return KDTree(nodes)
