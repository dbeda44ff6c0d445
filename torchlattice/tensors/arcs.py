"""One step's transitions, from K parents to n nodes. A large step holds only the arcs that each parent has.

A parent reaches few of the nodes when there are many, so a K x n matrix would be mostly zeros, and its cost would grow
with the square of the nodes. Formulas that are written with these methods serve a small step and a large one alike.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.runtime.torch_internals import is_plain
from torchlattice.tensors.linalg import weighted
from torchlattice.tensors.sums import group_sums

MOST_DENSE = 100_000  # entries of a matrix; up to here its products are quicker than looking arcs up


@dataclass(frozen=True, eq=False)
class Arcs:
    """Parent k moves to node `targets[k, a]` with probability `chances[k, a]`.

    Rows are padded to one length m with arcs of no chance, whose targets are valid but may repeat. Without `targets`,
    `chances` is the whole matrix, and may have a batch axis.
    """

    chances: Tensor  # (..., K, m)
    targets: Tensor | None  # (K, m), int32
    count: int  # n

    @staticmethod
    def of(matrix: "Tensor | Arcs") -> "Arcs":
        return matrix if isinstance(matrix, Arcs) else Arcs(matrix, None, matrix.shape[-1])

    @staticmethod
    def from_rows(lengths: Tensor, targets: Tensor, chances: Tensor, count: int) -> "Arcs":
        """From the arcs of one parent after another, and how many each has."""
        present = torch.arange(max(int(lengths.max()), 1), device=lengths.device) < lengths[:, None]
        padded = torch.zeros_like(present, dtype=torch.int32).masked_scatter(present, targets.int())
        return Arcs(chances.new_zeros(present.shape).masked_scatter(present, chances), padded, count)

    @property
    def shape(self) -> tuple[int, int]:
        return self.chances.shape[-2], self.count

    def rows(self) -> tuple[Tensor, Tensor, Tensor]:
        """What `from_rows` takes, for the arcs whose chance is not zero."""
        present = self.chances != 0
        targets = present.nonzero()[:, 1] if self.targets is None else self.targets[present]
        return present.sum(1), targets, self.chances[present]

    def dense(self) -> Tensor:
        if self.targets is None:
            return self.chances
        return self.chances.new_zeros(self.shape).scatter_add_(1, self.targets.long(), self.chances)

    def compact(self) -> "Arcs":
        """A small step as a matrix, and a large one with no more padding than it needs."""
        if self.shape[0] * self.count <= MOST_DENSE:
            return Arcs.of(self.dense())
        return Arcs.from_rows(*self.rows(), self.count)

    def with_chances(self, chances: Tensor) -> "Arcs":
        return Arcs(chances, self.targets, self.count)

    def detach(self) -> "Arcs":
        return self.with_chances(self.chances.detach())

    def seen(self, values: Tensor) -> Tensor:
        """The nodes' `values` (..., n, q) at the end of each arc, (..., K, m, q). A matrix has 1 in place of K."""
        if self.targets is None:
            return values[..., None, :, :]
        return values.index_select(0, self.targets.flatten()).view(*self.targets.shape, values.shape[1])

    def dots(self, rows: Tensor, values: Tensor) -> Tensor:
        """Per arc, the product of its parent's row (..., K, q) and its node's `values` (..., n, q)."""
        if self.targets is None:
            return rows @ values.mT
        return (self.seen(values) @ rows[..., None])[..., 0]

    def __matmul__(self, values: Tensor) -> Tensor:
        """P values: each parent's expectation of the nodes' `values`, which are (n,) or (..., n, q)."""
        if self.targets is None:
            return self.chances @ values
        columns = values.reshape(self.count, values.shape[1:].numel())
        if self._is_plain(values):
            expected = torch.from_numpy(self._in_scipy() @ columns.detach().numpy())
        else:
            expected = (self.chances[:, None] @ self.seen(columns))[:, 0]
        return expected.view(len(expected), *values.shape[1:])

    def sent(self, values: Tensor) -> Tensor:
        """P' values: what each node gets of the parents' `values` (..., K, q)."""
        if self.targets is None:
            return self.chances.mT @ values
        if self._is_plain(values):
            return torch.from_numpy(self._in_scipy().T @ values.detach().numpy())
        flows = (self.chances[..., None] * values[:, None]).flatten(0, 1)
        return group_sums(flows, self.targets.flatten().long(), self.count)

    def reached(self, weights: Tensor) -> Tensor:
        """The nodes' probabilities (..., n), from the parents' (..., K)."""
        return weighted(weights, self.chances) if self.targets is None else self.sent(weights[:, None])[:, 0]

    def covariances(self, nodes: Tensor) -> Tensor:
        """Each parent's covariance (..., K, d, d) of the next node."""
        if self.targets is None:
            offsets = self.seen(nodes) - (self @ nodes)[..., None, :]
            return (offsets * self.chances[..., None]).mT @ offsets
        padded = torch.nn.functional.pad(nodes, (1, 0), value=1.0)
        moments = self @ (padded[:, :, None] * padded[:, None])
        return moments[:, 1:, 1:] - moments[:, 1:, :1] * moments[:, :1, 1:] / moments[:, :1, :1]

    def normalised(self) -> "Arcs":
        return self.with_chances(self.chances / self.chances.sum(-1, keepdim=True))

    def pruned(self, negligible: float) -> "Arcs":
        """Without the arcs under `negligible`."""
        return self.with_chances(torch.where(self.chances >= negligible, self.chances, 0.0)).normalised()

    def merged(self, into: Tensor, count: int) -> "Arcs":
        """The arcs to `count` nodes, when node i becomes node `into[i]`. Listed ones must be on the CPU."""
        if self.targets is None and self.chances.is_cpu and self.count * count > MOST_DENSE:
            return Arcs.of(self.chances.new_zeros(self.shape[0], count).index_add_(1, into, self.chances))
        if self.targets is None:  # a product adds in one order on CUDA
            return Arcs.of(self.chances @ (into[:, None] == torch.arange(count, device=into.device)).double())
        matrix = Arcs(self.chances.clone(), into.int()[self.targets], count)._in_scipy()
        matrix.eliminate_zeros()
        matrix.sum_duplicates()
        starts, targets, chances = map(torch.from_numpy, (matrix.indptr, matrix.indices, matrix.data))
        return Arcs.from_rows(starts.diff(), targets, chances, count)

    def plus(self, other: "Arcs") -> "Arcs":
        if self.targets is None or other.targets is None:
            return Arcs.of(self.dense() + other.dense())
        both = Arcs(
            torch.cat([self.chances, other.chances], 1), torch.cat([self.targets, other.targets], 1), self.count
        )
        return both.merged(torch.arange(self.count, device=self.targets.device), self.count)

    def only(self, numbers: Tensor) -> "Arcs":
        """The arcs to the nodes that have these numbers, which must be all that are in use."""
        if self.targets is None:
            return Arcs.of(self.chances[..., numbers])
        into = numbers.new_zeros(self.count).index_copy(0, numbers, torch.arange(len(numbers), device=numbers.device))
        return self.merged(into, len(numbers))

    def in_use(self, least: float = 0.0) -> Tensor:
        """Which nodes have an arc whose chance is above `least`, (..., n)."""
        if self.targets is None:
            return (self.chances > least).any(-2)
        return self.with_chances((self.chances > least).double()).reached(self.chances.new_ones(self.shape[0])) > 0

    def _is_plain(self, values: Tensor) -> bool:
        """Whether SciPy may take a product, which it does ten times as fast and with no copy for each arc."""
        tracked = torch.is_grad_enabled() and (values.requires_grad or self.chances.requires_grad)
        suits = values.is_cpu and values.dtype == self.chances.dtype
        return suits and not tracked and is_plain(values) and is_plain(self.chances)

    def _in_scipy(self) -> Any:
        from scipy.sparse import csr_array

        assert self.targets is not None
        chances, targets = self.chances.detach().numpy(), self.targets.numpy()
        starts = np.arange(0, targets.size + 1, targets.shape[1], dtype=np.int32)
        return csr_array((chances.ravel(), targets.ravel(), starts), (len(targets), self.count))
