from functools import partial

import numpy as np
import pytest
import torch

from torchlattice.quantization.plan import nearest_plan, soft_plan
from torchlattice.quantization.solvers.lagrangian.compiled_lbfgs import CompiledLbfgsMemory
from torchlattice.quantization.solvers.lagrangian.kernels import lists
from torchlattice.quantization.solvers.lagrangian.kernels.base import CentredClouds, Terms
from torchlattice.quantization.solvers.lagrangian.kernels.dense import DenseKernel
from torchlattice.quantization.solvers.lagrangian.kernels.fused import FusedKernel
from torchlattice.quantization.solvers.lagrangian.lbfgs import LbfgsMemory

EXACT = partial(DenseKernel, dtype=torch.float64)
PORTABLE = partial(DenseKernel, dtype=torch.float32)


def arguments(dim, count, samples, away=0.0, parents=3):
    """What a kernel is made from, and what it is asked."""
    random = np.random.default_rng(dim)
    points = torch.from_numpy(2 * random.normal(size=(parents, samples, dim)))
    nodes = torch.from_numpy(2 * random.normal(size=(count, dim)) + away)
    forwards = torch.from_numpy(random.normal(size=(parents, dim)) / (2 * dim))
    weights, charges = torch.from_numpy(random.dirichlet([5] * parents)), torch.from_numpy(-random.random(count))
    zeros = torch.zeros_like(forwards)
    terms = Terms(zeros, *(torch.full_like(weights, value) for value in (0.01, 0.5, 1e-9)))
    return (CentredClouds(points - points.mean(1, keepdim=True), forwards, weights), count), (
        nodes,
        charges,
        zeros,
        terms,
    )


def assert_alike(fused, dense):
    torch.testing.assert_close(fused.transitions.dense(), dense.transitions.dense(), rtol=0.01, atol=0.002)
    torch.testing.assert_close(fused[1:], dense[1:], rtol=0.01, atol=0.01)


@pytest.mark.parametrize(("dim", "nodes", "count"), [(1, 7, 100), (2, 33, 257), (5, 40, 64), (12, 200, 150), (3, 9, 5)])
@pytest.mark.parametrize("warming", [None, torch.tensor([1.0, 2.0, 3.0], dtype=torch.float64)])
def test_the_fused_kernel_agrees_with_torch(dim, nodes, count, warming):
    held, given = arguments(dim, nodes, count)
    if warming is not None:
        given = (*given[:3], given[3]._replace(temperatures=0.5 * warming, warming=warming))
    assert_alike(FusedKernel(*held).solve(*given), EXACT(*held).solve(*given))


def test_a_large_step_is_listed_and_agrees_too():
    held, given = arguments(6, 700, 400, parents=150)
    given = (*given[:3], given[3]._replace(temperatures=given[3].temperatures / 10))
    fused, dense = FusedKernel(*held).solve(*given), EXACT(*held).solve(*given)
    assert fused.transitions.targets is not None
    assert (fused.transitions.dense() - dense.transitions.dense()).abs().sum(1).mean() < 0.005  # a sample in 400
    torch.testing.assert_close(fused.gradient, dense.gradient, rtol=0, atol=2e-4)


def test_a_parent_whose_room_runs_out_still_assigns_every_sample(monkeypatch):
    monkeypatch.setattr(lists, "_LEAST_ROOM", 0)
    held, given = arguments(6, 700, 40)
    matrix = FusedKernel(*held).solve(*given).transitions.dense()
    assert 40 < matrix.count_nonzero(1).min() <= matrix.count_nonzero(1).max() <= 80
    torch.testing.assert_close(matrix.sum(1), torch.ones(3).double(), rtol=1e-5, atol=0)


@pytest.mark.parametrize("move", [0.05, 2.0])
def test_lists_follow_the_nodes_as_they_move(move):
    held, (nodes, *rest) = arguments(3, 40, 200)
    kernel = FusedKernel(*held)
    kernel.solve(nodes, *rest)
    nodes = nodes + move * torch.from_numpy(np.random.default_rng(0).normal(size=nodes.shape))
    assert_alike(kernel.solve(nodes, *rest), EXACT(*held).solve(nodes, *rest))


