"""Drawing random paths through a lattice, and finding the nodes that are nearest to given paths.

These are the workings of `Lattice.simulate` and `Lattice.locate`, which pass in their arrays.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.lattice.fields import require_finite_nodes, stochastic_rows
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.inputs import as_tensor, random_source, require_few_values, require_finite, whole_number
from torchlattice.tensors.linalg import identity
from torchlattice.tensors.neighbours.search import nearest

BLOCK = 1 << 20  # entries of a paths x arcs array held at once


def simulate(nodes: list[Tensor], transitions: list[Arcs], names: list[str], count: int, seed: int) -> Tensor:
    """Draw `count` paths along the transitions, and return their values (count, steps + 1, d)."""
    count = whole_number(count, "count")
    random = random_source(seed)
    root = nodes[0]
    shape = (count, len(transitions) + 1, root.shape[1])
    require_few_values(shape)
    require_finite_nodes(nodes, names)
    values = root.new_empty(shape)
    values[:, 0] = root
    current = torch.zeros(count, dtype=torch.long, device=root.device)
    for step in range(len(transitions)):
        arcs = stochastic_rows(transitions[step], step)
        cumulative = arcs.chances.cumsum(1)
        cumulative = cumulative / cumulative[:, -1:]  # ends at exactly 1, so no draw falls past the last arc
        taken = _first_above(cumulative, current, torch.from_numpy(random.random(count)).to(root.device))
        current = taken if arcs.targets is None else arcs.targets[current, taken].long()
        values[:, step + 1] = nodes[step + 1][current]
    return values


def _first_above(cumulative: Tensor, rows: Tensor, draws: Tensor) -> Tensor:
    """For each draw, the first column of its row that is above it. Many draws bisect their rows where they lie."""
    width = cumulative.shape[1]
    if len(rows) * width <= BLOCK:
        return torch.searchsorted(cumulative[rows], draws[:, None], right=True)[:, 0]
    found = starts = rows * width
    while width > 1:
        half = width // 2
        found = found + half * (cumulative.take(found + (half - 1)) <= draws)
        width -= half
    return found - starts


def locate(paths: Any, nodes: list[Tensor], names: list[str], metric_root: Callable[[int], Tensor]) -> Tensor:
    """Return the number of the node nearest to each path at each stage, (N, steps + 1).

    `metric_root(stage)` gives the matrix R for which |(x - node) R| is that stage's distance.
    """
    paths = checked_paths(paths, len(nodes), names)
    require_finite_nodes(nodes, names)
    found = torch.zeros(paths.shape[:2], dtype=torch.long, device=paths.device)
    for stage, candidates in enumerate(nodes):
        if len(candidates) > 1:
            found[:, stage] = nearest_nodes(paths[:, stage], candidates, metric_root(stage))
    return found


def checked_paths(paths: Any, stages: int, names: list[str]) -> Tensor:
    """Return a user's paths, or a single one, as (N, stages, d), if they fit these stages and variables."""
    dim = len(names)
    if set(names) <= set(getattr(paths, "columns", ())):  # a history, whose columns may be in any order
        paths = paths[names]
    given = as_tensor(paths, "paths").detach()
    if given.shape == (stages, dim) or (given.shape == (stages,) and dim == 1):
        paths = given.reshape(1, stages, dim)
    else:
        paths = given[..., None] if given.ndim == 2 and dim == 1 else given
    if paths.shape[1:] != (stages, dim):
        raise InputError(
            f"paths must have shape (paths, {stages}, {dim}): stages 0 to {stages - 1}, then the variables "
            f"{names}; got {tuple(given.shape)}. Include stage 0."
        )
    require_finite(paths, "paths", ("path", "stage", "variable"), names)
    return paths


def nearest_nodes(points: Tensor, nodes: Tensor, root: Tensor) -> Tensor:
    """Return the number of the node nearest to each of `points` (N, d), where distance is |(x - node) root|."""
    nodes = nodes.detach().to(points.device)
    if nodes.shape[1] == 1:  # cells are intervals; of equal nodes, the first is taken
        levels, order = nodes[:, 0].sort(stable=True)
        first = order[torch.searchsorted(levels, levels)]
        return first[torch.bucketize(points[:, 0].contiguous(), (levels[:-1] + levels[1:]) / 2)]
    root = root.to(points.device)
    centre = nodes.mean(0)  # an expanded square would lose digits far from the origin
    return nearest((points - centre) @ root, (nodes - centre) @ root)[1]


def standardising_root(nodes: Tensor, probabilities: Tensor) -> Tensor:
    """Return the R (d, d) that divides each variable by its standard deviation, so that units do not matter."""
    nodes = nodes.detach()
    weights = probabilities.detach().abs()
    offsets = nodes - nodes[weights.argmax()]  # exactly zero for a constant variable
    spread = (weights @ (offsets - weights @ offsets).square()).sqrt()
    return torch.diag(1 / torch.where(spread > 0, spread, 1.0))


def inverse_root(scale: Tensor, stage: int) -> Tensor:
    """Return the R (d, d) for which R R' is the inverse of the covariance `scale`."""
    factor, failed = torch.linalg.cholesky_ex(scale.detach())
    if bool(failed):
        raise InputError(f"scale[{stage}] is not positive definite. Add a little to its diagonal, or leave scale out.")
    eye = identity(len(factor), factor)
    return torch.linalg.solve_triangular(factor, eye, upper=False).T
