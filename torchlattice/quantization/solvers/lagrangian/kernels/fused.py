"""The kernel "fused", for the CPU. This file holds its arrays and runs the threads; `compiled` has the loops.

Each sample keeps a list of the few nodes near it, so a pass costs in proportion to the samples alone.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.solvers.lagrangian.kernels.base import (
    FIRST_RADIUS,
    PASSES,
    WARMED_PASSES,
    CentredClouds,
    InnerSolution,
    Kernel,
    Terms,
)
from torchlattice.quantization.solvers.lagrangian.kernels.compiled import KernelArrays, KernelScratch, solve_parents
from torchlattice.quantization.solvers.lagrangian.kernels.lists import LIFE, lister_for, lists_for, skin_for
from torchlattice.runtime.threads import available_threads, on_threads
from torchlattice.tensors.arcs import MOST_DENSE, Arcs
from torchlattice.tensors.neighbours.leaves import (
    MOST_NEAR,
    finder_for,
    leaves_for,
    place_nodes,
)
from torchlattice.tensors.neighbours.search import POINTS_PER_THREAD
from torchlattice.tensors.neighbours.simd import LANES, ROW

_MOST_GROUPS = 32  # enough to even out the parents' costs


class FusedKernel(Kernel):
    is_compiled = True

    def __init__(self, clouds: CentredClouds, nodes: int) -> None:
        super().__init__(clouds, nodes)
        parents, (count, dim) = clouds.weights.numel(), clouds.samples.shape[-2:]
        self._problems = clouds.weights.shape[:-1].numel()
        self._held = KernelArrays(
            _floats(parents, count, dim + 1 + -(dim + 1) % ROW),
            (np.arange(count + -count % LANES) < count).astype(np.float32),
            _flat(clouds.forwards, dim),
            _flat(clouds.weights),
            np.zeros((LIFE, self._problems, nodes, dim)),
        )
        torch.from_numpy(self._held.rows)[..., :dim] = clouds.samples.flatten(0, -3)
        self._held.rows[..., dim] = 1
        self._lists = lists_for(parents, count, dim, nodes)
        self._lists_arcs = clouds.weights.ndim == 1 and parents * nodes > MOST_DENSE
        self._groups = min(max(parents * count // POINTS_PER_THREAD, 1), parents, _MOST_GROUPS)
        self._scratch: list[Any] = []
        self._trial = 0
        self._charges = clouds.samples.new_zeros(nodes)
        self._terms: Terms | None = None  # of the round that the lists were made in

    def solve(self, nodes: Tensor, charges: Tensor, shifts: Tensor, terms: Terms, hasty: bool = False) -> InnerSolution:
        *batch, count, dim = nodes.shape
        self._trial += 1
        placed = self._held.past[self._trial % LIFE]
        placed[:] = nodes.numpy()
        if terms is not self._terms:
            self._begin_round(placed, terms)
        if charges is not self._charges:
            self._take_charges(charges)
        place_nodes(placed, _flat(charges), self._leaves)
        found, values = shifts.numpy().copy(), np.empty(shifts.shape[:-1])
        response = np.empty((*shifts.shape, dim))
        totals = np.zeros((self._groups, self._problems, count, dim + 2))  # the gradient, the mass and the cost
        chances = np.empty((values.size, self._lists.members.shape[1] if self._lists_arcs else count))
        results = found.reshape(-1, dim), values.reshape(-1), response.reshape(-1, dim, dim), chances, totals
        tickets, given = np.zeros(1, np.int64), (self._trial, _flat(charges), *self._given)

        def run(thread: int) -> None:
            solve_parents(tickets, given, self._held, self._lists, self._scratch[thread], results, self._lists_arcs)

        on_threads(run, len(self._scratch))
        sums = (totals.sum(0) if self._groups > 1 else totals).reshape(*batch, count, dim + 2)
        value = np.asarray(np.einsum("...k,...k", self._held.weights.reshape(values.shape), values))
        parts = found, value, sums[..., :dim].copy(), sums[..., dim], sums[..., dim + 1], response
        return InnerSolution(self._arcs(chances, shifts.shape[:-1]), *map(torch.from_numpy, parts))

    def _begin_round(self, nodes: np.ndarray, terms: Terms) -> None:
        """Each round begins with fresh lists. Keeping them longer costs half a percent of the distortion."""
        self._terms = terms
        self._lists.made[:] = self._trial - LIFE
        self._leaves = leaves_for(nodes)
        warming = np.ones(len(self._held.rows)) if terms.warming is None else _flat(terms.warming)
        given = _flat(terms.previous, nodes.shape[2]), *map(_flat, terms[1:4])
        is_hard = terms.warming is not None
        skin = skin_for(self.nodes, is_hard)
        self._given = self._leaves, *given, FIRST_RADIUS * warming, WARMED_PASSES if is_hard else PASSES, skin
        while len(self._scratch) < min(available_threads(), self._groups):
            lister = lister_for(self._held.rows.shape[1], self.nodes)
            self._scratch.append((finder_for(self._leaves), lister, self._work()))

    def _take_charges(self, charges: Tensor) -> None:
        """Within a round a charge is only ever cancelled, which outdates just the lists that have its node."""
        changed, self._charges = (charges != self._charges).numpy(), charges
        members = self._lists.members[:, : self._lists.sizes.max()]
        self._lists.made[changed[members].any(1)] = self._trial - LIFE

    def _work(self) -> KernelScratch:
        _, blocks, dim, _ = self._lists.blocks.shape
        members, slots = self._lists.members.shape[1] + 1, blocks * MOST_NEAR
        pairs, shares = _floats(slots, dim + 2, LANES, zeroed=False), _floats(slots, LANES, zeroed=False)
        lanes = _floats(2 * dim, LANES), _floats(dim * dim, LANES)
        sums = _floats(members, self._held.rows.shape[2]), _floats(members)
        return KernelScratch(
            _floats(dim + 1, members), pairs, shares, *lanes, *sums, np.zeros((dim, dim)), np.zeros((5, dim))
        )

    def _arcs(self, chances: np.ndarray, parents: torch.Size) -> Arcs:
        if not self._lists_arcs:
            return Arcs.of(torch.from_numpy(chances.reshape(*parents, self.nodes)))
        sizes = self._lists.sizes
        width = sizes.max()
        listed = np.where(np.arange(width) < sizes[:, None], chances[:, :width], 0.0)
        return Arcs(torch.from_numpy(listed), torch.from_numpy(self._lists.members[:, :width].copy()), self.nodes)


def _flat(tensor: Tensor, *columns: int) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy()).reshape(-1, *columns)


def _floats(*shape: int, zeroed: bool = True) -> np.ndarray:
    """Torch aligns them to cache lines."""
    return (torch.zeros if zeroed else torch.empty)(shape, dtype=torch.float32, device="cpu").numpy()
