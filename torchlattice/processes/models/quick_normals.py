"""The numbers of `Noise.normal` to within 1e-6, read from a table, for a model that draws dozens for each sample.

The exact inverse of the normal distribution makes such a model's paths about twice as slow, and its builds up to 1.5
times. It is steep in the tails, so the table has equally many cells for each halving of the tail's probability.
Floating-point numbers are spaced in that way too, so the leading bits of the probability are the number of its cell.

Read as a signed integer, the noise's 32 bits count from the nearer tail: up from 0 in the lower one, and down from -1
in the upper one. Adding a half gives that tail's probability times 2^32, with a sign that tells the tails apart.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from torchlattice.processes.noise import Noise
from torchlattice.runtime.compiled import cached
from torchlattice.tensors.autograd import as_array

_DROPPED_BITS = 15  # of a float32's 23, which leaves 256 cells for each halving


def quick_normals(noise: Noise, columns: int) -> np.ndarray:
    """The next columns of `noise`, as an array (columns, rows)."""
    if getattr(noise.normal, "__func__", None) is not Noise.normal:  # a user's own kind of noise
        return as_array(noise.normal(columns)).T.astype(np.float64)
    bits = noise._bits(columns).T.astype(np.uint32, order="C", copy=False)
    normals = np.empty(bits.shape)
    _look_up(bits.view(np.int32).ravel(), _lines(), normals.ravel())
    return normals


@cache
def _lines() -> np.ndarray:
    """The intercept and the slope of the chord across each cell."""
    first, last = np.array([0.5, 2.0**31], dtype=np.float32).view(np.int32) >> _DROPPED_BITS
    cells = np.arange(first, last + 2, dtype=np.int32)
    edges = (cells << _DROPPED_BITS).view(np.float32).astype(np.float64)
    normals = ndtri(edges * 2.0**-32)
    slopes = np.diff(normals) / np.diff(edges)
    intercepts = normals[:-1] - slopes * edges[:-1]
    lines = np.zeros((2, 2 ** (31 - _DROPPED_BITS), 2))
    lines[0, cells[:-1]] = np.column_stack([intercepts, slopes])
    lines[1, cells[:-1]] = np.column_stack([-intercepts, slopes])
    return lines.ravel()


@cached
def _look_up(bits: np.ndarray, lines: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(bits)):
        tail = np.float32(np.float32(bits[index]) + np.float32(0.5))
        line = np.uint32(2 * (tail.view(np.uint32) >> _DROPPED_BITS))  # unsigned, which spares a test for wrapping
        out[index] = lines[line] + lines[line + 1] * tail
