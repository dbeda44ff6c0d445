"""The last correction: cut negligible arcs, and make each forward and the stage's variance exact.

As in `quantization/feasibility/restoration.py`, a tilt t changes a transition P to P (1 + t). The nodes stay where they
are, so both constraints are linear in the tilts, and one step meets them.
"""

import numpy as np

from torchlattice.construction.one_stage import NEGLIGIBLE_ARC
from torchlattice.quantization.problem import arc_scale

_STEEPEST = 5.0  # no arc changes by more than this many times the share by which the variances do
_LARGEST_TILT = 0.5  # a correction that needs more is no small one
_LEAST_BEND = 1e-6  # of the variance; a parent that can change its own by less has two arcs, but for rounding


@np.errstate(all="ignore")  # a parent with a single arc has no variance; the caller checks the result
def corrected(
    nodes: np.ndarray, transitions: np.ndarray, forwards: np.ndarray, weights: np.ndarray, within: float
) -> np.ndarray | None:
    """Transitions under which the mean of the parents' variances is `within`; None if none are close to these."""
    offsets = nodes - forwards[:, None]
    negligible = NEGLIGIBLE_ARC * arc_scale(*transitions.shape)
    rows, held = _holding_forwards(offsets, transitions * (transitions > negligible))
    if not held.all():  # these forwards need their negligible arcs
        rows[~held] = _holding_forwards(offsets[~held], transitions[~held])[0]

    # Tilting by the part of the squared distance that no line explains changes a variance, and keeps the forward.
    variances = _means(rows, offsets**2)
    tilts = offsets * (offsets - _means(rows * offsets, offsets**2) / variances) / variances - 1
    tilts = np.where((rows > 0) & (variances > 0), tilts, 0.0)
    bends, steepest = _means(rows, tilts**2), np.abs(tilts).max(1, keepdims=True)
    scales = (bends > _LEAST_BEND) / np.maximum(bends, steepest / _STEEPEST + _LEAST_BEND)  # to raise them alike
    lacking, response = within - weights @ variances[:, 0], weights @ (scales * bends * variances)[:, 0]
    if not abs(lacking) * _STEEPEST < _LARGEST_TILT * response:
        return None
    return rows * (1 + lacking / response * scales * tilts)


def _holding_forwards(offsets: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tilt the rows in proportion to their nodes. Return them, and which were tilted: those that took little."""
    rows = rows / rows.sum(1, keepdims=True)
    errors = _means(rows, offsets)
    centred = (offsets - errors) * (rows > 0)
    tilts = -errors * centred / _means(rows, centred**2)
    held = np.abs(tilts).max(1) < _LARGEST_TILT
    return np.where(held[:, None], rows * (1 + tilts), rows), held


def _means(rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    return (rows * values).sum(1, keepdims=True)
