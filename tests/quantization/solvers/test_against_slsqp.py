"""On tiny problems a general solver, from many starts, must not find anything much better than the default solver."""

import numpy as np
import pytest
from scipy.optimize import minimize

import torchlattice as tl
from tests.quantization import kinds


def slsqp(case, random):
    """The objective at the point where SLSQP ends, or infinity if that is infeasible."""
    samples, forwards, count = case["samples"], case["forwards"], case["nodes"]
    parents, size, dim = samples.shape
    split = parents * size * count

    def parts(x):
        return x[:split].reshape(parents, size, count), x[split:].reshape(count, dim)

    def objective(x):
        shares, nodes = parts(x)
        gaps = nodes - samples[:, :, None]
        costs = np.square(gaps).sum(3)
        gradient = np.append(costs, 2 * np.einsum("kji,kjiv->iv", shares, gaps))
        return (shares * costs).sum() / parents / size, gradient / parents / size

    def errors(x):
        shares, nodes = parts(x)
        return np.append(shares.sum(2) - 1, shares.mean(1) @ nodes - forwards)

    def jacobian(x):
        shares, nodes = parts(x)
        sums = [np.kron(np.eye(parents * size), np.ones(count)), np.zeros((parents * size, count * dim))]
        means = [np.kron(np.eye(parents), np.tile(nodes.T, size) / size), np.kron(shares.mean(1), np.eye(dim))]
        return np.block([sums, means])

    lower, upper = kinds.limits(case)
    nodes = random.choice(samples.reshape(-1, dim), count, replace=False).clip(lower, upper)
    result = minimize(
        objective,
        np.append(random.dirichlet(np.ones(count), (parents, size)), nodes),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * split + list(zip(lower, upper, strict=True)) * count,
        constraints={"type": "eq", "fun": errors, "jac": jacobian},
        options={"maxiter": 200, "ftol": 1e-9},
    )
    return result.fun if abs(errors(result.x)).max() < 1e-7 else np.inf


def tiny(parents, dim, nodes, count, margin=None, seed=0):
    case = kinds.clouds(parents, dim, nodes, count, seed)
    return case if margin is None else kinds.bounded(case, margin)


@pytest.mark.parametrize(
    "shape",
    [(1, 2, 3, 10), (2, 1, 3, 6), (4, 1, 2, 5), (4, 2, 3, 4, None, 1), (2, 5, 3, 8, None, 3), (2, 2, 3, 6, 0.4)],
)
def test_no_start_of_slsqp_beats_the_default_solver(shape):
    case, random = tiny(*shape), np.random.default_rng(0)
    theirs = min(slsqp(case, random) for _ in range(5))
    assert np.isfinite(theirs)
    assert any(float(tl.quantize(**case, seed=seed).objective) <= 1.005 * theirs for seed in range(5))
