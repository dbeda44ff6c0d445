"""What the arrays of one step say about it."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchlattice.audit.hull import interior

RISKLESS = 1e-4  # of the stage's mean conditional variance: a hundredth of its standard deviation


class Step(NamedTuple):
    forward_error: Tensor  # (K, d), as a share of the variable's size
    row_error: Tensor  # (K,)
    phantom_profit: Tensor  # (d,)
    conditional_variance: Tensor  # (K, d)
    riskless: Tensor  # (K, d)
    interior: Tensor  # (K,)


def audit_step(
    reach: Tensor, transitions: Tensor, successors: Tensor, forwards: Tensor, traded: list[int], tolerance: float
) -> Step:
    """`reach` is the parents' probability, and `traded` the variables whose hull counts.

    A NaN in the arrays becomes a NaN in the errors, which no test passes.
    """
    size = torch.maximum(forwards.abs().amax(0), reach @ transitions @ successors.abs())
    size = torch.where(size > 0, size, 1.0)
    expected = transitions @ successors
    forward_error = (expected - forwards).abs() / size
    row_error = torch.maximum((transitions.sum(1) - 1).abs(), -transitions.amin(1))
    variance = torch.stack(
        [
            (transitions * (column - mean[:, None]).square()).sum(1)
            for column, mean in zip(successors.T, expected.T, strict=True)
        ],
        1,
    )
    riskless = (variance <= RISKLESS * (reach @ variance)) | (variance <= (tolerance * size).square())

    # Where the row itself is a martingale measure, nothing is left to find.
    inside = (forward_error[:, traded] <= tolerance).all(1) & (row_error <= tolerance)
    doubtful = ~inside & forward_error.isfinite().all(1)
    if bool(doubtful.any()):
        gains = (successors - forwards[doubtful, None]) / size
        inside[doubtful] = interior(gains[..., traded], transitions[doubtful], tolerance)
    return Step(forward_error, row_error, reach @ (expected - forwards).abs(), variance, riskless, inside)
