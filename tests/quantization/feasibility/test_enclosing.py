import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.quantization.kinds import KINDS, array, assert_feasible, clouds, kind, problem_of, tensor
from torchlattice.quantization.feasibility import enclosing
from torchlattice.quantization.feasibility.enclosing import explicit_start, feasible_nodes

SQUARE = np.array([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0], [0.5, 0.5]])


def posed(forwards, nodes, **bounds):
    return {"samples": forwards[:, None] + np.array([[-0.1], [0.1]]), "forwards": forwards, "nodes": nodes, **bounds}


@pytest.mark.parametrize("name", KINDS)
def test_the_explicit_start_is_feasible(name):
    case = kind(name)
    assert_feasible(case, *map(array, explicit_start(problem_of(case), case["nodes"])))


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("place", [0.0, 1e4])
def test_any_guess_is_made_feasible(name, place):
    case = kind(name)
    guess = tensor(np.full((case["nodes"], case["samples"].shape[2]), place))
    nodes, transitions = feasible_nodes(problem_of(case), guess)
    assert len(nodes) == case["nodes"]
    assert_feasible(case, array(nodes), array(transitions))


def test_with_enough_nodes_each_parent_goes_to_its_forward():
    case = clouds(4, 3, 4)
    nodes, transitions = map(array, explicit_start(problem_of(case), 4))
    assert set(transitions.ravel()) == {0, 1}
    np.testing.assert_array_equal(nodes[transitions.argmax(1)], case["forwards"])


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 5), st.booleans())
def test_a_simplex_in_the_forwards_span_is_enough(seed, dim, rank, positive):
    random = np.random.default_rng(seed)
    rank = dim if positive else min(rank, dim)
    forwards = random.normal(size=(15, rank)) @ random.normal(size=(rank, dim))
    case = posed(np.exp(forwards), rank + 1, lower=np.zeros(dim)) if positive else posed(forwards, rank + 1)
    assert_feasible(case, *map(array, explicit_start(problem_of(case), rank + 1)))


def test_a_feasible_guess_is_left_alone():
    guess = 3 * SQUARE - 1
    np.testing.assert_array_equal(array(feasible_nodes(problem_of(posed(SQUARE, 5)), tensor(guess))[0]), guess)


def test_the_kmeans_start_is_good_though_the_metric_neglects_some_variables():
    case = clouds(8, 4, 16, count=100)
    case |= {name: case[name] * [1, 0.1, 0.03, 0.01] for name in ("samples", "forwards")}
    kmeans, explicit = (
        tl.quantize(**case, solver=tl.SQP(initial=initial, max_iterations=0)).objective
        for initial in ("kmeans", "explicit")
    )
    assert kmeans < explicit / 4


def test_too_few_nodes_are_refused_with_the_number_needed():
    with pytest.raises(tl.InfeasibleError, match=r"span 2 dimensions.*3 nodes"):
        explicit_start(problem_of(posed(SQUARE, 2)), 2)


def test_no_triangle_fits_between_a_square_and_itself():
    problem = problem_of(posed(SQUARE, 3, lower=0, upper=1))
    with pytest.raises(tl.InfeasibleError, match="Use 4 nodes"):
        explicit_start(problem, 3)
    assert len(explicit_start(problem, 4)[0]) == 4


def test_the_vertices_of_a_flat_hull():
    points = np.column_stack([SQUARE, SQUARE.sum(1)])
    np.testing.assert_array_equal(array(enclosing.hull_vertices(tensor(points), tensor([1, 1, 1]))), points[:4])
