"""Nodes within the bounds whose convex hull encloses every forward, with transitions that prove it.

Without bounds such nodes always exist if n >= K (the forwards themselves) or if n exceeds the dimension that the
forwards span (a simplex around them). With bounds on both sides and few nodes, finding them is a search that can fail.

The geometry of hulls rests on non-negative least squares. No facets are listed, so a flat hull is no special case.
"""

from collections.abc import Iterator

import numpy as np
import torch
from scipy.linalg import qr
from scipy.optimize import nnls
from torch import Tensor

from torchlattice.errors import InfeasibleError
from torchlattice.quantization.problem import Problem
from torchlattice.tensors.linalg import TINY, identity

_MARGIN = 0.02  # standard deviations by which nodes are pushed past an uncovered forward, so that the pushing ends
_PUSH_RIDGE = 0.02  # keeps a node that has little weight in any uncovered forward from being flung far
_PUSHES = 60  # from a good guess, for which there is a fallback
_SEARCH_PUSHES = 300  # from each start of the last search, after which the problem is refused
_SEARCH_STARTS = 10
_CORNER_STRETCHES = (1.0, 2.0, 16.0)  # of a simplex's free edges, to make up for those that a bound cuts short
_CLEAR_SPREAD = 1e-8  # of the variables' sizes: so far above the tolerance that no rounding can excuse this direction

_ROUNDING = 2e-13  # a point this close to a hull, as a share of each variable's size, is in it
# Whitening must not blow rounding errors up. So a variable's unit is at least the first share of its size, and a
# direction's variance at least the second, in those units.
_LEAST_UNIT = 1e-4
_LEAST_VARIANCE = 1e-6


def explicit_start(problem: Problem, nodes: int) -> tuple[Tensor, Tensor]:
    """At most `nodes` nodes and their transitions, from the forwards and bounds alone: the paper's explicit point."""
    distinct, which = problem.forwards.unique(dim=0, return_inverse=True)
    if len(distinct) <= nodes:
        return distinct, identity(len(distinct), distinct)[which]

    vertices = hull_vertices(distinct, problem.size)
    enough = len(distinct)
    for candidate in _enclosures(problem, vertices):
        if len(candidate) < enough and (found := _pushed(problem, candidate, pushes=0)):
            if len(candidate) <= nodes:
                return found
            enough = len(candidate)

    # Fitting a polytope between a hull and a box is NP-hard, so from here on it is a search.
    dim = affine_hull(vertices, problem.size)[0].shape[1]
    if nodes <= dim:
        needed = f"{dim + 1} nodes" if enough <= dim + 1 else f"at least {dim + 1} nodes ({enough} always do)"
        raise InfeasibleError(
            f"The forwards span {dim} dimension{'s' * (dim > 1)}, so averaging to each of them takes {needed}; "
            f"got nodes={nodes}. Use more nodes."
        )
    for first in range(min(len(vertices), _SEARCH_STARTS)):
        guess = _spread_out(vertices[first, None], vertices, nodes, scaling(vertices, problem.size))
        if found := _pushed(problem, guess, pushes=_SEARCH_PUSHES):
            return found
    raise InfeasibleError(
        f"Found no {nodes} nodes within the bounds that surround every forward. Use {enough} nodes, which always do, "
        "or widen the bounds."
    )


def require_enough_nodes(problem: Problem, nodes: int) -> None:
    """Refuse at once what no search could solve: n nodes span at most n - 1 dimensions."""
    parents, dim = problem.forwards.shape
    if nodes <= min(dim, parents - 1):
        spreads = torch.linalg.svdvals((problem.forwards - problem.forwards.mean(0)) / problem.size) / parents**0.5
        if float(spreads[nodes - 1]) > _CLEAR_SPREAD:
            explicit_start(problem, nodes)  # raises, and says how many nodes would do


def feasible_nodes(problem: Problem, guess: Tensor) -> tuple[Tensor, Tensor]:
    """As many nodes as `guess`, close to it, and their transitions. A feasible guess comes back unchanged."""
    if found := _pushed(problem, guess, pushes=_PUSHES):
        return found
    nodes, transitions = explicit_start(problem, len(guess))
    return fill_up(problem, nodes, transitions, guess)


def fill_up(problem: Problem, nodes: Tensor, transitions: Tensor, spare: Tensor) -> tuple[Tensor, Tensor]:
    """Add unused nodes from `spare`, the farthest from the present ones first, until there are as many as those."""
    filled = _spread_out(nodes, spare.clamp(problem.lower, problem.upper), len(spare), problem.metric_root)
    return filled, torch.nn.functional.pad(transitions, (0, len(filled) - len(nodes)))


def _enclosures(problem: Problem, vertices: Tensor) -> Iterator[Tensor]:
    """Sets of points that hold the `vertices` unless a bound interferes, the tightest first."""
    yield vertices
    centre = vertices.mean(0)
    lower, upper = problem.lower, problem.upper
    coordinates, axes = affine_hull(vertices, problem.size)
    if not len(axes):
        yield centre[None]
        return
    yield centre + regular_simplex(coordinates) @ axes

    # Within the affine hull, a few variables determine the others.
    leading = qr((axes / problem.size).cpu().numpy(), mode="r", pivoting=True)[1][: len(axes)].tolist()
    following = torch.linalg.solve(axes[:, leading], axes)
    for stretch in _CORNER_STRETCHES:
        simplex = corner_simplex(vertices[:, leading], lower[leading], upper[leading], stretch)
        yield centre + (simplex - centre[leading]) @ following
        yield corner_simplex(vertices, lower, upper, stretch).unique(dim=0)

    # A prism: both ends of each variable that is bounded on both sides, times a simplex in the others.
    boxed = (upper - lower).isfinite()
    if 2 ** int(boxed.sum()) < len(vertices):
        prism = corner_simplex(torch.where(boxed, vertices[0], vertices), lower, upper, 1.0)
        for variable in boxed.nonzero()[:, 0].tolist():
            ends = torch.stack(vertices[:, variable].aminmax()).repeat_interleave(len(prism))
            prism = prism.repeat(2, 1)
            prism[:, variable] = ends
        yield prism.unique(dim=0)


def _pushed(problem: Problem, nodes: Tensor, pushes: int) -> tuple[Tensor, Tensor] | None:
    """Move the facets nearest to uncovered forwards outwards, until none is left or the pushes run out."""
    forwards = problem.forwards
    transform = scaling(torch.cat([nodes, forwards]), problem.size)
    for _ in range(pushes + 1):
        nodes = nodes.clamp(problem.lower, problem.upper)
        transitions = convex_weights(nodes, forwards, transform)
        outside = missed(nodes, transitions, forwards, problem.size)
        if not bool(outside.any()):
            return nodes, transitions
        facets = transitions[outside]
        gaps = forwards[outside] - facets @ nodes
        gaps = gaps * (1 + _MARGIN / (gaps @ transform).norm(dim=1, keepdim=True))
        ridge = _PUSH_RIDGE * identity(len(nodes), nodes)
        nodes = nodes + torch.linalg.solve(facets.T @ facets + ridge, facets.T @ gaps)
    return None


def _spread_out(chosen: Tensor, spare: Tensor, count: int, transform: Tensor) -> Tensor:
    """Extend `chosen` to `count` points, each time with the spare point that is farthest from all before it."""
    distances = ((spare[:, None] - chosen) @ transform).norm(dim=2).amin(1)
    points = list(chosen)
    while len(points) < count:
        points.append(spare[distances.argmax()])
        distances = torch.minimum(distances, ((spare - points[-1]) @ transform).norm(dim=1))
    return torch.stack(points)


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
