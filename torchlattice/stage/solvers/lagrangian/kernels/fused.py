"""The kernel "fused", for the CPU. This file lays the samples out and runs the threads; `compiled` has the loops.

Each parent's samples are sorted into float32 blocks of near neighbours. Few nodes are close to one block, so a pass
skips most sample-node pairs, and never stores a distance.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy.special import softmax
from torch import Tensor

from torchlattice.stage.plan import Plan
from torchlattice.stage.solvers.lagrangian.kernels.base import FIRST_RADIUS, PASSES, WARMED_PASSES, InnerSolution, Terms
from torchlattice.stage.solvers.lagrangian.kernels.compiled import rank_nodes, solve_parents
from torchlattice.stage.solvers.lagrangian.kernels.simd import LANES
from torchlattice.threads import available_threads, on_threads

_WORK_PER_THREAD = 1_500_000  # sample-node-variable triples; with fewer, waking a thread costs more than it saves
_BATCHES_PER_THREAD = 8  # enough to even out the parents' costs
_CODE_BITS = 15  # of a sample's place on the Z-order curve, so that it sorts as a 16-bit number
_MOST_SORTED_AXES = 7  # each then has two bits at least
_NARROW_AXIS = 0.05  # of the widest spread; a narrower axis hardly parts the nodes, and gets no bits
_NORMAL_RANK_SLOPE = np.float32(0.8)  # (1 + tanh(0.8 x)) / 2 is close to the normal distribution function
_LEAST_SPREAD = np.float32(1e-20)


class FusedKernel:
    def __init__(self, samples: Tensor, order: np.ndarray | None = None) -> None:
        parents, count, dim = samples.shape
        points = samples.to(torch.float32).numpy()
        if order is None:
            order = np.pad(_spatial_order(points), ((0, 0), (0, -count % LANES)), mode="edge")
        self._order = order
        points = points.reshape(-1, dim).take(order + count * np.arange(parents)[:, None], axis=0)
        blocks = torch.from_numpy(points).view(parents, -1, LANES, dim).transpose(2, 3).contiguous()
        low, high = blocks.amin(3), blocks.amax(3)
        boxes = torch.stack([high + low, high - low], 2) / 2
        blocks -= boxes[:, :, 0, :, None]  # short vectors keep float32 accurate
        present = (np.arange(order.shape[1]) < count).astype(np.float32)
        self._cloud = (blocks.numpy(), boxes.numpy(), present, count)
        self._unwarmed = np.ones(parents)
        self._scratch: dict[tuple[int, int], Any] = {}

    def stretched(self, samples: Tensor) -> "FusedKernel":
        kernel = FusedKernel(samples, self._order)  # neighbours stay neighbours
        kernel._scratch = self._scratch
        return kernel

    def solve(
        self, offsets: Tensor, charges: Tensor, shifts: Tensor, terms: Terms, hasty: bool = False
    ) -> InnerSolution:
        parents, nodes, dim = offsets.shape
        given = tuple(np.ascontiguousarray(tensor.numpy()) for tensor in (offsets, charges, *terms[:4]))
        factors, passes = (self._unwarmed, PASSES) if terms.warming is None else (terms.warming.numpy(), WARMED_PASSES)
        settings = FIRST_RADIUS, factors, passes
        sums = np.empty((parents, nodes, dim + 2))  # per node: the gradient, the probability and the cost
        response = np.empty((parents, dim, dim))
        results = (shifts.numpy().copy(), np.empty(parents), sums, response)

        def run(thread: int, mine: np.ndarray) -> None:
            if (thread, nodes) not in self._scratch:
                self._scratch[thread, nodes] = _scratch(nodes, dim)
            solve_parents(mine, self._cloud, given, settings, *self._scratch[thread, nodes], results)

        _share_out(run, parents, offsets.numel() * self._cloud[3])
        found = (*results[:2], sums[..., dim], sums[..., :dim], sums[..., dim + 1], response)
        return InnerSolution(*map(torch.from_numpy, found))

    @staticmethod
    def plan(samples: Tensor, offsets: Tensor, temperature: float, width: int) -> Plan:
        parents, count, dim = samples.shape
        nodes = offsets.shape[1]
        index = np.empty((parents, count, width), np.int64)
        share = np.empty((parents, count, width))

        def run(_: int, mine: np.ndarray) -> None:
            table = np.zeros((dim + 1, nodes + -nodes % LANES), np.float32)
            table[dim] = np.inf
            for parent in mine:
                points = np.ascontiguousarray(samples[parent].numpy())
                own = offsets[parent].numpy()
                lengths = np.square(own).sum(1)
                table[:dim, :nodes] = own.T
                table[dim, :nodes] = lengths - lengths.min()
                rank_nodes(points, table, table[0].copy(), index[parent])
                costs = lengths[index[parent]] - 2 * np.einsum("jca,ja->jc", own[index[parent]], points)
                share[parent] = softmax(-costs / temperature, axis=1)

        _share_out(run, parents, offsets.numel() * count)
        return Plan(torch.from_numpy(index), torch.from_numpy(share), nodes)


def _share_out(run: Callable[[int, np.ndarray], None], parents: int, work: int) -> None:
    """Call `run(thread, some parents)` until all are done. Parents differ in cost, so threads take them in batches."""
    threads = min(available_threads(), parents, work // _WORK_PER_THREAD)
    if threads <= 1:
        return run(0, np.arange(parents))
    affordable = max(work // (_BATCHES_PER_THREAD * _WORK_PER_THREAD), threads)
    count = min(parents, _BATCHES_PER_THREAD * threads, affordable)
    batches = iter([np.arange(first, parents, count) for first in range(count)])

    def drain(thread: int) -> None:
        for batch in batches:
            run(thread, batch)

    on_threads(drain, threads)


def _scratch(nodes: int, dim: int) -> tuple[tuple[np.ndarray, ...], tuple[np.ndarray, ...]]:
    """One thread's `work` and `small` arrays for `solve_parents`."""

    def floats(*shape: int) -> np.ndarray:  # torch aligns to cache lines
        return torch.zeros(shape, dtype=torch.float32, device="cpu").numpy()

    width = nodes + -nodes % LANES
    lists = [np.zeros(width + 1, np.uint32) for _ in range(2)]
    lanes = [floats(rows, LANES) for rows in (width + 1, width, dim + 1, dim * dim)]
    return (floats(dim + 2, width), *lists, *lanes), (floats(dim, width), np.zeros((dim, dim)), np.zeros((3, dim)))


def _spatial_order(points: np.ndarray) -> np.ndarray:
    """Sort each parent's samples along a Z-order curve, so that a block of them needs few nodes."""
    spread = np.sqrt(np.einsum("kla,kla->ka", points, points) / points.shape[1]) + _LEAST_SPREAD
    typical = spread.mean(0)
    axes = np.argsort(-typical)[: min(int((typical >= _NARROW_AXIS * typical.max()).sum()), _MOST_SORTED_AXES)]
    bits = _CODE_BITS // len(axes)
    code = np.zeros(points.shape[:2], np.uint16)
    for place, axis in enumerate(axes[::-1]):
        rank = (1 + np.tanh(_NORMAL_RANK_SLOPE * points[..., axis] / spread[:, axis, None])) * np.float32(2**bits / 2)
        code |= _interleaved(bits, len(axes)).take(rank.astype(np.intp), mode="clip") << place
    return np.argsort(code, axis=1, kind="stable")


@lru_cache
def _interleaved(bits: int, stride: int) -> np.ndarray:
    """Each number of `bits` bits, with those bits spread `stride` apart."""
    values = np.arange(2**bits)
    return np.sum([(values >> bit & 1) << bit * stride for bit in range(bits)], axis=0).astype(np.uint16)