@pytest.mark.parametrize(("dim", "nodes"), [(1, 3), (4, 70), (3, 900)])
def test_the_compiled_search_gives_the_plan_that_every_distance_does(dim, nodes):
    ((samples, forwards, _), _), (nodes, charges, *_) = arguments(dim, nodes, 50)
    found = nearest_plan(samples + forwards[:, None], nodes, charges, 0.5, 3)
    expected = soft_plan(samples, nodes - forwards[:, None], 0.5, 3, charges)
    torch.testing.assert_close(found.dense(), expected.dense(), rtol=0, atol=0.002)


@pytest.mark.parametrize(("dim", "nodes", "count"), [(1, 7, 100), (2, 33, 257), (5, 40, 64)])
def test_haste_comes_to_the_same_shifts_and_says_what_it_leaves(dim, nodes, count):
    held, (nodes, charges, shifts, terms) = arguments(dim, nodes, count)
    kernel = PORTABLE(*held)
    best = kernel.solve(nodes, charges, shifts, terms)
    first = found = kernel.solve(nodes, charges, shifts + 3, terms, hasty=True)
    for _ in range(6):
        found = kernel.solve(nodes, charges, found.shifts, terms, hasty=True)
    assert best.gain is None and found.gain < 1e-5 < first.gain
    torch.testing.assert_close(found.value, best.value, rtol=1e-4, atol=1e-4)


def test_the_gradient_is_the_values():
    held, (nodes, *rest) = arguments(2, 6, 40)
    kernel, direction = EXACT(*held), torch.from_numpy(np.random.default_rng(0).normal(size=(6, 2)))
    above, below = (kernel.solve(nodes + step * direction, *rest).value for step in (1e-4, -1e-4))
    slope = 2 * (kernel.solve(nodes, *rest).gradient * direction).sum()
    torch.testing.assert_close(slope, (above - below) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("make", [FusedKernel, PORTABLE])
def test_a_forward_far_outside_the_hull_gets_its_large_shift(make):
    held, given = arguments(1, 4, 64, away=12.0)
    expected = (held[0].forwards - given[0].min()) / 0.01
    torch.testing.assert_close(make(*held).solve(*given).shifts, expected, rtol=1e-3, atol=0)


def test_the_memory_gives_a_direction_that_meets_the_latest_secant_equation():
    random = np.random.default_rng(0)
    roots = torch.from_numpy(random.normal(size=(5, 3, 3)))
    memory = LbfgsMemory.empty(roots[:, 0])
    for _ in range(20):  # more pairs than it keeps
        step = torch.from_numpy(random.normal(size=(5, 3)))
        change = step * torch.from_numpy(random.uniform(0.5, 2, size=(5, 3)))
        memory = memory.with_pair(step, change)
        torch.testing.assert_close(memory.direction(change, roots @ roots.mT + torch.eye(3)), -step)


@pytest.mark.parametrize("wild", [1e25, np.inf, np.nan])
@pytest.mark.parametrize("count", [3, 300])
def test_a_wild_trial_has_no_low_value_and_harms_no_later_one(wild, count):
    held, (nodes, *rest) = arguments(2, count, 100)
    kernel = FusedKernel(*held)
    assert not kernel.solve(nodes + wild, *rest).value < 1e20
    assert_alike(kernel.solve(nodes, *rest), FusedKernel(*held).solve(nodes, *rest))


def test_the_compiled_memory_gives_the_same_directions():
    random = np.random.default_rng(0)
    roots, gradient = torch.from_numpy(random.normal(size=(5, 3, 3))), torch.from_numpy(random.normal(size=(5, 3)))
    blocks = roots @ roots.mT + torch.eye(3)
    memories = LbfgsMemory.empty(gradient), CompiledLbfgsMemory(gradient)
    for _ in range(20):  # past the end of the ring
        torch.testing.assert_close(*(memory.direction(gradient, blocks) for memory in memories))
        step = torch.from_numpy(random.normal(size=(5, 3)))
        change = step * torch.from_numpy(random.uniform(0.5, 2, size=(5, 3)))
        memories = [memory.with_pair(step, change) for memory in memories]
