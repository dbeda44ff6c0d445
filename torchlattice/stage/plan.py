"""Assignments of samples to nodes, stored without the dense K x L x n tensor."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Plan:
    """Sample (k, j) sends `share[k, j, c]` to node `index[k, j, c]`; an index may repeat.

    `rerouted` adds a correction of rank one per parent: node i keeps the fraction `keep[k, i]` of what it was
    sent, and the rest is dealt out in the proportions `spill[k]`.
    """

    index: Tensor  # (K, L, c), int64
    share: Tensor  # (K, L, c)
    nodes: int
    keep: Tensor | None = None  # (K, n)
    spill: Tensor | None = None  # (K, n)

    @staticmethod
    def from_dense(assignments: Tensor) -> "Plan":
        nodes = assignments.shape[-1]
        return Plan(torch.arange(nodes, device=assignments.device).expand(assignments.shape), assignments, nodes)

    def detach(self) -> "Plan":
        return replace(self, share=self.share.detach())

    def dense(self) -> Tensor:
        """The assignments g, (K, L, n)."""
        dense = self.share.new_zeros(*self.share.shape[:2], self.nodes).scatter_add(2, self.index, self.share)
        if self.keep is None or self.spill is None:
            return dense
        return dense * self.keep[:, None] + (dense @ (1 - self.keep)[..., None]) * self.spill[:, None]

    def average(self, values: Tensor) -> Tensor:
        """(1/L) sum_j g_kji values_kj: from (K, L, m) to (K, n, m)."""
        parents, count, width = values.shape
        total = values.new_zeros(parents, self.nodes, width)
        for index, share in zip(self.index.unbind(2), self.share.unbind(2), strict=True):
            total = total.scatter_add(1, index[..., None].expand(values.shape), share[..., None] * values)
        if self.keep is not None and self.spill is not None:
            total = total * self.keep[..., None] + self.spill[..., None] * ((1 - self.keep)[:, None] @ total)
        return total / count

    def transitions(self) -> Tensor:
        return self.average(torch.ones_like(self.share[..., :1]))[..., 0]

    def rerouted(self, transitions: Tensor) -> "Plan":
        """The plan that has exactly these transitions and moves the least mass to get them."""
        present = replace(self, keep=None, spill=None).transitions()
        keep = torch.where(transitions < present, transitions / present.clamp_min(1e-300), 1.0)
        lacking = (transitions - present).clamp_min(0)
        total = lacking.sum(1, keepdim=True)
        return replace(self, keep=keep, spill=torch.where(total > 0, lacking / total.clamp_min(1e-300), transitions))
