"""Assignments of samples to nodes: the paper's g, known in optimal transport as a plan.

A sample goes to few nodes, so a plan stores those alone, and never the dense K x L x n tensor. A soft plan shares
each sample among its nearest nodes in proportion to exp(-distance^2 / temperature).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchlattice.linalg import TINY, pairs_per_block

_LEAST_EXPONENT = -200  # keeps shares clear of denormal numbers, which are slow
_ROUNDING_EXPONENT = 34  # a share under exp(-34) of the largest is lost in float64's rounding


@dataclass(frozen=True, eq=False)
class Plan:
    """Sample j of parent k sends `share[k, j, c]` to node `index[k, j, c]`. An index may repeat.

    `rerouted` adds a correction of rank one per parent: node i keeps the fraction `kept[k, i]` of what it was
    sent, and the rest is dealt out in the proportions `redirected[k]`.
    """

    index: Tensor  # (K, L, c), int64
    share: Tensor  # (K, L, c)
    nodes: int
    kept: Tensor | None = None  # (K, n)
    redirected: Tensor | None = None  # (K, n)

    @staticmethod
    def from_dense(assignments: Tensor) -> "Plan":
        nodes = assignments.shape[-1]
        return Plan(torch.arange(nodes, device=assignments.device).expand(assignments.shape), assignments, nodes)

    def detach(self) -> "Plan":
        return replace(self, share=self.share.detach())

    def dense(self) -> Tensor:
        """The assignments g, (K, L, n)."""
        dense = self.share.new_zeros(*self.share.shape[:2], self.nodes).scatter_add(2, self.index, self.share)
        if self.kept is None or self.redirected is None:
            return dense
        return dense * self.kept[:, None] + (dense @ (1 - self.kept)[..., None]) * self.redirected[:, None]

    def average(self, values: Tensor) -> Tensor:
        """(1/L) sum_j g_kji values_kj: from (K, L, m) to (K, n, m)."""
        parents, count, width = values.shape
        total = values.new_zeros(parents, self.nodes, width)
        for index, share in zip(self.index.unbind(2), self.share.unbind(2), strict=True):
            total = total.scatter_add(1, index[..., None].expand(values.shape), share[..., None] * values)
        if self.kept is not None and self.redirected is not None:
            total = total * self.kept[..., None] + self.redirected[..., None] * ((1 - self.kept)[:, None] @ total)
        return total / count

    def transitions(self) -> Tensor:
        """The paper's (2): P_ki = (1/L) sum_j g_kji."""
        return self.average(torch.ones_like(self.share[..., :1]))[..., 0]

    def rerouted(self, transitions: Tensor) -> "Plan":
        """The plan that has exactly these transitions and moves the least mass to get them."""
        present = self.without_rerouting().transitions()
        kept = torch.where(transitions < present, transitions / present.clamp_min(TINY), 1.0)
        lacking = (transitions - present).clamp_min(0)
        total = lacking.sum(1, keepdim=True)
        return replace(self, kept=kept, redirected=torch.where(total > 0, lacking / total.clamp_min(TINY), transitions))

    def without_rerouting(self) -> "Plan":
        return Plan(self.index, self.share, self.nodes)


def soft_plan(samples: Tensor, offsets: Tensor, temperature: float, width: int, charges: Tensor | float = 0.0) -> Plan:
    """Share each sample among its `width` nearest nodes.

    `samples` (K, L, d) and the nodes' `offsets` (K, n, d) are measured from one origin per parent. `charges` (n,) are
    added to the squared distances.
    """
    parents, count, _ = samples.shape
    nodes = offsets.shape[1]
    width = min(width, nodes)
    index = torch.empty(parents, count, width, dtype=torch.int64, device=samples.device)
    share = samples.new_empty(parents, count, width)
    for rows, columns in blocks(parents, count, nodes, samples.device):
        top = _logits(samples[rows, columns], offsets[rows], charges, temperature).topk(width, dim=2)
        index[rows, columns] = top.indices
        share[rows, columns] = top.values - top.values[..., :1]
    share.clamp_(min=_LEAST_EXPONENT).exp_()
    return Plan(index, share.div_(share.sum(2, keepdim=True)), nodes)


def full_soft_plan(samples: Tensor, offsets: Tensor, temperature: float) -> Plan:
    """A soft plan that is wide enough to leave out only the shares that rounding would lose."""
    width = 1
    for rows, columns in blocks(len(samples), samples.shape[1], offsets.shape[1], samples.device):
        scores = _logits(samples[rows, columns], offsets[rows], 0.0, temperature)
        width = max(width, int((scores > scores.amax(2, keepdim=True) - _ROUNDING_EXPONENT).sum(2).max()))
    return soft_plan(samples, offsets, temperature, width)


def _logits(samples: Tensor, offsets: Tensor, charges: Tensor | float, temperature: float) -> Tensor:
    """-(|sample - node|^2 + charge) / temperature, (K, L, n), but for |sample|^2, which no softmax depends on."""
    fixed = (offsets.square().sum(2) + charges)[:, None]
    return torch.baddbmm(fixed, samples, offsets.mT, beta=-1 / temperature, alpha=2 / temperature)


def blocks(parents: int, samples: int, nodes: int, device: torch.device) -> Iterator[tuple[slice, slice]]:
    """Slices of parents and of samples, each with a bounded number of sample-node pairs."""
    pairs = pairs_per_block(device)
    across = min(samples, max(pairs // nodes, 1))
    down = max(pairs // (across * nodes), 1)
    for parent in range(0, parents, down):
        for sample in range(0, samples, across):
            yield slice(parent, parent + down), slice(sample, sample + across)
