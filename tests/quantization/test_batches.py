"""`Quantizer` solves its problems together, and each as `quantize` would."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from experiments.helpers.launches import counted
from tests.quantization.kinds import KINDS, array, assert_feasible, clouds, kind, tensor

PORTABLE = tl.AugmentedLagrangian(kernel="torch")


def stacked(cases):
    weights = [case.get("weights", np.ones(len(case["samples"]))) for case in cases]
    return [
        tensor(rows).requires_grad_()
        for rows in (*zip(*((c["samples"], c["forwards"]) for c in cases), strict=True), weights)
    ]


def loss(result):
    return result.objective.sum() + (result.transitions @ result.nodes.square()).sum()


@pytest.fixture
def none_alone(monkeypatch):
    monkeypatch.delattr(tl.Quantizer, "_alone")


@pytest.mark.parametrize("solver", [None, PORTABLE])
@pytest.mark.parametrize("bounded", [False, True])
def test_at_a_temperature_values_and_gradients_are_those_of_quantize(solver, bounded, none_alone):
    cases = [clouds(3, 2, 4, seed=seed) | {"weights": np.arange(1.0, 4) + seed} for seed in range(4)]
    lower = min(case["forwards"].min() for case in cases) - 0.2 if bounded else None
    shared = {"scale": 0.8 * np.eye(2) + 0.2, "lower": lower, "temperature": 0.3, "solver": solver}
    samples, forwards, weights = inputs = stacked(cases)
    together = tl.Quantizer(4, **shared)(*inputs)
    alone = [tl.quantize(samples[b], forwards[b], 4, weights=weights[b], **shared) for b in range(4)]
    assert not bounded or together.nodes.min().item() == pytest.approx(lower, abs=1e-12)
    torch.testing.assert_close(together.nodes, torch.stack([each.nodes for each in alone]))
    torch.testing.assert_close(
        torch.autograd.grad(loss(together), inputs),
        torch.autograd.grad(sum(map(loss, alone)), inputs),
        rtol=1e-5,
        atol=1e-6,
    )


def test_cold_values_and_gradients_are_close_to_those_of_quantize(none_alone):
    samples, forwards, _ = stacked([clouds(3, 1, 4, count=400, seed=seed) for seed in range(3)])
    together = tl.Quantizer(4)(samples, forwards)
    alone = [tl.quantize(samples[b], forwards[b], 4) for b in range(3)]
    torch.testing.assert_close(together.objective, torch.stack([each.objective for each in alone]), rtol=1e-3, atol=0)
    ours, theirs = (torch.autograd.grad(value, forwards)[0] for value in (loss(together), sum(map(loss, alone))))
    torch.testing.assert_close(ours, theirs, rtol=0.01, atol=0.05)


@pytest.mark.parametrize("temperature", [None, 0.2])
@pytest.mark.parametrize("name", KINDS)
def test_every_kind_of_problem_holds_its_constraints(name, temperature):
    case = kind(name)
    cases = [case, case | {"samples": case["samples"][:, ::-1]}]
    shared = {key: case[key] for key in ("scale", "lower", "upper") if key in case}
    inputs = stacked(cases)
    result = tl.Quantizer(case["nodes"], temperature=temperature, **shared)(*inputs)
    for nodes, transitions in zip(array(result.nodes), array(result.transitions), strict=True):
        assert_feasible(case, nodes, transitions)
    assert all(slope.isfinite().all() for slope in torch.autograd.grad(loss(result), inputs))


@settings(max_examples=5)
@given(st.integers(1, 5), st.integers(1, 3), st.integers(4, 8), st.integers(0, 99))
def test_a_mixed_batch_keeps_its_order_and_its_quality(parents, dim, nodes, seed):
    cases = [clouds(parents, dim, nodes, count=60, seed=seed + number) for number in range(4)]
    cases[1] = {key: 1000 * value for key, value in cases[1].items()} | {"nodes": nodes}
    cases[2]["samples"][..., 0] = cases[2]["forwards"][:, 0] = 7.0
    samples, forwards, _ = stacked(cases)
    result = tl.Quantizer(nodes)(samples.detach(), forwards.detach())
    for number, case in enumerate(cases):
        assert_feasible(case, array(result.nodes[number]), array(result.transitions[number]))
        assert result.objective[number] <= 1.05 * tl.quantize(**case).objective + 1e-12


@pytest.mark.parametrize(
    ("spoil", "error", "words"),
    [
        (lambda s, f, w: s[2, 1, 5].fill_(torch.nan), tl.InputError, "finite"),
        (lambda s, f, w: f[2, 0].fill_(torch.inf), tl.InputError, "finite"),
        (lambda s, f, w: w[2].fill_(0), tl.InputError, "not all zero"),
        (lambda s, f, w: w[2, 0].fill_(-0.1), tl.InputError, "non-negative"),
        (lambda s, f, w: f[2, 0].fill_(-1), tl.InfeasibleError, "outside the bounds"),
    ],
)
def test_a_bad_problem_is_named(spoil, error, words):
    inputs = [part.detach() for part in stacked([clouds(3, 2, 4, seed=seed) for seed in range(4)])]
    spoil(*inputs)
    with pytest.raises(error, match=f"Problem 2 of the batch: .*{words}"):
        tl.Quantizer(4, lower=0)(*inputs)


def test_a_problem_with_too_few_nodes_is_named():
    samples, forwards, _ = stacked([clouds(4, 2, 2, seed=seed) for seed in range(2)])
    forwards = torch.stack([forwards[0, :1].expand(4, 2), forwards[1]])
    with pytest.raises(tl.InfeasibleError, match="Problem 1 of the batch"):
        tl.Quantizer(2)(samples, forwards)


def test_a_subclass_that_solves_its_own_way_gets_every_problem():
    class Counting(tl.AugmentedLagrangian):
        def solve(self, problem, *rest):
            seen.append(problem.samples.ndim)
            return super().solve(problem, *rest)

    seen = []
    tl.Quantizer(4, solver=Counting())(stacked([clouds(2, 1, 4, seed=seed) for seed in range(3)])[0])
    assert seen == [3, 3, 3]


def test_a_batch_takes_few_more_launches_than_one_problem():
    samples = stacked([clouds(4, 2, 6, count=64, seed=seed) for seed in range(16)])[0]
    launches = []
    for part in (samples[:1], samples):
        with counted() as counts:
            loss(tl.Quantizer(6, temperature=0.3, solver=PORTABLE)(part)).backward()
        launches.append(counts["launches"])
    assert launches[0] < launches[1] < 4 * launches[0]


def test_a_problem_gets_the_same_starts_as_alone():
    random = np.random.default_rng(0)
    apart = tensor(random.standard_normal((6, 4, 40, 2)) + 30 * random.standard_normal((6, 4, 1, 2)))
    alone = torch.stack([tl.quantize(samples, nodes=8).objective for samples in apart])
    assert (tl.Quantizer(8)(apart).objective / alone).median().item() == pytest.approx(1, abs=0.002)
