"""`lbfgs.py` again, for one problem on the fused kernel, where thirty small operations would rival the kernel's time.

Without it `quantize` takes 8% to 18% longer on 5,000 to 50,000 samples. The other serves a GPU and a batch.
"""

import numpy as np
import torch
from torch import Tensor

from torchlattice.quantization.solvers.lagrangian.lbfgs import PAIRS, RESCALING
from torchlattice.runtime.compiled import cached, inner

Array = np.ndarray


class CompiledLbfgsMemory:
    """The pairs lie in a ring, so `with_pair` changes this memory."""

    def __init__(self, nodes: Tensor) -> None:
        self._pairs = np.empty((2, PAIRS, nodes.numel()))
        self._count = 0

    @property
    def is_empty(self) -> bool:
        return self._count == 0

    def with_pair(self, step: Tensor, change: Tensor) -> "CompiledLbfgsMemory":
        self._pairs[:, self._count % PAIRS] = step.numpy().ravel(), change.numpy().ravel()
        self._count += 1
        return self

    def direction(self, gradient: Tensor, blocks: Tensor) -> Tensor:
        vectors = np.empty((2, gradient.numel()))
        vectors[0] = gradient.numpy().ravel()
        _two_loops(self._pairs, self._count, np.ascontiguousarray(blocks.numpy()), np.empty(PAIRS), vectors)
        return torch.from_numpy(vectors[1].reshape(gradient.shape))


@cached
def _two_loops(pairs: Array, count: int, blocks: Array, factors: Array, vectors: Array) -> None:
    """Nocedal's recursion, from the gradient in the first of the `vectors` to the step in the second."""
    steps, changes, rest, step = pairs[0], pairs[1], vectors[0], vectors[1]
    oldest, size = max(count - PAIRS, 0), 1.0
    for pair in range(count - 1, oldest - 1, -1):
        row = pair % PAIRS
        factors[row] = _dot(steps[row], rest) / _dot(steps[row], changes[row])
        for entry in range(len(rest)):
            rest[entry] -= factors[row] * changes[row, entry]
    if count:
        row = (count - 1) % PAIRS
        _precondition(blocks, changes[row], 1.0, step)
        size = min(max(_dot(steps[row], changes[row]) / _dot(step, changes[row]), RESCALING[0]), RESCALING[1])
    _precondition(blocks, rest, -size, step)
    for pair in range(oldest, count):
        row = pair % PAIRS
        factor = factors[row] + _dot(changes[row], step) / _dot(steps[row], changes[row])
        for entry in range(len(step)):
            step[entry] -= factor * steps[row, entry]


@inner
def _precondition(blocks: Array, vector: Array, factor: float, result: Array) -> None:
    width = blocks.shape[1]
    for block in range(len(blocks)):
        for a in range(width):
            result[block * width + a] = factor * _dot(blocks[block, a], vector[block * width :])


@inner
def _dot(left: Array, right: Array) -> float:
    total = 0.0
    for entry in range(len(left)):
        total += left[entry] * right[entry]
    return total
