import numpy as np
import pytest
from scipy.optimize import minimize

import torchlattice as tl
from tests.quantization import kinds
from tests.quantization.kinds import array, kind, problem_of, tensor
from torchlattice.quantization.plan import TransportPlan
from torchlattice.quantization.stationarity import stationarity

PAIRS = np.array([-3.0, -1.0, 1.0, 3.0])[None, :, None]
HALVES = [[[1, 0], [1, 0], [0, 1], [0, 1]]]


def residual(case, nodes, shares):
    return stationarity(problem_of(case), tensor(nodes), TransportPlan.from_dense(tensor(shares)))


@pytest.mark.parametrize(
    ("case", "nodes", "expected"),
    [
        ({}, [-2, 2], 0),
        ({"forwards": [[5.0]]}, [3, 7], 0),  # a multiplier of 5
        ({}, [-1, 1], 1 / 2),  # the objective is 2, and 1 at the centroids
        ({"lower": -1, "upper": 1}, [-1, 1], 0),
        ({"lower": -1}, [-1, 1], 0),  # the forward then holds the other node
        ({"lower": -3, "upper": 3}, [-3, 3], 1 / 2),  # bounds that pull the wrong way are no excuse
    ],
)
def test_closed_forms(case, nodes, expected):
    assert residual({"samples": PAIRS} | case, np.array(nodes)[:, None], HALVES) == pytest.approx(expected, abs=2e-8)


def test_assignments_count_too():
    """The nodes are at their centroids, but the samples -1 and 1 are swapped, which costs 2 of the objective's 4."""
    assert residual({"samples": PAIRS}, [[-1], [1]], [[[1, 0], [0, 1], [1, 0], [0, 1]]]) == pytest.approx(0.5, abs=1e-8)


def test_a_parent_of_no_weight_can_hold_a_node():
    case = {"samples": PAIRS.repeat(2, 0), "forwards": [[0.0], [3.0]], "weights": [1, 0]}
    assert residual(case, [[-3], [3]], [*HALVES, [[0, 1]] * 4]) < 1e-7


def test_it_matches_a_direct_search_for_the_multipliers():
    case = kinds.clouds(2, 2, 4, count=6) | {"weights": [1, 3], "scale": kinds.covariance(2)}
    solution = tl.quantize(**case, solver=tl.ParametricDescent(max_iterations=0))
    nodes, shares, metric = array(solution.nodes), array(solution.assignments), kinds.metric(case)
    masses = shares * kinds.weights(case)[:, None, None] / 6

    def gain(shifts):
        gaps = (case["samples"] + shifts.reshape(2, 1, 2))[:, :, None] - nodes
        costs = (gaps @ metric * gaps).sum(3)
        pulls = np.einsum("kji,kjiv->iv", masses, gaps)
        moves = ((pulls @ metric * pulls).sum(1) / masses.sum((0, 1))).sum()
        return (masses * (costs - costs.min(2, keepdims=True))).sum() + moves

    best = np.zeros(4)
    for _ in range(3):
        best = minimize(gain, best, method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10}).x
    assert solution.stationarity == pytest.approx(gain(best) / float(solution.objective), rel=0.02)


def test_it_tells_stopped_from_stationary():
    case = kind("more parents than nodes")
    stopped = tl.quantize(**case, solver=tl.Alternating())
    assert stopped.status == "converged"
    assert stopped.stationarity > 1e-2 > 2e-3 > tl.quantize(**case).stationarity


def test_units_do_not_matter():
    plain, scaled = (
        tl.quantize(**kind(name), solver=tl.Alternating()) for name in ("fewer parents than nodes", "unlike units")
    )
    assert scaled.stationarity == pytest.approx(plain.stationarity, rel=1e-3)
