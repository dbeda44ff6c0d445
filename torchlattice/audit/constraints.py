"""Measuring how well one step of a lattice keeps its constraints, and whether it offers an arbitrage.

A step leads from K parent nodes to n successors, in d variables. Each parent's row of transitions must be
probabilities, and its expected successor must be its forward. Where that fails, there is still no arbitrage if the
forward lies in the relative interior of the convex hull of the parent's successors, which `interior` decides.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import milp
from torch import Tensor

from torchlattice.lattice.groups import alike, stacked
from torchlattice.lattice.sparse import is_large
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.linalg import weighted

RISKLESS = 1e-4  # of the stage's mean conditional variance: a hundredth of its standard deviation

_BLOCK = 1 << 17  # gains held at once
MOST_TILT = 0.99  # short of 1, so that rounding cannot pass a weight of zero for a positive one
MOST_POSITION = 1e6  # bounds h in the LP, which rounding could otherwise leave unbounded


class StepAudit(NamedTuple):
    """The measurements of one step. `Findings` defines each."""

    forward_error: Tensor  # (K, d), as a share of the variable's size
    row_error: Tensor  # (K,)
    phantom_profit: Tensor  # (d,)
    conditional_variance: Tensor  # (K, d)
    riskless: Tensor  # (K, d)
    interior: Tensor  # (K,)


def audit_steps(
    reach: list[Tensor],
    steps: list[Arcs],
    nodes: list[Tensor],
    forwards: list[Tensor],
    traded: list[int],
    tolerance: float,
) -> list[StepAudit]:
    """Measure every step. Small ones of one shape are taken together."""
    found: dict[int, StepAudit] = {}
    whole = [t for t, arcs in enumerate(steps) if arcs.targets is None and not is_large(arcs.shape)]
    for places in alike([steps[t].shape for t in whole], math.prod):
        group = [whole[place] for place in places]
        arcs = Arcs.of(torch.stack([steps[t].chances for t in group]))
        successors = torch.stack([nodes[t + 1] for t in group])
        together = audit_step(stacked(reach, group), arcs, successors, stacked(forwards, group), traded, tolerance)
        found.update(zip(group, map(StepAudit, *together), strict=True))
    return [
        found.get(t) or audit_step(reach[t], arcs, nodes[t + 1], forwards[t], traded, tolerance)
        for t, arcs in enumerate(steps)
    ]


def audit_step(
    reach: Tensor, arcs: Arcs, successors: Tensor, forwards: Tensor, traded: list[int], tolerance: float
) -> StepAudit:
    """Measure one step, or a batch. `reach` is the parents' probability, and `traded` the variables whose hull counts.

    A NaN in the arrays becomes a NaN in the errors, which no test passes.
    """
    chances, batched = arcs.chances, reach.ndim == 2
    size = torch.maximum(forwards.abs().amax(-2), weighted(arcs.reached(reach), successors.abs()))
    size = torch.where(size > 0, size, 1.0)[..., None, :]
    # A batched product rounds otherwise, and would find an error in forwards that were filled in.
    expected = torch.stack(list(map(torch.mm, chances, successors))) if batched else arcs @ successors
    gaps = (expected - forwards).abs()
    forward_error = gaps / size
    row_error = torch.maximum((chances.sum(-1) - 1).abs(), -chances.amin(-1)).abs()  # never -0.0
    variance = torch.stack(
        [
            (chances * (arcs.seen(column)[..., 0] - mean).square_()).sum(-1)
            for column, mean in zip(successors.split(1, -1), expected.split(1, -1), strict=True)
        ],
        -1,
    )
    usual = weighted(reach, variance)[..., None, :]
    riskless = (variance <= RISKLESS * usual) | (variance <= (tolerance * size).square())

    # Where the row itself is a martingale measure, nothing is left to find.
    inside = (forward_error[..., traded] <= tolerance).all(-1) & (row_error <= tolerance)
    doubtful = (~inside & forward_error.isfinite().all(-1)).nonzero()
    block = max(_BLOCK // (chances.shape[-1] * size.shape[-1]), 1)
    for first in range(0, len(doubtful), block):
        parents = doubtful[first : first + block].unbind(1)
        step = parents[:-1]
        ends = successors[step] if arcs.targets is None else successors[arcs.targets[parents]]
        gains = (ends - forwards[parents][:, None]) / size[step]
        inside[parents] = interior(gains[..., traded], chances[parents], tolerance)
    return StepAudit(forward_error, row_error, weighted(reach, gaps), variance, riskless, inside)


def interior(gains: Tensor, transitions: Tensor, tolerance: float) -> Tensor:
    """Tell for each parent whether its forward is in the relative interior of the hull of its successors.

    `gains` (K, n, d) are x_i = successor i - forward, as shares of each variable's size. Stiemke's lemma says that
    exactly one of these exists:

        weights q_i > 0 with sum_i q_i x_i = 0             (a martingale measure on the same arcs)
        a position h with every h . x_i >= 0, not all 0    (an arbitrage)

    So the LP  max sum_i h . x_i  such that  0 <= h . x_i <= 1  has the value 0 in the first case and at least 1 in the
    second. Most nodes are settled sooner, by showing q or h outright.
    """
    arcs = transitions > 0
    gains = torch.where(arcs[..., None] & (gains.abs() > tolerance), gains, 0.0)
    inside = arcs.any(1) & ~((gains > 0).any(1) ^ (gains < 0).any(1)).any(1)
    if gains.shape[2] == 1 or not bool(inside.any()):
        return inside
    directions, weights = _directions(gains[inside], transitions[inside].clamp_min(0), tolerance)
    settled = _tilt_is_positive(directions, weights)
    for parent in (~settled).nonzero()[:, 0].tolist():
        settled[parent] = bool(_no_arbitrage(directions[parent].cpu().numpy()))
    return inside.masked_scatter(inside, settled)


def _directions(gains: Tensor, transitions: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
    """Neither a change of basis nor a gain's length affects the answer, so take out both; drop flat directions."""
    left, spread, _ = torch.linalg.svd(gains, full_matrices=False)
    moves = (gains != 0).any(2, keepdim=True)
    whitened = left * (spread > tolerance * moves.sum(1).sqrt())[:, None] * moves
    length = whitened.norm(dim=2)
    return whitened / length.clamp_min(1e-300)[..., None], transitions * length


def _tilt_is_positive(directions: Tensor, weights: Tensor) -> Tensor:
    """Try q_i = w_i (1 - a . x_i), with the a that makes its mean gain zero."""
    pulls = (weights[..., None] * directions).mT
    unused = (directions == 0).all(1)
    second_moment = pulls @ directions + torch.diag_embed(unused.to(weights.dtype))
    slope, failed = torch.linalg.solve_ex(second_moment, pulls.sum(2, keepdim=True))
    return (failed == 0) & ((directions @ slope)[..., 0] < MOST_TILT).all(1)


def _no_arbitrage(directions: np.ndarray) -> bool:
    """Solve one parent's LP. It is feasible and bounded, so a failure is rounding, at the very edge of the hull."""
    constraints = directions[directions.any(1)], 0, 1
    result = milp(-directions.sum(0), constraints=constraints, bounds=(-MOST_POSITION, MOST_POSITION))
    return result.x is not None and -result.fun < 0.5
