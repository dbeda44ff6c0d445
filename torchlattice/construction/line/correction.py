"""The last correction: cut negligible arcs, and make each forward and the stage's variance exact.

As in `quantization/feasibility/restoration.py`, a tilt t changes a transition P to P (1 + t). The nodes stay where they
are, so both constraints are linear in the tilts, and one step meets them.
"""

import numpy as np

from torchlattice.construction.one_stage import NEGLIGIBLE_ARC
from torchlattice.quantization.problem import arc_scale
from torchlattice.runtime.compiled import cached, inner

_STEEPEST = 5.0  # no arc changes by more than this many times the share by which the variances do
_LARGEST_TILT = 0.5  # a correction that needs more is no small one
_LEAST_BEND = 1e-6  # of the variance; a parent that can change its own by less has two arcs, but for rounding


def corrected(
    nodes: np.ndarray, transitions: np.ndarray, forwards: np.ndarray, weights: np.ndarray, within: float
) -> np.ndarray | None:
    """Transitions under which the mean of the parents' variances is `within`; None if none are close to these."""
    changes = np.zeros_like(transitions)
    negligible = NEGLIGIBLE_ARC * arc_scale(*transitions.shape)
    variance, response = _hold_forwards(nodes, transitions, forwards, weights, negligible, changes)
    if not abs(within - variance) * _STEEPEST < _LARGEST_TILT * response:
        return None
    return transitions + (within - variance) / response * changes


@cached
def _hold_forwards(
    nodes: np.ndarray,
    transitions: np.ndarray,
    forwards: np.ndarray,
    weights: np.ndarray,
    negligible: float,
    changes: np.ndarray,
) -> tuple[float, float]:
    """Correct the transitions, and fill `changes` with ones that raise the variances alike and keep the forwards.

    Return the mean variance, and what those changes add to it.
    """
    variance = response = 0.0
    for k in range(len(forwards)):
        _hold_forward(nodes, transitions[k], forwards[k], negligible)
        own, added = _widen(nodes, transitions[k], forwards[k], changes[k])
        variance += weights[k] * own
        response += weights[k] * added
    return variance, response


@inner
def _hold_forward(nodes: np.ndarray, row: np.ndarray, forward: float, usual: float) -> None:
    """Cut the negligible arcs, unless the forward needs them, and tilt the rest in proportion to their nodes."""
    for negligible in (usual, 0.0):
        total = mean = variance = 0.0
        for i in range(len(nodes)):
            if row[i] > negligible:
                total += row[i]
                mean += row[i] * (nodes[i] - forward)
        mean /= total
        reach = 0.0
        for i in range(len(nodes)):
            if row[i] > negligible:
                offset = nodes[i] - forward - mean
                variance += row[i] / total * offset * offset
                reach = max(reach, abs(offset))
        if abs(mean) * reach < _LARGEST_TILT * variance:
            for i in range(len(nodes)):
                tilt = -mean * (nodes[i] - forward - mean) / variance
                row[i] = row[i] / total * (1 + tilt) if row[i] > negligible else 0.0
            return


@inner
def _widen(nodes: np.ndarray, row: np.ndarray, forward: float, changes: np.ndarray) -> tuple[float, float]:
    """Tilt by the part of the squared distance that no line explains. Return the variance, and what that adds."""
    variance = third = 0.0
    for i in range(len(nodes)):
        offset = nodes[i] - forward
        variance += row[i] * offset * offset
        third += row[i] * offset * offset * offset
    bend = steepest = 0.0
    for i in range(len(nodes)):
        if row[i] > 0:
            offset = nodes[i] - forward
            tilt = offset * (offset - third / variance) / variance - 1
            changes[i] = row[i] * tilt
            bend += changes[i] * tilt
            steepest = max(steepest, abs(tilt))
    scale = min(1 / bend, _STEEPEST / steepest) if bend > _LEAST_BEND else 0.0
    for i in range(len(nodes)):
        changes[i] *= scale
    return variance, scale * bend * variance
