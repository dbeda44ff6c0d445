import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchlattice as tl
from tests.quantization.kinds import KINDS, clouds, kind, tensor


def leaves(case):
    weights = case.get("weights", np.linspace(1, 2, len(case["samples"])))
    return [tensor(values).requires_grad_() for values in (case["samples"], case["forwards"], weights)]


@pytest.mark.parametrize(
    ("parents", "dim", "nodes", "bounded"),
    [(2, 2, 4, False), (5, 1, 3, False), (6, 2, 4, False), (3, 2, 4, True), (2, 3, 3, False)],
)
def test_gradcheck_at_a_temperature(parents, dim, nodes, bounded):
    case = clouds(parents, dim, nodes, count=8)
    lower = case["forwards"].min(0) - 0.3 if bounded else None
    scale = 0.8 * np.eye(dim) + 0.2
    given = leaves(case)
    # A few directions through all the data: each entry alone would take hundreds of solves.
    directions = [tensor(np.random.default_rng(1).normal(size=(*leaf.shape, 2))) for leaf in given]

    def solve(step):
        samples, forwards, weights = (
            leaf + direction @ step for leaf, direction in zip(given, directions, strict=True)
        )
        solution = tl.quantize(samples, forwards, nodes, weights=weights, scale=scale, lower=lower, temperature=0.4)
        assert not bounded or (solution.nodes.detach().numpy() - lower).min() < 1e-12
        return solution.nodes, solution.transitions, solution.objective, solution.assignments[0, 0]

    assert torch.autograd.gradcheck(solve, tensor([0.0, 0.0]).requires_grad_())


def cold_case():
    shocks = tensor(norm.ppf((np.arange(2048) + 0.5) / 2048))[:, None]
    return tensor([[-1.0], [0.2], [1.0]]), shocks


def test_a_cold_gradient_counts_the_cell_boundaries_movement():
    forwards, shocks = cold_case()

    def solve(step, **settings):
        moved = forwards + step * tensor([[1.0], [0.0], [0.0]])
        solution = tl.quantize(moved[:, None] + shocks, moved, 5, **settings)
        return torch.cat([solution.nodes[:, 0], solution.transitions[0], solution.objective[None]])

    slopes = torch.autograd.functional.jacobian(solve, tensor(0.0))
    differences = (solve(0.02, temperature=0.02) - solve(-0.02, temperature=0.02)) / 0.04
    assert differences[5:10].abs().max() > 0.05  # frozen assignments would make all of these zero
    torch.testing.assert_close(slopes[:5], differences[:5], rtol=0.05, atol=0.03)
    torch.testing.assert_close(slopes[5:], differences[5:], rtol=0.1, atol=0.01)


def test_cold_derivatives_keep_the_symmetries_and_the_constraints():
    case = clouds(4, 2, 8, 100)
    samples, forwards, _ = leaves(case)
    size, shift = tensor(1.0).requires_grad_(), tensor(0.0).requires_grad_()
    solution = tl.quantize(size * samples + shift, size * forwards + shift, 8)

    def slopes(value, *inputs):
        return torch.autograd.grad(value, inputs, retain_graph=True)

    assert slopes(solution.nodes[3, 1], size, shift) == pytest.approx([solution.nodes[3, 1].item(), 1.0])
    assert slopes(solution.objective, size)[0] == pytest.approx(2 * solution.objective.item(), rel=0.01)
    (of_mean,) = slopes((solution.transitions @ solution.nodes)[2, 0], forwards)
    assert of_mean.flatten().tolist() == pytest.approx([0, 0, 0, 0, 1, 0, 0, 0], abs=1e-3)


@pytest.mark.parametrize("name", KINDS)
def test_degenerate_problems_have_finite_gradients(name):
    case = kind(name)
    given = dict(zip(("samples", "forwards", "weights"), leaves(case), strict=True))
    solution = tl.quantize(**case | given, start=case["forwards"][:1])
    (solution.nodes.sum() + solution.transitions.square().sum() + solution.objective).backward()
    assert all(leaf.grad.isfinite().all() for leaf in given.values())


def test_nothing_is_tracked_unasked():
    solution = tl.quantize(**kind("one node"))
    assert not solution.nodes.requires_grad and solution._flows is None


def test_the_layer_solves_a_batch_and_pads_it():
    smooth = tensor(clouds(2, 1, 4)["samples"])
    samples = torch.stack([smooth, (smooth > 10).double()]).requires_grad_()
    result = tl.Quantizer(4)(samples)
    torch.testing.assert_close(result.nodes[0], tl.quantize(smooth, nodes=4).nodes)
    torch.testing.assert_close(result.transitions @ result.nodes, samples.mean(2))
    assert result.transitions[1, :, 2:].eq(0).all()
    result.objective.sum().backward()
    assert samples.grad[0].abs().sum() > 0
    with pytest.raises(tl.InputError, match="a row for each of 2 problems"):
        tl.Quantizer(4)(samples, torch.ones(3, 2, 1))
    with pytest.raises(tl.InfeasibleError, match="Problem 1 of the batch"):
        tl.Quantizer(4, lower=5)(samples)
