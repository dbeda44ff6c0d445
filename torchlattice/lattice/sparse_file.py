"""The arrays by which a saved lattice holds one step: its matrix, or from format 2 the rows of its arcs."""

import numpy as np
import torch

from torchlattice.files.container import Arrays
from torchlattice.lattice.sparse import in_best_form, is_large, matrix_of
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import outside_autograd

WHOLE = ("lengths.", "targets.")
_PARTS = ("lengths", "targets", "chances")
# Part of the file format. Rows are padded to the longest in memory, so one long row could make a small file huge.
_MOST_PADDING = 256


def step_arrays(arcs: Arcs, t: int) -> Arrays:
    return outside_autograd(_step_arrays, arcs.detach(), t)


def _step_arrays(arcs: Arcs, t: int) -> Arrays:
    if arcs.targets is None and is_large(arcs.shape):
        arcs = in_best_form(arcs)
    if arcs.targets is not None:
        rows = [part.numpy(force=True) for part in arcs.rows()]
        if _is_even(rows[0]):
            return {f"{name}.{t}": part for name, part in zip(_PARTS, rows, strict=True)}
    return {f"transitions.{t}": matrix_of(arcs).numpy(force=True)}


def read_step(arrays: Arrays, t: int, parents: int, count: int) -> Arcs | np.ndarray:
    """Take step `t` out of `arrays`. All is checked before any memory is claimed, and a fault is a ValueError."""
    if f"lengths.{t}" not in arrays:
        return arrays.pop(f"transitions.{t}")
    lengths, targets, chances = (arrays.pop(f"{name}.{t}") for name in _PARTS)
    if lengths.shape != (parents,) or lengths.min() < 0:
        raise ValueError(f"lengths.{t} must have a count, at least 0, for each of the {parents:,} nodes of stage {t}")
    total = int(lengths.sum(dtype=np.int64))
    if targets.shape != (total,) or chances.shape != (total,):
        raise ValueError(
            f"lengths.{t} adds up to {total:,} arcs, but targets.{t} has shape {targets.shape} and chances.{t} "
            f"{chances.shape}"
        )
    if total and not 0 <= targets.min() <= targets.max() < count:
        raise ValueError(f"targets.{t} leads outside the {count:,} nodes of stage {t + 1}")
    if not _is_even(lengths):
        raise ValueError(f"a node in lengths.{t} has over {_MOST_PADDING} times the mean number of arcs")
    if not (np.diff(np.repeat(np.arange(parents) * count, lengths) + targets) > 0).all():
        raise ValueError(f"a node's successors in targets.{t} are not in rising order")
    return Arcs.from_rows(torch.from_numpy(lengths), torch.from_numpy(targets), torch.from_numpy(chances), count)


def _is_even(lengths: np.ndarray) -> bool:
    return bool(lengths.max() <= _MOST_PADDING * lengths.mean())
