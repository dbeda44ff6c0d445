"""Comparing a lattice with the process that it stands for.

Fresh paths are paths of the process that the build has not seen. At each stage, the moments and quantiles of the
lattice's nodes are compared with theirs.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.inputs import as_tensor
from torchlattice.lattice.context import LEVELS

DISTORTION_PATHS = 4000  # distances cost paths x nodes, and their mean settles long before the tails do

MOST_PATHS = 20_000  # enough for a standard deviation to 0.5%
LEAST_PATHS = 2_000  # enough for one to 1.6%
MOST_PATH_VALUES = 10_000_000  # 80 MB
ROUNDING = 1e-10  # a variable whose standard deviation is this share of its mean is constant


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """Lattice minus fresh paths. Row t is stage t + 1."""

    std_error: Tensor  # (steps, d), relative
    correlation_error: Tensor  # (steps, d, d)
    skew_error: Tensor  # (steps, d)
    kurtosis_error: Tensor  # (steps, d)
    quantile_error: Tensor  # (steps, levels, d), in the paths' standard deviations
    quantiles: Tensor  # (steps, levels, d), of the paths
    distortion: Tensor  # (steps,), squared distance to the nearest node, as a share of the variance
    levels: Tensor  # (levels,)

    def to_dict(self) -> dict[str, Any]:
        """As JSON data, to be saved with the lattice."""
        return {name: errors.nan_to_num().tolist() for name, errors in vars(self).items()}

    @classmethod
    def from_dict(cls, data: dict[str, Any], steps: int, dim: int) -> "ModelErrors":
        errors = {name: as_tensor(data.get(name), f"The saved audit's {name}") for name in cls.__dataclass_fields__}
        row = (steps, dim)
        table = (steps, len(LEVELS), dim)
        shapes = [row, (steps, dim, dim), row, row, table, table, (steps,), (len(LEVELS),)]
        if [tensor.shape for tensor in errors.values()] != shapes:
            raise InputError("The audit saved with this lattice does not fit its shape. Build the lattice again.")
        return cls(**errors)


def path_count(steps: int, dim: int) -> int:
    """Return how many fresh paths to draw: fewer for a large lattice, to bound their memory."""
    return min(MOST_PATHS, max(LEAST_PATHS, MOST_PATH_VALUES // (steps * dim)))


def compare(nodes: list[Tensor], probabilities: list[Tensor], paths: Tensor) -> ModelErrors:
    """Compare the nodes of stages 1, 2, ... with `paths` (N, steps + 1, d)."""
    levels = paths.new_tensor(LEVELS)
    stages = [_stage(nodes[t], probabilities[t], paths[:, t].contiguous(), levels) for t in range(1, len(nodes))]
    return ModelErrors(*(torch.stack(column) for column in zip(*stages, strict=True)), levels=levels)  # type: ignore[misc]


def _stage(nodes: Tensor, probabilities: Tensor, values: Tensor, levels: Tensor) -> tuple[Tensor, ...]:
    equal = torch.full_like(values[:, 0], 1 / len(values))
    std, *shape = _moments(values, equal)
    own_std, *own_shape = _moments(nodes, probabilities / probabilities.sum())
    varies = std > 0
    std_error = torch.where(varies | (own_std != 0), own_std / std - 1, 0.0)
    unit = torch.where(varies, std, torch.inf)

    quantiles = _quantiles(values, equal, levels)
    quantile_error = (_quantiles(nodes, probabilities, levels) - quantiles) / unit
    mean = values.mean(0)
    nearest = torch.cdist((values[:DISTORTION_PATHS] - mean) / unit, (nodes - mean) / unit).amin(1)
    distortion = nearest.square().mean() / varies.sum().clamp_min(1)
    shape_errors = (own - true for own, true in zip(own_shape, shape, strict=True))
    return std_error, *shape_errors, quantile_error, quantiles, distortion


def _moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Standard deviation, correlation, skew and kurtosis; all 0 for a variable that is constant but for rounding."""
    mean = weights @ values
    std = (weights @ (values - mean).square()).sqrt()
    constant = std <= ROUNDING * mean.abs()
    scores = (values - mean) / torch.where(constant, torch.inf, std)
    squares = scores.square()
    correlation = scores.T @ (weights[:, None] * scores)
    return torch.where(constant, 0.0, std), correlation, weights @ (squares * scores), weights @ squares.square()


def _quantiles(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Per variable, the least value whose cumulative probability reaches each level: (levels, d)."""
    ordered, order = values.T.contiguous().sort(1)
    position = torch.searchsorted(weights[order].cumsum(1), levels.repeat(len(ordered), 1) * weights.sum())
    return ordered.gather(1, position.clamp_max(len(values) - 1)).T
