"""Assignments of samples to nodes: the paper's g, known in optimal transport as a plan.

A sample goes to few nodes, so a plan stores those alone, and never the dense K x L x n tensor. A soft plan shares
each sample among its nearest nodes in proportion to exp(-distance^2 / temperature).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from operator import itemgetter

import torch
from torch import Tensor

from torchlattice.tensors.linalg import TINY, pairs_per_block, rows_of
from torchlattice.tensors.neighbours.search import FEWEST_FOR_LEAVES, shared
from torchlattice.tensors.nested import each_tensor
from torchlattice.tensors.sums import group_sums

_LEAST_EXPONENT = -200  # keeps shares clear of denormal numbers, which are slow
_ROUNDING_EXPONENT = 34  # a share under exp(-34) of the largest is lost in float64's rounding


@dataclass(frozen=True, eq=False)
class TransportPlan:
    """Sample j of parent k sends `share[k, j, c]` to node `index[k, j, c]`. An index may repeat.

    `rerouted` adds a correction of rank one per parent: node i keeps the fraction `kept[k, i]` of what it was
    sent, and the rest is dealt out in the proportions `redirected[k]`.
    """

    index: Tensor  # (..., K, L, c), int64
    share: Tensor  # (..., K, L, c)
    nodes: int
    kept: Tensor | None = None  # (..., K, n)
    redirected: Tensor | None = None  # (..., K, n)
    is_dense: bool = False  # whether each sample lists all the nodes, in order

    @staticmethod
    def from_dense(assignments: Tensor) -> "TransportPlan":
        nodes = assignments.shape[-1]
        index = torch.arange(nodes, device=assignments.device).expand(assignments.shape)
        return TransportPlan(index, assignments, nodes, is_dense=True)

    def detach(self) -> "TransportPlan":
        return replace(self, share=self.share.detach())

    def dense(self) -> Tensor:
        """The assignments g, (..., K, L, n)."""
        dense = self.share
        if not self.is_dense:
            dense = self.share.new_zeros(*self.share.shape[:-1], self.nodes)
            for index, share in zip(self.index.split(1, -1), self.share.split(1, -1), strict=True):
                dense.scatter_add_(-1, index, share)  # a column at a time, so that no two terms meet in one call
        if self.kept is None or self.redirected is None:
            return dense
        return dense * self.kept[..., None, :] + (dense @ (1 - self.kept)[..., None]) * self.redirected[..., None, :]

    def average(self, values: Tensor) -> Tensor:
        """(1/L) sum_j g_kji values_kj: from (..., K, L, m) to (..., K, n, m)."""
        if self.is_dense:
            total = self.share.mT @ values
        else:
            parents = max(pairs_per_block(values.device) // max(values.shape[-2:].numel(), 1), 1)  # at a time
            runs = zip(*(part.split(parents, -3) for part in (self.index, self.share, values)), strict=True)
            total = torch.cat([self._sums(*run) for run in runs], -3)
        if self.kept is not None and self.redirected is not None:
            lost = (1 - self.kept)[..., None, :] @ total
            total = total * self.kept[..., None] + self.redirected[..., None] * lost
        return total / values.shape[-2]

    def _sums(self, index: Tensor, share: Tensor, values: Tensor) -> Tensor:
        total = values.new_zeros(())
        for listed, sent in zip(index.unbind(-1), share.unbind(-1), strict=True):
            total = total + group_sums(sent[..., None] * values, listed, self.nodes)
        return total

    def costs(self, samples: Tensor, nodes: Tensor) -> Tensor:
        """(1/L) sum_ji g_kji |sample_kj - node_i|^2, (..., K)."""
        parents = max(pairs_per_block(samples.device) // samples.shape[-2:].numel(), 1)  # at a time
        if samples.ndim == 3 and parents < len(samples):
            runs = (slice(first, first + parents) for first in range(0, len(samples), parents))
            return torch.cat([each_tensor(itemgetter(run), self).costs(samples[run], nodes) for run in runs])
        shares, total = self.share, samples.new_zeros(())
        if self.kept is not None and self.redirected is not None:
            shares = shares * self.kept.gather(-1, self.index.flatten(-2)).view_as(shares)
            means = self.redirected @ nodes
            variances = self.redirected @ nodes.square().sum(-1, keepdim=True) - means.square().sum(-1, keepdim=True)
            total = (self.share - shares).sum(-1) * (_squares(samples - means[..., None, :]) + variances)
        for listed, sent in zip(self.index.unbind(-1), shares.unbind(-1), strict=True):
            total = total + sent * _squares(samples - rows_of(nodes, listed.flatten(-2)).view_as(samples))
        return total.mean(-1)

    def transitions(self) -> Tensor:
        """The paper's (2): P_ki = (1/L) sum_j g_kji."""
        return self.average(torch.ones_like(self.share[..., :1]))[..., 0]

    def listed(self, values: Tensor) -> Tensor:
        """Of the nodes' `values` (..., K, n, m), those that each sample lists, (..., K, L, c, m)."""
        return rows_of(values, self.index.flatten(-2)).unflatten(-2, self.index.shape[-2:])

    def rerouted(self, transitions: Tensor) -> "TransportPlan":
        """The plan that has exactly these transitions and moves the least mass to get them."""
        present = self.without_rerouting().transitions()
        kept = torch.where(transitions < present, transitions / present.clamp_min(TINY), 1.0)
        lacking = (transitions - present).clamp_min(0)
        total = lacking.sum(-1, keepdim=True)
        return replace(self, kept=kept, redirected=torch.where(total > 0, lacking / total.clamp_min(TINY), transitions))

    def without_rerouting(self) -> "TransportPlan":
        return replace(self, kept=None, redirected=None)


