"""Small pieces of linear algebra on points, which are the rows of a tensor. `...` stands for a batch, if any."""

from collections.abc import Callable

import torch
from torch import Tensor

TINY = 1e-300  # stands in for zero in a divisor, and is too small to change any other number
_CPU_PAIRS = 2**18  # point-node pairs that fit a CPU's cache
_GPU_PAIRS = 2**26  # and that fill a GPU


def pairs_per_block(device: torch.device) -> int:
    """How many distances to hold at once."""
    return _CPU_PAIRS if device.type == "cpu" else _GPU_PAIRS


def in_blocks(function: Callable[..., Tensor], *tensors: Tensor) -> Tensor:
    """`function`, which must treat each row of its tensors alone, on runs of rows that fit a CPU's cache.

    The temporaries of a whole large stage would each take fresh pages of memory, which costs more than the arithmetic.
    """
    rows = max(pairs_per_block(tensors[0].device) // max(tensors[0].shape[1:].numel(), 1), 1)
    if 2 * rows >= len(tensors[0]):
        return function(*tensors)
    return torch.cat([function(*run) for run in zip(*(tensor.split(rows) for tensor in tensors), strict=True)])


def on_host(*scalars: Tensor) -> list[float]:
    """Read several numbers at once. Each read makes the host wait until a GPU has done all that it was given."""
    return torch.stack(scalars).tolist()


def weighted(weights: Tensor, values: Tensor) -> Tensor:
    """The sum of `values` (..., K, *rest) with `weights` (..., K)."""
    if weights.ndim == 1:
        return weights @ values if values.ndim <= 2 else (weights @ values.flatten(1)).view(values.shape[1:])
    rest = values.shape[weights.ndim :]
    return (weights[..., None, :] @ values.reshape(*weights.shape, rest.numel())).view(weights.shape[:-1] + rest)


def rows_of(points: Tensor, numbers: Tensor) -> Tensor:
    """The rows of `points` (..., N, d) that have these `numbers` (..., m)."""
    if points.ndim == 2:
        return points.index_select(0, numbers) if numbers.ndim == 1 else points[numbers]
    return points.gather(-2, numbers[..., None].expand(*points.shape[:-2], -1, points.shape[-1]))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def matrix_power(matrix: Tensor, power: float, least: float = TINY, most: float = 1 / TINY) -> Tensor:
    """Powers of symmetric matrices, with their eigenvalues first held between `least` and `most`."""
    values, axes = torch.linalg.eigh(matrix)
    return axes * values.clamp(least, most)[..., None, :] ** power @ axes.mT


def covariance(points: Tensor, weights: Tensor) -> Tensor:
    offsets = points - points[0]  # exactly zero for a constant variable
    offsets = offsets - weights @ offsets
    return offsets.T * weights @ offsets


def transport(source: Tensor, target: Tensor, roots: tuple[Tensor, Tensor] | None = None) -> Tensor:
    """The symmetric matrix that maps points of covariance `source` to points of covariance `target`.

    Of all such maps it moves the points least: it is the optimal transport between two normal laws. `roots` are
    the source's powers 1/2 and -1/2, if they are known.
    """
    if len(source) == 1:
        return (target / source).sqrt()
    root, inverse = roots or (matrix_power(source, 0.5), matrix_power(source, -0.5))
    return inverse @ matrix_power(root @ target @ root, 0.5) @ inverse
