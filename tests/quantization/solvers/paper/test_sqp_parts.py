"""SQP's derivatives against hand-derived ones, and its step against a dense solver's."""

import numpy as np
import pytest
import torch
from scipy.linalg import null_space
from scipy.optimize import nnls

from tests.quantization import kinds
from tests.quantization.kinds import array, problem_of, tensor
from torchlattice.quantization.solvers.paper.sqp.model import NonlinearProgram, Vector, shifted_hessian
from torchlattice.quantization.solvers.paper.sqp.subproblem import Subproblem, project_on_simplices

K, L, N, D = 2, 3, 3, 2
SHARES = K * L * N


class Dense:
    """The paper's functions at a random infeasible x, derived by hand, with every matrix formed."""

    def __init__(self, seed, **options):
        random = np.random.default_rng(seed)
        shares, nodes = random.dirichlet(np.ones(N), (K, L)), 10 + random.normal(size=(N, D)) / 2
        case = kinds.clouds(K, D, N, L, seed) | options
        case["forwards"] = shares.mean(1) @ nodes + 0.02 * random.normal(size=(K, D))
        self.case = case = case | ({"lower": nodes.min(0), "upper": nodes.max(0)} if seed % 2 else {})
        self.model = NonlinearProgram(problem_of(case))
        unit, origin = np.sqrt(kinds.metric(case).diagonal()), case["forwards"].mean(0)
        metric, weights = kinds.metric(case) / unit / unit[:, None], K * kinds.weights(case)
        nodes, samples, forwards, lower, upper = (
            (values - origin) * unit for values in (nodes, case["samples"], case["forwards"], *kinds.limits(case))
        )
        self.x, self.flat = Vector(tensor(shares), tensor(nodes)), np.append(shares, nodes)
        self.lower = np.append(np.zeros(SHARES), np.tile(lower, N)) - self.flat
        self.upper = np.append(np.full(SHARES, np.inf), np.tile(upper, N)) - self.flat

        gaps = nodes - samples[:, :, None]
        costs = weights[:, None, None] * (gaps @ metric * gaps).sum(3)
        pulls = 2 * weights[:, None, None, None] * gaps @ metric
        self.value = (shares * costs).sum()
        self.gradient = np.append(costs, np.einsum("kji,kjiv->iv", shares, pulls))
        mixed = np.einsum("kjiv,ih->kjihv", pulls, np.eye(N)).reshape(SHARES, N * D)
        own = np.kron(np.diag(2 * weights @ shares.sum(1)), metric)
        self.hessian = np.block([[np.zeros((SHARES, SHARES)), mixed], [mixed.T, own]])

        sums = np.hstack([np.kron(np.eye(K * L), np.ones(N)), np.zeros((K * L, N * D))])
        means = np.hstack([np.kron(np.eye(K), np.tile(nodes.T, L) / L), np.kron(shares.mean(1), np.eye(D))])
        self.rows = np.vstack([sums, means])
        self.errors = np.append(np.zeros(K * L), shares.mean(1) @ nodes - forwards)

    def step(self, matrix):
        """The exact minimum, by Lawson and Hanson's reduction to least distance and then to NNLS."""
        basis, point = null_space(self.rows), np.linalg.lstsq(self.rows, -self.errors, rcond=None)[0]
        basis = basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ matrix @ basis)).T
        point = point - basis @ basis.T @ (self.gradient + matrix @ point)
        limits = np.append(self.lower - point, point - self.upper)
        system = np.vstack([np.vstack([basis, -basis]).T, limits])[:, np.isfinite(limits)]
        target = np.eye(len(system))[-1]
        rest = system @ nnls(system, target)[0] - target
        return point - basis @ rest[:-1] / rest[-1]


def flat(vector):
    return np.append(array(vector.shares), array(vector.nodes))


def vector(values):
    return Vector(tensor(values[:SHARES].reshape(K, L, N)), tensor(values[SHARES:].reshape(N, D)))


OPTIONS = [{}, {"weights": [1, 3], "scale": [0.5, 2]}, {"weights": [1, 0], "scale": kinds.covariance(D)}]


@pytest.mark.parametrize("options", OPTIONS)
def test_autograd_matches_the_hand_derived_derivatives(options):
    dense = Dense(0, **options)
    with torch.no_grad():
        gradient, hessian_times = dense.model.derivatives(dense.x)
    direction = np.random.default_rng(1).normal(size=len(dense.flat))
    assert float(dense.model.objective(dense.x)) == pytest.approx(dense.value, rel=1e-13)
    np.testing.assert_allclose(flat(gradient), dense.gradient, atol=1e-12)
    np.testing.assert_allclose(flat(hessian_times(vector(direction))), dense.hessian @ direction, atol=1e-12)

    errors, by_transitions, by_nodes = map(array, dense.model.linearised(dense.x))
    shares, nodes = map(array, vector(direction))
    change = np.einsum("kvi,ki->kv", by_transitions, shares.mean(1)) + np.einsum("kviu,iu->kv", by_nodes, nodes)
    np.testing.assert_allclose(change.ravel(), dense.rows[K * L :] @ direction, atol=1e-12)
    np.testing.assert_allclose(errors.ravel(), dense.errors[K * L :], atol=1e-12)


@pytest.mark.parametrize("options", OPTIONS)
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("hessian", ["identity", "exact"])
def test_the_step_and_its_duals_match_a_dense_solver(options, seed, hessian):
    dense = Dense(seed, **options)
    gradient, hessian_times = dense.model.derivatives(dense.x)
    matrix, curvature = np.eye(len(dense.flat)), None
    if hessian == "exact":
        curvature = shifted_hessian(dense.x, hessian_times)
        assert curvature.shift == pytest.approx(-2 * np.linalg.eigvalsh(dense.hessian)[0])
        matrix = dense.hessian + curvature.shift * matrix
    step = Subproblem(dense.model, dense.x, 1e-12).solve(gradient, curvature, tensor(np.zeros((K, D))))
    assert step.solved
    found = flat(step.direction)
    np.testing.assert_allclose(found, dense.step(matrix), atol=1e-6)

    duals = np.append(array(step.row_duals), array(step.forward_duals))
    free = (found > dense.lower + 1e-9) & (found < dense.upper - 1e-9)
    assert hessian == "exact" or free[SHARES:].all() == (seed == 0)
    np.testing.assert_allclose((dense.gradient + matrix @ found + duals @ dense.rows)[free], 0, atol=1e-4)


def test_a_linearisation_that_cannot_be_met_is_reported():
    dense = Dense(1)
    x = Vector(dense.x.shares, dense.model.lower.expand(N, D))
    dense.model.upper = dense.model.lower
    assert not Subproblem(dense.model, x, 1e-6).solve(dense.model.derivatives(x)[0], None, 0 * x.nodes[:K]).solved


def test_the_violation_adds_the_size_of_the_negative_parts():
    dense = Dense(1)
    outside = dense.flat.copy()
    outside[0], outside[-1] = -0.25, outside[-1] + dense.lower[-1] - 0.5
    errors = float(dense.model.errors(vector(outside)).abs().sum())
    assert dense.model.violation(vector(outside)) == pytest.approx(errors + 0.75)


def test_projection_on_simplices():
    projected, _ = project_on_simplices(tensor([[0.2, 0.3, 0.5], [9, 9, 9], [5, 0, -1], [1, 0.5, -7]]))
    np.testing.assert_allclose(array(projected), [[0.2, 0.3, 0.5], [1 / 3] * 3, [1, 0, 0], [0.75, 0.25, 0]], atol=1e-15)