def _squares(vectors: Tensor) -> Tensor:
    return vectors.square() @ vectors.new_ones(vectors.shape[-1])  # a sum along a short last axis is slower


def soft_plan(
    samples: Tensor, offsets: Tensor, temperature: float, width: int, charges: Tensor | float = 0.0
) -> TransportPlan:
    """Share each sample among its `width` nearest nodes.

    `samples` (..., K, L, d) and the nodes' `offsets` (..., K, n, d) are measured from one origin per parent. `charges`
    (n,) are added to the squared distances.
    """
    nodes = offsets.shape[-2]
    shape = *samples.shape[:-1], min(width, nodes)
    samples, offsets = samples.flatten(0, -3), offsets.flatten(0, -3)
    index = torch.empty(len(samples), *shape[-2:], dtype=torch.int64, device=samples.device)
    share = samples.new_empty(index.shape)
    for rows, columns in blocks(len(samples), samples.shape[1], nodes, samples.device):
        top = _logits(samples[rows, columns], offsets[rows], charges, temperature).topk(shape[-1], dim=2)
        index[rows, columns] = top.indices
        share[rows, columns] = top.values - top.values[..., :1]
    share.clamp_(min=_LEAST_EXPONENT).exp_()
    return TransportPlan(index.view(shape), share.div_(share.sum(2, keepdim=True)).view(shape), nodes)


def nearest_plan(samples: Tensor, nodes: Tensor, charges: Tensor, temperature: float, width: int) -> TransportPlan:
    """`soft_plan` for samples (K, L, d) and nodes (n, d) that have one origin."""
    if not nodes.is_cpu or len(nodes) < FEWEST_FOR_LEAVES:
        return soft_plan(samples, nodes.expand(len(samples), -1, -1), temperature, width, charges)
    index, share = shared(samples.flatten(0, 1), nodes, charges, temperature, width)
    return TransportPlan(index.unflatten(0, samples.shape[:2]), share.unflatten(0, samples.shape[:2]), len(nodes))


def full_soft_plan(samples: Tensor, offsets: Tensor, temperature: Tensor) -> TransportPlan:
    """A soft plan that leaves out only the shares that rounding would lose. A batch has a temperature per problem."""
    unit = temperature.sqrt()[..., None, None, None]
    samples, offsets = samples / unit, offsets / unit
    if samples.ndim > 3:  # its problems are small. With the samples on the last axis, a CPU is several times as fast
        logits = 2 * offsets @ samples.mT - offsets.square().sum(-1, keepdim=True)
        shares = logits.sub_(logits.amax(-2, keepdim=True)).clamp_(min=_LEAST_EXPONENT).exp_()
        return TransportPlan.from_dense(shares.div_(shares.sum(-2, keepdim=True)).mT)
    widths = []
    for rows, columns in blocks(len(samples), samples.shape[1], offsets.shape[1], samples.device):
        scores = _logits(samples[rows, columns], offsets[rows], 0.0, 1.0)
        widths.append((scores > scores.amax(2, keepdim=True) - _ROUNDING_EXPONENT).sum(2).max())
    return soft_plan(samples, offsets, 1.0, max(int(torch.stack(widths).max()), 1))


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
