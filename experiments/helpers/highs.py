"""The assignment step by HiGHS, one parent at a time: the oracle of the tests and the baseline of the benchmarks."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

_TOLERANCES = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}


def highs_assignments(
    samples: np.ndarray, forwards: np.ndarray, nodes: np.ndarray, *, method: str = "highs", tight: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Assignments (K, L, n) and each parent's mean squared distance (K,); NaN for a parent that is infeasible.

    Distances are Euclidean, so apply any metric first. `tight` replaces HiGHS's tolerances of 1e-7 by 1e-10.
    """
    parents, count, _ = samples.shape
    assignments, costs = np.full((parents, count, len(nodes)), np.nan), np.full(parents, np.nan)
    row_sums = sparse.kron(sparse.eye(count), np.ones((1, len(nodes))))
    for parent, (cloud, forward) in enumerate(zip(samples, forwards, strict=True)):
        result = linprog(
            np.square(cloud[:, None] - nodes).sum(2).ravel(),
            A_eq=sparse.vstack([row_sums, sparse.csr_matrix(np.tile((nodes - forward).T, count))]),
            b_eq=np.append(np.ones(count), np.zeros(len(forward))),
            method=method,
            options=_TOLERANCES if tight else None,
        )
        if result.success:
            assignments[parent], costs[parent] = result.x.reshape(count, -1), result.fun / count
        elif result.status != 2:
            raise RuntimeError(f"HiGHS failed on parent {parent}: {result.message}")
    return assignments, costs
