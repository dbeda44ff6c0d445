import numpy as np
import pytest
import torch

import torchlattice as tl
from tests.construction.processes import Steps, arrays, assert_sound, last_covariance


def test_correlations_and_variances_are_the_models():
    correlation, volatility = np.array([[1, 0.8, -0.3], [0.8, 1, 0], [-0.3, 0, 1]]), np.array([0.2, 0.3, 0.25])
    lattice = tl.build(tl.GeometricBrownian([1.0] * 3, volatility, dt=1 / 6, correlation=correlation), 6, 30)
    exact = np.expm1(correlation * np.outer(volatility, volatility))
    np.testing.assert_allclose(last_covariance(lattice), exact, atol=0.005 * exact.max())
    assert lattice.notes == []


def test_without_matching_the_variance_drifts():
    process = tl.GeometricBrownian([1.0] * 4, 0.2, dt=0.25)
    ratios = [
        last_covariance(tl.build(process, 4, 15, construction=c))[0, 0] / np.expm1(0.04) for c in ("matched", "means")
    ]
    assert ratios[0] == pytest.approx(1, abs=0.01) and ratios[1] < 0.9


def test_each_parent_keeps_its_own_variance():
    lattice = tl.build(tl.GeometricBrownian([40.0], 0.4, dt=0.02), 25, 50)
    (parents, nodes), (matrix,), (mass,) = (
        arrays(lattice.nodes[-2:]),
        arrays(lattice.transitions[-1:]),
        arrays([lattice.probabilities[-2]]),
    )
    ratios = (matrix @ nodes[:, 0] ** 2 / parents[:, 0] ** 2 - 1) / np.expm1(0.4**2 * 0.02)
    assert ratios[mass > 0.01] == pytest.approx(1, abs=0.05)


def test_a_variable_without_noise_of_its_own_keeps_its_variance():
    def move(values, noise):
        return torch.cat([values[:, :1] + noise.normal(1), values.sum(1, keepdim=True)], 1)

    # The second variable sums the first: after three steps it is 2 z1 + z2.
    np.testing.assert_allclose(last_covariance(tl.build(Steps([0.0, 0.0], move), 3, 25)), [[3, 3], [3, 5]], rtol=0.05)


@pytest.mark.parametrize(("asked", "least"), [(None, 0.01 / 20), (0.005, 0.005), (0.1, 0.1)])
def test_an_outlier_gets_no_node_of_its_own(asked, least):
    process = Steps([0.0], lambda values, noise: values + noise.normal(1) + 30 * (noise.uniform(1) < 3e-4), fair=True)
    lattice = tl.build(process, 4, 20, min_probability=asked)
    assert_sound(lattice)
    assert min(stage.min() for stage in lattice.probabilities) >= least


def test_a_skewed_price_keeps_its_nodes_and_its_variance():
    lattice = tl.build(tl.GeometricBrownian([100.0], 1.0, dt=0.25), 5, 40)
    assert len(lattice.nodes[-1]) >= 35
    assert last_covariance(lattice)[0, 0] == pytest.approx(1e4 * np.expm1(1.25), rel=0.25)


def test_a_direction_that_is_not_carried_is_reported():
    lattice = tl.build(tl.GeometricBrownian([1.0] * 4, 0.2, dt=0.25), 2, 3)
    assert_sound(lattice)
    assert "Too few nodes to carry the variance" in lattice.notes[0]
    assert np.linalg.eigvalsh(last_covariance(lattice)).max() < 1.1 * np.expm1(0.02)


def test_other_solvers_are_matched_too():
    solver = tl.Alternating(qp="torch", max_iterations=3)
    lattice = tl.build(tl.GeometricBrownian([1.0, 2.0], 0.2, dt=0.5), 2, 8, samples=128, solver=solver)
    assert_sound(lattice)
    assert last_covariance(lattice)[0, 0] == pytest.approx(np.expm1(0.04), rel=0.05)
