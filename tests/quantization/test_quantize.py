import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm, qmc

import torchlattice as tl
from tests.quantization.kinds import array, assert_solves, clouds, kind


@pytest.mark.parametrize(("dim", "nodes", "least"), [(1, 8, 0.03454776), (1, 32, 0.002504668), (2, 20, 0.17818)])
def test_a_normal_law_gets_its_published_distortion(dim, nodes, least):
    fitted, fresh = (norm.ppf(qmc.Sobol(dim, seed=seed).random(2**16)) for seed in (0, 1))
    found = array(tl.quantize(fitted[None], nodes=nodes).nodes)
    assert np.square(fresh[:, None] - found).sum(2).min(1).mean() == pytest.approx(least, rel=0.01)


@settings(max_examples=12)
@given(st.integers(1, 12), st.integers(1, 3), st.integers(2, 8), st.booleans(), st.booleans(), st.integers(0, 99))
def test_every_solution_is_feasible(parents, dim, spare, bounded, weighted, seed):
    case = clouds(parents, dim, dim + spare, 40, seed)
    case["start"] = case["forwards"][:1]  # one start, for speed
    if bounded:
        case["lower"] = case["forwards"].min(0) - 0.5
    if weighted:
        case["weights"] = np.exp(3 * np.random.default_rng(seed).normal(size=parents))
    assert_solves(case, tl.quantize(**case))


def test_a_rare_far_parent_costs_only_what_it_must():
    # Two nodes must reach out to the forward at 30; the common parent then sends a share x / 30 there.
    samples = np.array([0.0, 30.0])[:, None, None] + norm.ppf((np.arange(200) + 0.5) / 200)[:, None]
    solution = tl.quantize(samples, nodes=2, weights=[1, 1e-4])
    assert solution.nodes[:, 0].tolist() == pytest.approx([0, 30], abs=0.01)
    assert float(solution.objective) == pytest.approx(1, rel=0.02)


def test_clouds_that_do_not_overlap_each_get_a_node():
    random = np.random.default_rng(0)
    samples = 1.5 * random.normal(size=(30, 1, 20)) + random.normal(size=(30, 100, 20))
    assert float(tl.quantize(samples, nodes=30).objective) <= 1.002 * samples.var(1).sum(1).mean()


def test_few_distinct_samples_are_the_nodes():
    solution = tl.quantize([[[1], [3], [3], [1]], [[3], [3], [3], [7]]], nodes=5)
    assert solution.nodes[:, 0].tolist() == [1, 3, 7] and solution.objective == 0
    assert solution.transitions.tolist() == [[0.5, 0.5, 0], [0, 0.75, 0.25]]


def test_a_seed_repeats_and_float32_comes_back_as_float64():
    case = clouds(3, 2, 6, 400)
    samples = torch.tensor(case["samples"], dtype=torch.float32)
    first, second = (tl.quantize(samples, case["forwards"], 6, seed=5) for _ in range(2))
    assert torch.equal(first.nodes, second.nodes) and first.nodes.dtype == torch.float64


def test_a_start_is_never_made_worse():
    case = kind("as many parents as nodes")
    first = tl.quantize(**case)
    assert tl.quantize(case["samples"], case["forwards"], start=first).objective <= first.objective


def test_threads_change_neither_the_result_nor_torchs_setting():
    case = clouds(16, 3, 40, 2000) | {"start": np.full((1, 3), 10.0)}
    alone = tl.quantize(**case)
    torch.set_num_threads(2)
    try:
        shared = tl.quantize(**case)
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert torch.equal(alone.nodes, shared.nodes)


def test_at_a_temperature_the_assignments_are_a_softmax():
    case = clouds(1, 1, 3, 50)
    solution = tl.quantize(case["samples"], None, 3, temperature=0.4)
    costs = torch.from_numpy(case["samples"][0] - array(solution.nodes).T).square()
    torch.testing.assert_close(solution.assignments[0], torch.softmax(-costs / 0.4, 1))


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"samples": np.ones((4, 2))}, tl.InputError, "must have shape"),
        ({"samples": np.full((4, 3, 2), np.nan)}, tl.InputError, "parent 0, sample 0, variable 0"),
        ({"forwards": np.ones((3, 2))}, tl.InputError, "a row per parent"),
        ({"nodes": None}, tl.InputError, "nodes must be a whole number"),
        ({"weights": [1, -1, 1, 1]}, tl.InputError, "non-negative"),
        ({"scale": [[1, 2], [2, 1]]}, tl.InputError, "positive definite"),
        ({"start": np.ones((9, 2))}, tl.InputError, "more than nodes=7"),
        ({"temperature": -1}, tl.InputError, "temperature"),
        ({"temperature": 1, "solver": tl.SQP()}, tl.InputError, "Only AugmentedLagrangian"),
        ({"solver": tl.AugmentedLagrangian("fused", "float64")}, tl.InputError, "only in float32"),
        ({"lower": [None, 50]}, tl.InfeasibleError, "parent 0, variable 1"),
        ({"nodes": 2}, tl.InfeasibleError, "takes 3 nodes"),
        ({"nodes": 1, "temperature": 0.5}, tl.InfeasibleError, "takes 3 nodes"),
    ],
)
def test_bad_input_is_named(change, error, message):
    with pytest.raises(error, match=message):
        tl.quantize(**kind("fewer parents than nodes") | change)
