"""Splitting the changes of several variables into uncorrelated series, their principal components.

Each component can then be modelled by itself. The changes are standardised first, so that units do not matter.
"""

from typing import Any, NamedTuple

import numpy as np

from torchlattice.errors import InputError
from torchlattice.tensors.inputs import whole_number

NEGLIGIBLE = 1e-11  # as a share of a level, or of the largest eigenvalue: rounding

SCORE_DECIMALS = 7  # scores are rounded, so that the optimisers see the same numbers whatever the units


class Components(NamedTuple):
    """changes = drift + scores @ loadings, where the scores are uncorrelated and have variance 1."""

    scores: np.ndarray  # (rows, c), not centred
    loadings: np.ndarray  # (c, d)
    weights: np.ndarray  # (d, c): scores = changes @ weights
    drift: np.ndarray  # (d,), the mean change that no component carries
    shares: np.ndarray  # (c,), of the standardised variance
    rank: int


def principal_components(changes: np.ndarray, sizes: np.ndarray, count: Any) -> Components:
    """Return the `count` largest components of `changes` (rows, d), or all of them.

    A constant column, or one that others determine, adds no component. `sizes` tell a change from rounding.
    """
    rows, dim = changes.shape
    if count is not None and whole_number(count, "components") > dim:
        raise InputError(f"components is {count}, but there are {dim} variables. Ask for at most {dim}.")
    mean, spread = changes.mean(0), changes.std(0)
    moves = spread > NEGLIGIBLE * sizes
    inverse = np.divide(1, spread, out=np.zeros(dim), where=moves)
    standard = (changes - mean) * inverse
    correlation = standard.T @ standard / rows
    variances, vectors = np.linalg.eigh(correlation)
    rank = int((variances > NEGLIGIBLE * dim).sum())
    kept = min(rank, count or dim)
    variances, vectors = variances[::-1][:kept], vectors[:, ::-1][:, :kept]
    # An eigenvector's sign is arbitrary, and must not depend on units.
    leading = (np.abs(vectors) > 0.5 * np.abs(vectors).max(0)).argmax(0)
    vectors = vectors * np.sign(vectors[leading, np.arange(kept)]) / np.sqrt(variances)
    weights = inverse[:, None] * vectors
    loadings = (correlation @ vectors).T * spread
    scores = (changes @ weights).round(SCORE_DECIMALS)
    drift = np.where(moves, 0.0, mean)
    return Components(scores, loadings, weights, drift, variances / max(moves.sum(), 1), rank)
