"""Where the default solver begins: its first nodes, and the frame in which it measures them."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from torchlattice.linalg import nearest
from torchlattice.stage.coordinates import FramedProblem
from torchlattice.stage.feasibility.enclosing import require_enough_nodes
from torchlattice.stage.kmeans import companded, kmeans_plus_plus, lloyd, subsample
from torchlattice.stage.solvers.lagrangian.kernels.base import Kernel
from torchlattice.stage.solvers.lagrangian.search import Search

# A start is chosen on a subsample: so many points a node, and some more so that few nodes still meet the tails.
_POINTS_PER_NODE = 40
_EXTRA_POINTS = 500
_DENSITY_POINTS_PER_NODE = 400  # on a line, where the start is nearly the answer
_LLOYD_ITERATIONS = 2  # enough to tell a good start from a bad one
_OWN_LLOYD_ITERATIONS = 3  # within one parent's samples

# A direction of far less variance than the distortion needs huge multipliers. So the search sees it widened to
# this share of the distortion per direction, which is too little to move the other directions' nodes.
_LEAST_VARIANCE = 0.03
_CONSTANT_VARIANCE = 1e-30  # for a direction in which only parents of no weight differ
_LEAST_DISTORTION = 1e-12  # for a start that sits on all its subsample's points


def begin_search(
    framed: FramedProblem,
    count: int,
    start: Tensor | None,
    random: np.random.Generator,
    make_kernel: Callable[[Tensor], Kernel],
) -> Search:
    """A search from `start`, in the user's units, or from k-means. It has `count` nodes if there is a use for them."""
    require_enough_nodes(framed.problem, count)
    weights = framed.problem.weights
    points = subsample(framed.samples, weights, _POINTS_PER_NODE * count + _EXTRA_POINTS, random)
    if start is not None and len(start) == count:
        nodes = framed.frame.enter(start)
    else:
        nodes = _first_nodes(framed, points, count, random)
        if start is not None:
            nodes = _extended(framed.frame.enter(start), nodes, count)
    factors = _unit_factors(framed, float(nearest(points, nodes)[0].mean()))
    centred = framed.samples - framed.forwards[:, None]
    frame = framed.frame.rescaled(factors)
    return Search(frame, centred * factors, framed.forwards * factors, weights, nodes * factors, make_kernel)


def random_samples(framed: FramedProblem, count: int, random: np.random.Generator) -> Tensor:
    """A random start: up to `count` of the samples, in the user's units."""
    points = framed.samples.flatten(0, 1).unique(dim=0)
    return framed.frame.leave(points[torch.from_numpy(random.permutation(len(points))[:count]).to(points.device)])


def random_own_nodes(framed: FramedProblem, count: int, random: np.random.Generator) -> Tensor:
    """A random feasible start for `count` >= K, in the user's units: each parent has k-means nodes of its own."""
    parents = len(framed.samples)
    shares = 1 + random.multinomial(count - parents, np.full(parents, 1 / parents))
    own = [
        lloyd(cloud, kmeans_plus_plus(cloud, share, random), _OWN_LLOYD_ITERATIONS)
        for cloud, share in zip(framed.samples, shares, strict=True)
    ]
    return framed.frame.leave(torch.cat(own))


def _first_nodes(framed: FramedProblem, points: Tensor, count: int, random: np.random.Generator) -> Tensor:
    weights = framed.problem.weights
    if framed.frame.rank == 1 and len(points.unique()) > 4 * count:  # with fewer values there is no density
        return companded(subsample(framed.samples, weights, _DENSITY_POINTS_PER_NODE * count, random), count)
    nodes = kmeans_plus_plus(points, count, random)
    if len(nodes) < count:  # the rest go to rare samples
        return _extended(nodes, kmeans_plus_plus(framed.samples.flatten(0, 1), count, random), count)
    # Where the clouds hardly overlap, as on heavy-tailed data, k-means++ misses some, and no descent brings a node
    # across to them. So a start from the forwards competes with it.
    forwards = framed.forwards if count >= len(framed.forwards) else kmeans_plus_plus(framed.forwards, count, random)
    rivals = [lloyd(points, seeds, _LLOYD_ITERATIONS) for seeds in (nodes, _extended(forwards, nodes, count))]
    fresh = subsample(framed.samples, weights, len(points), random)
    return min(rivals, key=lambda rival: float(nearest(fresh, rival)[0].mean()))


def _extended(nodes: Tensor, spare: Tensor, count: int) -> Tensor:
    """Add the spare nodes that are farthest from these, up to `count` in all."""
    distances = nearest(spare, nodes)[0]
    return torch.cat([nodes, spare[distances.topk(min(count - len(nodes), int((distances > 0).sum()))).indices]])


def _unit_factors(framed: FramedProblem, distortion: float) -> Tensor:
    """Per direction, the factor that makes the distortion in it about 1."""
    variances = framed.problem.weights @ framed.samples.square().mean(1) + _CONSTANT_VARIANCE
    level = max(_water_level(variances, distortion), _LEAST_DISTORTION)
    return torch.maximum(_LEAST_VARIANCE / variances, variances.new_tensor(1 / level)).sqrt()


def _water_level(variances: Tensor, distortion: float) -> float:
    """Reverse water-filling: the level at which the variances, cut off there, sum to `distortion`."""
    remaining = sorted(variances.tolist())
    while len(remaining) > 1 and remaining[0] < distortion / len(remaining):
        distortion -= remaining.pop(0)
    return distortion / len(remaining)
