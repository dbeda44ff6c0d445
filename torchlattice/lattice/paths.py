"""Paths on a lattice: drawing them, and finding the nodes nearest to given ones."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor, random_source, require_finite, whole_number

if TYPE_CHECKING:
    from torchlattice.lattice.lattice import Lattice

BLOCK = 1 << 20  # entries of a paths x nodes array held at once
MAX_VALUES = 1_000_000_000  # 8 GB of simulated values
ROW_TOLERANCE = 1e-6  # admits rows that another tool normalised in float32
NEGATIVE_TOLERANCE = 1e-9  # admits what an LP solver calls zero


def stochastic_rows(lattice: Lattice, step: int) -> Tensor:
    """Return a step's transitions without a graph or rounding's negatives, if its rows are probabilities."""
    matrix = lattice.transitions[step].detach()
    sums, least = matrix.sum(1), matrix.amin(1)
    faulty = ~((sums - 1).abs() <= ROW_TOLERANCE) | (least < -NEGATIVE_TOLERANCE)
    if bool(faulty.any()):
        node = int(faulty.nonzero()[0])
        raise InputError(
            f"The transitions from stage {step}, node {node} are not probabilities: they sum to {sums[node]:.9g} and "
            f"the least is {least[node]:.3g}. Correct the lattice; `check` lists its faults."
        )
    return matrix.clamp(min=0)


def require_finite_nodes(lattice: Lattice) -> None:
    for stage, nodes in enumerate(lattice.nodes):
        require_finite(nodes, f"nodes[{stage}]", ("node", "variable"), lattice.names)


def simulate(lattice: Lattice, count: int, seed: int) -> Tensor:
    count, random, root = whole_number(count, "count"), random_source(seed), lattice.nodes[0]
    shape = (count, lattice.steps + 1, root.shape[1])
    if count * shape[1] * shape[2] > MAX_VALUES:
        raise InputError(f"Paths of shape {shape} pass the limit of {MAX_VALUES:,} values. Draw them in batches.")
    require_finite_nodes(lattice)
    values = root.new_empty(shape)
    values[:, 0] = root
    current = torch.zeros(count, dtype=torch.long, device=root.device)
    for step in range(lattice.steps):
        cumulative = stochastic_rows(lattice, step).cumsum(1)
        cumulative = cumulative / cumulative[:, -1:]  # ends at exactly 1, so no draw falls past the last arc
        draws = torch.from_numpy(random.random((count, 1))).to(root.device)
        rows = max(1, BLOCK // cumulative.shape[1])
        blocks = zip(current.split(rows), draws.split(rows), strict=True)
        current = torch.cat([torch.searchsorted(cumulative[at], draw, right=True)[:, 0] for at, draw in blocks])
        values[:, step + 1] = lattice.nodes[step + 1][current]
    return values


def locate(lattice: Lattice, paths: Any) -> Tensor:
    stages, dim = lattice.steps + 1, len(lattice.names)
    given = as_tensor(paths, "paths").detach()
    paths = given[..., None] if given.ndim == 2 and dim == 1 else given
    if paths.shape[1:] != (stages, dim):
        raise InputError(
            f"paths must have shape (paths, {stages}, {dim}): stages 0 to {lattice.steps}, then the variables "
            f"{lattice.names}; got {tuple(given.shape)}. Include stage 0, and give a single path a first axis."
        )
    require_finite(paths, "paths", ("path", "stage", "variable"), lattice.names)
    require_finite_nodes(lattice)
    nearest = torch.zeros(paths.shape[:2], dtype=torch.long, device=paths.device)
    for stage, nodes in enumerate(lattice.nodes):
        if len(nodes) == 1:
            continue
        nodes, root = nodes.detach().to(paths.device), metric_root(lattice, stage).to(paths.device)
        centre = nodes.mean(0)  # the expanded square below would lose digits far from the origin
        nodes = (nodes - centre) @ root
        lengths, rows = nodes.square().sum(1), max(1, BLOCK // len(nodes))
        for start in range(0, len(paths), rows):
            points = (paths[start : start + rows, stage] - centre) @ root
            nearest[start : start + rows, stage] = torch.addmm(lengths, points, nodes.T, alpha=-2).argmin(1)
    return nearest


def metric_root(lattice: Lattice, stage: int) -> Tensor:
    """Return R (d, d) such that |(x - node) R| is the stage's distance.

    A lattice with no `scale` divides each variable by its standard deviation, so that units do not matter.
    """
    nodes = lattice.nodes[stage].detach()
    if lattice.scale is None:
        weights = lattice.probabilities[stage].detach().abs()
        offsets = nodes - nodes[weights.argmax()]  # exactly zero for a constant variable
        spread = (weights @ (offsets - weights @ offsets).square()).sqrt()
        return torch.diag(1 / torch.where(spread > 0, spread, 1.0))
    factor, failed = torch.linalg.cholesky_ex(lattice.scale[stage].detach())
    if bool(failed):
        raise InputError(f"scale[{stage}] is not positive definite. Add a little to its diagonal, or leave scale out.")
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, identity, upper=False).T
