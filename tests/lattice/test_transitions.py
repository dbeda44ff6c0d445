"""A lattice with sparse steps, against the same numbers in plain matrices."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies
from torch.autograd import forward_ad

import torchlattice as tl
from tests.lattice.examples import dense_twin, has_no_matrix, wide
from torchlattice.lattice import sparse
from torchlattice.tensors.arcs import Arcs


def put(values, t, strike=100.0):
    return (strike - values[:, 0]).relu()


def by_hand(matrices, values):
    for matrix in reversed(matrices):
        values = matrix @ values
    return values[0]


@settings(max_examples=8, deadline=None)
@given(seed=strategies.integers(0, 1000), dim=strategies.integers(1, 3), reach=strategies.integers(2, 30))
def test_sparse_steps_give_what_matrices_give(seed, dim, reach):
    lattice, steps = wide(seed, dim=dim, reach=reach)

    def results(each):
        findings = tl.check(each, forwards=each.nodes[:-1])
        swing = tl.swing(each, put, volume=(0, 1), total=(0, 2))
        prices = [tl.european(each, put), tl.bermudan(each, put).value, swing.value]
        measured = [findings.forward_error, findings.conditional_variance, findings.interior, findings.row_error]
        return [*prices, *measured, each.probabilities, each.simulate(50)], (repr(each), findings.problems)

    numbers, words = results(lattice)
    assert has_no_matrix(lattice)
    torch.testing.assert_close(results(dense_twin(lattice, steps))[0], numbers, rtol=0, atol=0)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sparse, "MOST_DENSE", 10**9)
        dense_numbers, dense_words = results(dense_twin(lattice, steps))
    torch.testing.assert_close(numbers, dense_numbers, rtol=1e-11, atol=1e-13)
    assert words == dense_words


def test_the_transitions_are_a_list_of_matrices():
    def fresh():
        return wide()[0].transitions

    matrices = [arcs.dense() for arcs in wide()[1]]
    extended = alias = []
    extended += fresh()
    for found in (
        fresh(),
        [fresh()[t] for t in (0, -2, 2)],
        fresh()[:1] + fresh()[1:],
        matrices[:1] + fresh()[1:],
        fresh()[:2] + matrices[2:],
        list(reversed(fresh()))[::-1],
        fresh().copy(),
        (2 * fresh())[3:],
        [*matrices[:2], fresh().pop()],
        copy.deepcopy(fresh()),
        pickle.loads(pickle.dumps(fresh())),
        alias,
    ):
        assert isinstance(found, list)
        assert all(type(own) is torch.Tensor and own.equal(true) for own, true in zip(found, matrices, strict=True))
    assert torch.linalg.multi_dot(fresh()).equal(torch.linalg.multi_dot(matrices))
    assert torch.stack(tensors=fresh()[1:2] * 2).equal(torch.stack(matrices[1:2] * 2))
    assert np.array_equal(np.stack(fresh()[2:]), matrices[2][None])
    one = fresh()
    assert one[1] is one[1]
    assert one == list(one)


def test_copies_stay_sparse():
    lattice, _ = wide(graph=True)
    copies = [copy.copy(lattice), copy.deepcopy(lattice), lattice.to("cpu"), replace(lattice, names=["a", "b"])]
    detached = [lattice.detach(), pickle.loads(pickle.dumps(lattice))]
    for each in copies + detached:
        value = tl.european(each, put)
        assert value == tl.european(lattice, put)
        assert value.requires_grad == (each in copies)
        assert has_no_matrix(each)


def test_an_edited_matrix_is_the_step(tmp_path):
    lattice, _ = wide()
    shared, apart = [copy.copy(lattice), lattice.detach()], copy.deepcopy(lattice)
    lattice.transitions[1].numpy()[:] = 1 / 340
    lattice.save(tmp_path / "edited")
    expected = by_hand(list(lattice.transitions), put(lattice.nodes[3], 3))
    for each in (lattice, *shared, tl.load(tmp_path / "edited")):
        assert not tl.check(each).ok
        torch.testing.assert_close(tl.european(each, put), expected)
    assert tl.check(apart).ok
    apart.transitions[2] = torch.zeros(340, 320, dtype=torch.float64)
    assert "stage 2" in tl.check(apart).problems[0]


@pytest.mark.parametrize("asked_first", [True, False])
def test_the_gradient_in_a_matrix_is_whole(asked_first):
    lattice, steps = wide(graph=True)
    if asked_first:
        list(lattice.transitions)
    payoffs = put(lattice.nodes[3], 3)
    value = tl.european(lattice, put) + lattice.probabilities[3] @ payoffs
    matrices = [arcs.dense() for arcs in steps]
    expected = torch.autograd.grad(2 * by_hand(matrices, payoffs), [matrices[1], steps[1].chances, steps[2].chances])
    found = torch.autograd.grad(value, [lattice.transitions[1], steps[1].chances, steps[2].chances])
    torch.testing.assert_close(found, expected)


def test_a_matrix_can_be_made_a_leaf():
    lattice, _ = wide()
    with torch.inference_mode():
        lattice.transitions[2]
    lattice.transitions[2].requires_grad_()
    tl.european(lattice, put).backward()
    torch.testing.assert_close(lattice.transitions[2].grad, lattice.probabilities[2].outer(put(lattice.nodes[3], 3)))


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_every_kind_of_derivative_passes_through_the_arcs():
    lattice, steps = wide()

    def value(x, listed=True):
        tilted = [arcs.with_chances(arcs.chances * (x[0] * arcs.chances).exp()) for arcs in steps]
        tilted = [arcs.with_chances(arcs.chances / arcs.chances.sum(1, keepdim=True)) for arcs in tilted]
        payoffs = (x[1] * lattice.nodes[3][:, 0] / 100) ** 3
        if not listed:
            return 2 * by_hand([arcs.dense() for arcs in tilted], payoffs)
        made = replace(lattice, transitions=tilted)
        return tl.european(made, lambda values, t: payoffs) + made.probabilities[3] @ payoffs

    x = torch.tensor([0.5, 1.5], dtype=torch.float64)
    functional = torch.autograd.functional
    slope, curvature = (take(lambda x: value(x, False), x) for take in (functional.jacobian, functional.hessian))
    torch.testing.assert_close(functional.jacobian(value, x), slope)
    torch.testing.assert_close(functional.jacobian(value, x, vectorize=True), slope)
    torch.testing.assert_close(torch.func.grad(value)(x), slope)
    torch.testing.assert_close(functional.hessian(value, x), curvature)
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(value(forward_ad.make_dual(x, torch.ones_like(x)))).tangent
    torch.testing.assert_close(tangent, slope.sum())


def test_arcs_to_one_node_are_added():
    lattice, steps = wide()
    twice = [Arcs(arcs.chances.repeat(1, 2) / 2, arcs.targets.repeat(1, 2), arcs.count) for arcs in steps]
    merged = replace(lattice, transitions=twice)
    assert repr(merged) == repr(lattice)
    assert merged.transitions[1].equal(lattice.transitions[1])


def test_a_matrix_that_cannot_fit_is_refused():
    count = 40_000
    stay = Arcs(torch.ones(count, 1, dtype=torch.float64), torch.arange(count, dtype=torch.int32)[:, None], count)
    nodes = [[0.0], np.linspace(-1, 1, count), np.linspace(-1, 1, count)]
    lattice = tl.Lattice(nodes=nodes, transitions=[np.full((1, count), 1 / count), stay])
    assert tl.check(lattice).ok
    with pytest.raises(tl.InputError, match=r"40,000 by 40,000.*to_frames"):
        lattice.transitions[1]
    with pytest.raises(tl.InputError, match="optimize holds every transition matrix"):
        tl.optimize(lattice, lambda stage: None)
