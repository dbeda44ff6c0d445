"""The parts of the interval path, against finite differences and closed forms."""

import numpy as np
import pytest
from scipy.special import ndtri

from torchlattice.construction.line.cells import Cells, assign
from torchlattice.construction.line.clouds import clouds_of
from torchlattice.construction.line.correction import corrected
from torchlattice.construction.line.descent import Descent, newton_step, slopes_at
from torchlattice.construction.line.stage import draw_patterns
from torchlattice.construction.line.start import first_nodes
from torchlattice.construction.one_stage import NEGLIGIBLE_ARC

NODES = np.array([-2.4, -1.3, -0.55, 0.1, 0.7, 1.5, 2.6])


def normal_clouds(forwards, deviations, weights, count=4096):
    forwards, deviations, weights = (np.array(each, float) for each in (forwards, deviations, weights))
    shocks = ndtri((np.arange(count) + 0.5) / count)
    return clouds_of(forwards[:, None] + deviations[:, None] * shocks / shocks.std(), forwards, deviations, weights)


def assigned(clouds, nodes):
    cells = Cells.guessed(clouds, NODES)
    return assign(clouds, nodes, cells), cells


@pytest.fixture
def clouds():
    return normal_clouds([-1.2, 0.0, 1.4], [0.6, 0.5, 0.7], [0.3, 0.5, 0.2])


def test_each_parent_keeps_its_forward_and_nearly_its_variance(clouds):
    transitions = assigned(clouds, NODES)[1].shares
    assert transitions.sum(1) == pytest.approx(1, abs=1e-14)
    assert transitions @ NODES == pytest.approx(clouds.forwards, abs=1e-6)
    assert transitions @ NODES**2 - clouds.forwards**2 == pytest.approx(clouds.deviations**2, rel=0.01)


def test_the_slopes_are_those_of_finite_differences(clouds):
    def at(nodes):
        worth, cells = assigned(clouds, nodes)
        return worth, slopes_at(clouds, nodes, cells, np.ones(len(nodes), bool)), cells.mass

    step, slopes = 0.02, at(NODES)[1]
    for i, move in enumerate(step * np.eye(len(NODES))):
        above, below = at(NODES + move), at(NODES - move)
        assert (above[0] - below[0]) / (2 * step) == pytest.approx(slopes.gradient[i], abs=1e-4)
        assert (above[1].gradient - below[1].gradient) / (2 * step) == pytest.approx(slopes.hessian[i], abs=0.015)
        assert (above[2] - below[2]) / (2 * step) == pytest.approx(slopes.of_mass[:, i], abs=0.015)


@pytest.mark.parametrize("band", [0, 2, 12])
def test_a_newton_step_solves_a_definite_system_and_declines_another(band):
    random = np.random.default_rng(band)
    root, gradient, damping = np.triu(np.tril(random.normal(size=(12, 12))), -band), random.normal(size=12), np.ones(12)
    hessian = root @ root.T
    assert newton_step(gradient, hessian, damping) == pytest.approx(-np.linalg.solve(hessian + np.eye(12), gradient))
    assert newton_step(gradient, hessian, -np.linalg.eigvalsh(hessian)[1] * damping) is None


def test_a_normal_law_gets_the_published_nodes_widened_to_its_variance():
    lloyd_max, distortion = np.array([0.2451, 0.7560, 1.344, 2.152]), 0.03454  # Max (1960), eight levels
    descent = Descent(normal_clouds([0], [1], [1]), np.linspace(-1, 3, 8), -np.inf, np.inf, 0.0)
    assert descent.run() is not None
    assert descent.nodes == pytest.approx(np.r_[-lloyd_max[::-1], lloyd_max] / np.sqrt(1 - distortion), abs=0.02)


@pytest.mark.parametrize("count", [17, 20, 23])
def test_a_start_from_the_forwards_has_the_number_of_nodes_asked_for(count):
    forwards = np.linspace(-1.6, 1.6, 20)
    nodes = first_nodes(normal_clouds(forwards, [0.2] * 20, [0.05] * 20, 64), count, 1e-4)
    assert len(nodes) == count and np.diff(nodes).min() > 0 and nodes[0] < forwards[0] and nodes[-1] > forwards[-1]


def test_the_correction_cuts_a_negligible_arc_unless_the_forward_needs_it():
    nodes, sliver = np.array([-2.0, -1.0, 0.0, 1.0, 2.0]), NEGLIGIBLE_ARC / 2
    rows = np.array([[sliver, 0.25, 0.5 - sliver, 0.25, 0], [0, 0, 1 - sliver, sliver, 0]])
    forwards, weights = np.array([0.0, sliver]), np.array([0.5, 0.5])
    found = corrected(nodes, rows.copy(), forwards, weights, 0.255)
    assert found[0, 0] == 0 and found[1, 3] == pytest.approx(sliver)
    assert found @ nodes == pytest.approx(forwards, abs=1e-15)
    assert weights @ (found @ nodes**2 - forwards**2) == pytest.approx(0.255, abs=1e-14)
    assert corrected(nodes, rows.copy(), forwards, weights, 0.5) is None


def test_patterns_come_from_the_samples_in_a_nodes_cell_in_proportion_to_its_arcs():
    random = np.random.default_rng(0)
    samples = random.permuted(np.arange(200.0).reshape(2, 100), axis=1)
    transitions = np.array([[0.6, 0.4, 0.0], [0.0, 0.3, 0.7]])
    drawn = samples.ravel()[draw_patterns(samples, np.array([0.75, 0.25]), transitions, 50, random)]
    assert drawn[0].max() < 60 <= drawn[1].min() and drawn[1].max() < 130 <= drawn[2].min()
    assert (drawn[1] < 100).sum() == 40 and drawn[0].mean() == pytest.approx(29.5, abs=1)
