"""How many nodes and samples each stage gets."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.tensors.autograd import as_array
from torchlattice.tensors.inputs import whole_number
from torchlattice.tensors.linalg import TINY

DEFAULT_NODES = 50
MAX_STEPS = 50_000  # a year of quarter-hours has 35,040
MAX_NODES = 20_000  # in one stage
MAX_DENSE_NODES = 5_000  # the same, for a solver that measures every distance
MAX_STAGE_VALUES = 100_000_000  # parents x samples x variables: 0.8 GB, held a few times over
MAX_ARCS = 200_000_000  # in all steps: 1.6 GB as matrices, and half as much again as lists
MAX_SAMPLES = 2_000_000_000  # steps x nodes x samples

_SAMPLES_ON_A_LINE = 256  # per parent, by default. Powers of 2, in which Sobol points are even
_SAMPLES = 512
_LEAST_VARIANCE = 1e-12  # of the mean stage's, so that a process with none still spreads its budget
_BISECTIONS = 60  # down to rounding


def checked_steps(steps: Any) -> int:
    steps = whole_number(steps, "steps")
    if steps > MAX_STEPS:
        raise InputError(f"steps={steps:,} is past the limit of {MAX_STEPS:,}. Use fewer, longer steps.")
    return steps


def per_step(value: Any, name: str, steps: int) -> list[int]:
    """One count per step, from a single number or a list."""
    value = value.tolist() if isinstance(value, np.ndarray | Tensor) else value
    if isinstance(value, str) or not hasattr(value, "__len__"):
        return [whole_number(value, name)] * steps
    if len(value) != steps:
        raise InputError(
            f"{name} must be one number, or a list of {steps}: one for each step, and none for stage 0. "
            f"Got a list of {len(value)}."
        )
    return [whole_number(item, f"{name}[{step}]") for step, item in enumerate(value)]


def node_counts(nodes: Any, budget: Any, steps: int, paths: Callable[[], Tensor]) -> list[int]:
    """The most nodes for stages 1 to `steps`. A budget is spread by the look of `paths()`, (N, steps + 1, d)."""
    if budget is None:
        return per_step(DEFAULT_NODES if nodes is None else nodes, "nodes", steps)
    if nodes is not None:
        raise InputError("Both nodes and budget were given. Give nodes per stage, or a budget for all stages.")
    budget = whole_number(budget, "budget", least=steps + 1)
    if budget > MAX_NODES * steps:
        raise InputError(f"budget={budget:,} is past the limit of {MAX_NODES:,} nodes a stage. Lower it.")
    return _spread(budget - 1, paths().detach()[:, 1:])


def _spread(budget: int, paths: Tensor) -> list[int]:
    """A stage of variance v has distortion v n^(-2/d), and the sum of those is least with n ~ v^(d/(d+2))."""
    _, steps, dim = paths.shape
    variances = (paths - paths[0]).var(0, correction=0)
    unit = variances.mean(0).clamp_min(TINY)
    widest = (paths - paths.mean(0))[:, (variances / unit).sum(1).argmax()] / unit.sqrt()
    covariance = widest.T @ widest
    effective = float(torch.nan_to_num(covariance.trace() ** 2 / covariance.square().sum(), nan=1.0))
    shares = (as_array((variances / unit).mean(1)) + _LEAST_VARIANCE) ** (effective / (effective + 2))

    least = min(2 * dim + 1, budget // steps)  # enough to surround the forwards, with some to spare
    low, high = 0.0, budget / shares.sum()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        low, high = (middle, high) if np.maximum(middle * shares, least).sum() <= budget else (low, middle)
    ideal = np.maximum(low * shares, least)
    counts = ideal.astype(int)
    counts[np.argsort(counts - ideal, kind="stable")[: budget - counts.sum()]] += 1
    return counts.tolist()


def sample_counts(samples: Any, nodes: list[int], dim: int, doublings: int) -> list[int]:
    """Samples per parent for each step. By default, few parents get up to 2^`doublings` times as many."""
    if samples is not None:
        return per_step(samples, "samples", len(nodes))
    usual = _SAMPLES_ON_A_LINE if dim == 1 else _SAMPLES

    def count(growth: float) -> int:
        most = doublings + max(round(math.log2(growth / usual)), 0)  # or thousands of nodes would get few samples each
        return usual << min(max(round(math.log2(growth)), 0), most)

    return [count(n / k) for k, n in zip([1, *nodes[:-1]], nodes, strict=True)]


def require_within_limits(nodes: list[int], samples: list[int], dim: int, sparse: bool) -> None:
    """A `sparse` solver lists each parent's arcs, which are hardly more than its samples."""
    parents = [1, *nodes[:-1]]
    drawn = [k * count for k, count in zip(parents, samples, strict=True)]
    reached = map(min, nodes, samples) if sparse else nodes
    arcs = sum(k * n for k, n in zip(parents, reached, strict=True))
    for what, size, limit in (
        ("nodes in one stage", max(nodes), MAX_NODES),
        ("nodes x samples x variables in one stage", max(drawn) * dim, MAX_STAGE_VALUES),
        ("steps x nodes x samples", sum(drawn), MAX_SAMPLES),
        ("steps x nodes x the nodes that each may reach", arcs, MAX_ARCS),
    ):
        if size > limit:
            raise InputError(
                f"This lattice is too large: {what} is {size:,}, and the limit is {limit:,}. "
                "Use fewer steps, nodes or samples."
            )
    if not sparse and max(nodes) > MAX_DENSE_NODES:
        raise InputError(
            f"This lattice is too large for its solver and device: a stage has {max(nodes):,} nodes, and the limit is "
            f"{MAX_DENSE_NODES:,}. Use fewer, or the default solver on the CPU, which takes {MAX_NODES:,}."
        )
