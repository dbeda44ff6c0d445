"""The same seed gives the same lattice, in whatever order a device adds, and whatever other threads do."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

import torchlattice as tl
from tests.construction.processes import Clustering, Steps
from tests.quantization.kinds import clouds, kind, tensor
from torchlattice.runtime.threads import available_threads, threads_for
from torchlattice.tensors.sums import group_sums, running_sum

PORTABLE = tl.AugmentedLagrangian(kernel="torch")


class Shuffled(TorchDispatchMode):
    """Adds in a random order wherever CUDA leaves the order open."""

    def __init__(self, seed):
        super().__init__()
        self.random, self.sums = torch.Generator().manual_seed(seed), 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name, kwargs = function.overloadpacket.__name__.rstrip("_"), kwargs or {}
        if args and isinstance(args[0], torch.Tensor) and args[0].is_floating_point():
            assert name not in ("index_reduce", "put") and not (name == "index_put" and args[3:] == (True,))
            assert name != "scatter_reduce" or args[4] in ("amax", "amin")  # which no order changes
            if name in ("index_add", "scatter_add"):
                target, axis, index, terms = args[:4]
                order = torch.randperm(terms.shape[axis], generator=self.random)
                index = index[order] if name == "index_add" else index.index_select(axis, order)
                args, self.sums = (target, axis, index, terms.index_select(axis, order)), self.sums + 1
            elif name == "cumsum":  # in two runs, with the first's total added afterwards
                terms, axis = args[:2]
                first, rest = terms.tensor_split(
                    [int(torch.randint(terms.shape[axis], (), generator=self.random))], axis
                )
                self.sums += 1
                return torch.cat([first.cumsum(axis), rest.cumsum(axis) + first.sum(axis, keepdim=True)], axis)
        return function(*args, **kwargs)


def shares(assets=2):
    return tl.GeometricBrownian([100.0] * assets, 0.2, rate=0.05, dt=0.25)


def arrays(result):
    if isinstance(result, tl.Lattice):
        return torch.cat([part.flatten() for part in (*result.nodes, *result.transitions)])
    return torch.cat([part.flatten() for part in (result.nodes, result.transitions, result.objective)])


def batch():
    return tensor([clouds(3, 2, 5, seed=seed)["samples"] for seed in range(3)])


WALKS = np.c_[np.zeros(600), np.random.default_rng(0).standard_normal((600, 3))].cumsum(1)
JOBS = {
    "one variable": lambda: tl.build(shares(1), 3, 12, samples=128, solver=PORTABLE),
    "three variables": lambda: tl.build(shares(3), 3, 12, samples=128, solver=PORTABLE),
    "a hidden state": lambda: tl.build(Clustering(), 3, 8, samples=128, solver=PORTABLE),
    "heavy tails": lambda: tl.build(tl.GeometricBrownian([1.0], 1.5, dt=1.0), 2, 10, samples=256, solver=PORTABLE),
    "the paper's construction": lambda: tl.build(Clustering(), 2, 6, samples=64, construction="paper", solver=PORTABLE),
    "paths": lambda: tl.from_paths(WALKS, 6, solver=PORTABLE),
    "a stage": lambda: tl.quantize(**kind("active bounds")),
    "a temperature": lambda: tl.quantize(**clouds(2, 1, 30, count=300), temperature=0.002),
    "the paper's solver": lambda: tl.quantize(
        **kind("one variable"), solver=tl.Alternating(qp="torch", max_iterations=3)
    ),
    "a batch": lambda: tl.Quantizer(5)(batch()),
}


@pytest.mark.parametrize("name", JOBS)
def test_no_open_order_of_a_sum_changes_a_bit(name):
    with Shuffled(0) as mode:
        shuffled = arrays(JOBS[name]())
    assert mode.sums > 0 and torch.equal(shuffled, arrays(JOBS[name]()))


@given(st.integers(0, 10**6), st.integers(-30, 30))
def test_the_sums_are_exact_to_rounding_in_any_order_and_plain_ones_are_not(seed, exponent):
    random = np.random.default_rng(seed)
    terms = tensor(random.standard_normal((500, 2)) * 10.0 ** random.integers(exponent - 3, exponent, (500, 1)))
    groups = torch.from_numpy(random.integers(3, size=500))

    def sums():
        return group_sums(terms, groups, 3), running_sum(terms.T), terms.T.cumsum(1)

    with Shuffled(seed):
        shuffled = [sums() for _ in range(3)]
    grouped, running, plain = sums()
    assert all(torch.equal(one, grouped) and torch.equal(other, running) for one, other, _ in shuffled)
    assert not all(torch.equal(last, plain) for *_, last in shuffled)
    assert grouped[1, 0].item() == pytest.approx(math.fsum(terms[groups == 1, 0]), rel=1e-15, abs=0)
    assert (running - plain).abs().max() < 1e-13 * terms.abs().sum()


@pytest.mark.parametrize(
    "process",
    [shares, lambda: Steps([1.0], lambda values, noise: values + torch.randn(values.shape, dtype=values.dtype))],
    ids=["the package's model", "one that draws from torch"],
)
def test_builds_in_threads_neither_disturb_each_other_nor_the_global_state(process):
    def job(seed):
        return arrays(tl.build(process(), 4, 10, samples=128, seed=seed)), torch.get_num_threads()

    torch.set_num_threads(2)
    try:
        alone, state = [job(seed) for seed in range(4)], torch.get_rng_state()
        with ThreadPoolExecutor(4) as pool:
            together = list(pool.map(job, range(4)))
        with ThreadPoolExecutor(1) as pool:
            assert pool.submit(torch.get_num_threads).result() == torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
    assert all(torch.equal(one, other) and count == 2 for (one, _), (other, count) in zip(alone, together, strict=True))
    assert torch.equal(torch.get_rng_state(), state)


def test_holding_torch_to_one_thread_concerns_no_other():
    torch.set_num_threads(2)
    try:
        with threads_for(torch.zeros(1), 1), ThreadPoolExecutor(1) as pool:
            assert (torch.get_num_threads(), available_threads()) == (1, 2)
            assert pool.submit(torch.get_num_threads).result() == 2
        assert torch.get_num_threads() == 2
    finally:
        torch.set_num_threads(1)
