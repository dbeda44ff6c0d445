"""The smoothed assignments themselves, kept for each sample's few nearest nodes."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchlattice.stage.plan import Plan


def blocks(parents: int, samples: int, nodes: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    """Slices of parents and of samples: small enough for a CPU's cache, or large enough to fill a GPU."""
    pairs = 2**18 if device.type == "cpu" else 2**26
    across = min(samples, max(pairs // nodes, 1))
    down = max(pairs // (across * nodes), 1)
    for parent in range(0, parents, down):
        for sample in range(0, samples, across):
            yield slice(parent, parent + down), slice(sample, sample + across)


def closeness(samples: Tensor, seen: Tensor, tolls: Tensor | float, temperature: float) -> Tensor:
    """-(|sample - node|^2 + toll) / temperature, but for the sample's own squared length: (K, L, n)."""
    fixed = (seen.square().sum(2) + tolls)[:, None]
    return torch.baddbmm(fixed, samples, seen.mT, beta=-1 / temperature, alpha=2 / temperature)


def soft_plan(samples: Tensor, seen: Tensor, temperature: float, width: int, tolls: Tensor | float = 0.0) -> Plan:
    """Share each centred sample (K, L, r) among the `width` nearest of its parent's `seen` nodes (K, n, r)."""
    (parents, count, _), nodes = samples.shape, seen.shape[1]
    width = min(width, nodes)
    index = torch.empty(parents, count, width, dtype=torch.int64, device=samples.device)
    share = samples.new_empty(parents, count, width)
    for rows, columns in blocks(parents, count, nodes, samples.device):
        top = closeness(samples[rows, columns], seen[rows], tolls, temperature).topk(width, dim=2)
        index[rows, columns], share[rows, columns] = top.indices, top.values - top.values[..., :1]
    share.clamp_(min=-200).exp_()
    return Plan(index, share.div_(share.sum(2, keepdim=True)), nodes)


def whole_plan(samples: Tensor, seen: Tensor, temperature: float) -> Plan:
    """The same, wide enough to leave out only shares that are lost in rounding."""
    width = 1
    for rows, columns in blocks(len(samples), samples.shape[1], seen.shape[1], samples.device):
        scores = closeness(samples[rows, columns], seen[rows], 0.0, temperature)
        width = max(width, int((scores > scores.amax(2, keepdim=True) - 34).sum(2).max()))
    return soft_plan(samples, seen, temperature, width)
