import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from torchlattice.audit.constraints import interior


def decide(gains, transitions):
    return interior(torch.from_numpy(gains), torch.from_numpy(transitions), 1e-9).tolist()


def has_positive_measure(gains):
    """The other side of the duality: the largest least weight of a martingale measure."""
    count, dim = gains.shape
    equalities = np.block([[gains.T, np.zeros((dim, 1))], [np.ones((1, count)), np.zeros((1, 1))]])
    result = linprog(
        [0] * count + [-1], np.c_[-np.eye(count), np.ones(count)], np.zeros(count), equalities, [0] * dim + [1]
    )
    return result.status == 0 and -result.fun > 1e-7


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 4), st.integers(1, 9), st.booleans())
def test_agrees_with_the_primal_programme(seed, dim, count, on_grid):
    random = np.random.default_rng(seed)
    shape = (6, count, dim)
    gains = random.integers(-1, 2, shape).astype(float) if on_grid else random.normal(0.2, 1, shape)
    transitions = random.random((6, count)) ** 4 * (random.random((6, count)) < 0.85)
    transitions[:, 0] += 0.1
    expected = [has_positive_measure(points[row > 0]) for points, row in zip(gains, transitions, strict=True)]
    assert decide(gains * 10.0 ** -random.integers(0, 5, dim), transitions) == expected


@pytest.mark.parametrize(
    ("gains", "expected"),
    [
        ([[1, 1], [-2, -2]], True),  # a segment has an interior of its own
        ([[1, 1], [-2, -2.1]], False),
        ([[1, -1], [-1, 1], [1, 1]], False),  # on an edge
        ([[0, 0]], True),
        ([[0, 0], [1, -1]], False),  # on a vertex
    ],
)
def test_the_interior_is_relative_and_open(gains, expected):
    assert decide(np.array([gains], dtype=float), np.full((1, len(gains)), 1 / len(gains))) == [expected]
