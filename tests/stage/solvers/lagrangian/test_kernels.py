import numpy as np
import pytest
import torch

from torchlattice.stage.solvers.lagrangian.kernels.base import Terms
from torchlattice.stage.solvers.lagrangian.kernels.dense import DenseKernel
from torchlattice.stage.solvers.lagrangian.kernels.fused import FusedKernel


def arguments(dim, nodes, count, away=0.0):
    random = np.random.default_rng(dim)
    samples = torch.from_numpy(2 * random.normal(size=(3, count, dim)))
    offsets = torch.from_numpy(
        2 * random.normal(size=(nodes, dim)) - random.normal(size=(3, 1, dim)) / (2 * dim) + away
    )
    charges, zeros = torch.from_numpy(-random.random(nodes)), torch.zeros(3, dim, dtype=torch.float64)
    terms = Terms(zeros, *(torch.full((3,), value, dtype=torch.float64) for value in (0.01, 0.5, 1e-9)))
    return samples - samples.mean(1, keepdim=True), (offsets, charges, zeros, terms)


@pytest.mark.parametrize(("dim", "nodes", "count"), [(1, 7, 100), (2, 33, 257), (5, 40, 64), (20, 200, 150), (3, 9, 5)])
@pytest.mark.parametrize("warming", [None, torch.tensor([1.0, 3.0, 20.0], dtype=torch.float64)])
def test_the_fused_kernel_agrees_with_torch(dim, nodes, count, warming):
    samples, given = arguments(dim, nodes, count)
    if warming is not None:
        given = (*given[:3], given[3]._replace(temperatures=0.5 * warming, warming=warming))
    for fused, dense in zip(
        FusedKernel(samples).solve(*given), DenseKernel(samples, torch.float64).solve(*given), strict=True
    ):
        torch.testing.assert_close(fused, dense, rtol=0.01, atol=0.005)


@pytest.mark.parametrize(("dim", "nodes"), [(1, 3), (4, 70)])
def test_both_kernels_give_the_same_plan(dim, nodes):
    samples, (offsets, *_) = arguments(dim, nodes, 50)
    torch.testing.assert_close(
        *(kernel.plan(samples, offsets, 0.5, 3).dense() for kernel in (FusedKernel, DenseKernel))
    )


@pytest.mark.parametrize(("dim", "nodes", "count"), [(1, 7, 100), (2, 33, 257), (5, 40, 64)])
def test_haste_comes_to_the_same_shifts_and_says_what_it_leaves(dim, nodes, count):
    samples, (offsets, charges, shifts, terms) = arguments(dim, nodes, count)
    kernel = DenseKernel(samples, torch.float32)
    best = kernel.solve(offsets, charges, shifts, terms)
    first = found = kernel.solve(offsets, charges, shifts + 3, terms, hasty=True)
    for _ in range(6):
        found = kernel.solve(offsets, charges, found.shifts, terms, hasty=True)
    assert best.gain is None and found.gain.max() < 1e-5 < first.gain.max()
    torch.testing.assert_close(found.value, best.value, rtol=1e-4, atol=1e-4)


def test_the_gradient_is_the_values():
    samples, (offsets, *rest) = arguments(2, 6, 40)
    kernel, direction = (
        DenseKernel(samples, torch.float64),
        torch.from_numpy(np.random.default_rng(0).normal(size=(6, 2))),
    )
    above, below = (kernel.solve(offsets + step * direction, *rest).value for step in (1e-4, -1e-4))
    slope = 2 * (kernel.solve(offsets, *rest).gradient * direction).sum((1, 2))
    torch.testing.assert_close(slope, (above - below) / 2e-4, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("make", [FusedKernel, lambda samples: DenseKernel(samples, torch.float32)])
def test_a_forward_far_outside_the_hull_gets_its_large_shift(make):
    samples, given = arguments(1, 4, 64, away=12.0)
    assert make(samples).solve(*given).shifts.tolist() == pytest.approx((-given[0].amin(1) / 0.01).numpy(), rel=1e-3)
