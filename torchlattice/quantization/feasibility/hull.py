"""Convex hulls in any dimension: whether a point is in one, its vertices, and simplices around it.

All of it rests on non-negative least squares. No facets are listed, so a flat hull is no special case.
"""

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from torchlattice.tensors.linalg import TINY, identity

_ROUNDING = 2e-13  # a point this close to a hull, as a share of each variable's size, is in it
# Whitening must not blow rounding errors up. So a variable's unit is at least the first share of its size, and a
# direction's variance at least the second, in those units.
_LEAST_UNIT = 1e-4
_LEAST_VARIANCE = 1e-6


def scaling(points: Tensor, size: Tensor) -> Tensor:
    """A matrix (d, d) that gives `points` about unit spread. Unlike a `Frame`, it keeps the flat directions."""
    centred = points - points.mean(0)
    unit = torch.maximum(centred.abs().amax(0), _LEAST_UNIT * size)
    variances, axes = torch.linalg.eigh((centred / unit).T @ (centred / unit) / len(points))
    return axes / unit[:, None] / variances.clamp_min(_LEAST_VARIANCE).sqrt()


def convex_weights(nodes: Tensor, points: Tensor, transform: Tensor) -> Tensor:
    """Per point, the weights (K, n) of the nearest point in the nodes' hull, after the linear map `transform`."""
    # With p = u / sum(u), minimising |u (F - m)|^2 + (1 - sum u)^2 over u >= 0 minimises |p F - m| over the simplex.
    vertices = nodes.cpu().numpy()
    matrix = transform.cpu().numpy()
    target = np.append(np.zeros(matrix.shape[1]), 1.0)
    weights = np.empty((len(points), len(nodes)))
    for row, point in zip(weights, points.cpu().numpy(), strict=True):
        system = np.vstack([((vertices - point) @ matrix).T, np.ones(len(nodes))])
        row[:] = nnls(system, target, maxiter=100 * sum(system.shape))[0]
    return torch.from_numpy(weights / weights.sum(1, keepdims=True)).to(nodes.device)


def missed(nodes: Tensor, weights: Tensor, points: Tensor, size: Tensor) -> Tensor:
    """Which points the weighted nodes miss by more than rounding, (K,)."""
    return ~((weights @ nodes - points).abs() <= _ROUNDING * size).all(1)


def hull_vertices(points: Tensor, size: Tensor) -> Tensor:
    """The points that are not averages of the others."""
    transform = scaling(points, size)
    kept = torch.ones(len(points), dtype=torch.bool, device=points.device)
    for number in ((points - points.mean(0)) @ transform).norm(dim=1).argsort().tolist():
        kept[number] = False
        others, point = points[kept], points[number, None]
        kept[number] = len(others) == 0 or missed(others, convex_weights(others, point, transform), point, size)[0]
    return points[kept]


def affine_hull(points: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
    """Coordinates (K, r) with orthonormal columns, and axes (r, d): points = their mean + coordinates @ axes."""
    offsets = (points - points[0]) / size
    coordinates, lengths, axes = torch.linalg.svd(offsets - offsets.mean(0), full_matrices=False)
    wide = coordinates.abs().amax(0) * lengths > _ROUNDING / 8
    return coordinates[:, wide], lengths[wide, None] * axes[wide] * size


def regular_simplex(points: Tensor) -> Tensor:
    """The r + 1 vertices of a regular simplex whose facets touch the centred `points`, (K, r)."""
    dim = points.shape[1]
    centring = identity(dim + 1, points) - 1 / (dim + 1)
    normals = torch.linalg.qr(centring[:, :dim]).Q
    least = (points @ normals.T).amin(0)
    return least @ normals - least.sum() * normals


def corner_simplex(points: Tensor, lower: Tensor, upper: Tensor, stretch: float) -> Tensor:
    """The d + 1 vertices of a simplex in a corner of the points' bounding box, with edges towards the farther bounds.

    It encloses the points unless a bound cuts an edge short; `stretch` > 1 lengthens the other edges to make up.
    """
    least, most = points.amin(0), points.amax(0)
    rising = upper - least >= most - lower
    corner = torch.where(rising, least, most)
    extent = most - least
    reach = ((points - corner).abs() / extent.clamp_min(TINY)).sum(1).max()
    edges = torch.diag(torch.where(rising, extent, -extent) * reach * stretch)
    return torch.cat([corner[None], corner + edges]).clamp(lower, upper)
