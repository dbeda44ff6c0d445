"""Solving for a Newton step. A parent reaches only the nodes around it, so the Hessian is zero far from its diagonal.

LAPACK would work through those zeros, and its threads could round differently from one machine to the next.
"""

import numpy as np

from torchlattice.runtime.compiled import cached


def newton_step(gradient: np.ndarray, hessian: np.ndarray, damping: np.ndarray) -> np.ndarray | None:
    """The step for the Hessian with `damping` added to its diagonal; None if that is not positive definite."""
    step = -gradient
    return step if _solve_in_place(hessian.copy(), damping, step) else None


@cached
def _solve_in_place(matrix: np.ndarray, damping: np.ndarray, vector: np.ndarray) -> bool:
    """Symmetric elimination, which reads and overwrites the upper triangle."""
    size = len(vector)
    for i in range(size):
        matrix[i, i] += damping[i]
        if not matrix[i, i] > 0:
            return False
        end = size
        while matrix[i, end - 1] == 0:
            end -= 1
        for j in range(i + 1, end):
            factor = matrix[i, j] / matrix[i, i]
            vector[j] -= factor * vector[i]
            target, source = matrix[j, j:end], matrix[i, j:end]
            for column in range(end - j):
                target[column] -= factor * source[column]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            vector[i] -= matrix[i, j] * vector[j]
        vector[i] /= matrix[i, i]
    return True
