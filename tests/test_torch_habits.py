"""What a PyTorch user expects: moving, copying, modes and transforms; and little work for the host."""

import copy
import pickle

import cvxpy as cp
import pytest
import torch
from torch.autograd import forward_ad

import torchlattice as tl
from experiments.helpers.launches import counted
from tests.quantization.kinds import clouds, tensor

PORTABLE = tl.AugmentedLagrangian(kernel="torch")
SAMPLES = tensor([clouds(3, 2, 4, seed=seed)["samples"] for seed in range(2)])


def shares(volatility, assets=1, **settings):
    process = tl.GeometricBrownian([100.0] * assets, volatility, rate=0.05, dt=0.25)
    return tl.build(process, 2, **{"nodes": 10 * assets, "samples": 128} | settings)


def put(values, t):
    return (100 - values.mean(1)).relu()


def bond_option(volatility):
    lattice = tl.build(tl.HullWhite({1: 0.02, 5: 0.03}, volatility / 20, 0.05, dt=1.0), 2, 10)
    return tl.european(lattice, lambda x, t: (lattice.bond_price(x, t, 2) - 0.93).relu(), discount=lattice.discount)


VALUES = {
    "european": lambda size: tl.european(shares(size, nodes=None, budget=20), put),
    "bermudan": lambda size: tl.bermudan(shares(size, 2), put).value,
    "bonds": bond_option,
    "quantize": lambda size: tl.quantize(size * SAMPLES[0], nodes=4).nodes.square().sum(),
    "layer": lambda size: tl.Quantizer(4, temperature=0.02)(size * SAMPLES).nodes.square().sum(),
}


@pytest.mark.parametrize("name", VALUES)
def test_reverse_transforms_give_the_backward_pass_and_the_others_are_refused(name):
    value, size = VALUES[name], tensor(0.2)
    leaf = size.clone().requires_grad_()
    (slope,) = torch.autograd.grad(value(leaf), leaf)
    assert slope > 0
    torch.testing.assert_close(torch.func.grad(value)(size), slope)
    torch.testing.assert_close(torch.func.jacrev(value)(size), slope)
    with pytest.raises(tl.LatticeError, match="reverse mode"), forward_ad.dual_level():
        value(forward_ad.make_dual(size, torch.ones_like(size)))
    with pytest.raises(tl.LatticeError, match="Use a loop"):
        torch.vmap(value)(size.expand(2))


def test_forward_mode_is_right_on_a_finished_lattice():
    lattice = shares(0.2)
    _, slope = torch.func.jvp(lambda k: tl.european(lattice, lambda x, t: k * x[:, 0]), (tensor(2.0),), (tensor(1.0),))
    assert slope.item() == pytest.approx((lattice.probabilities[2] @ lattice.nodes[2]).item())


def test_optimize_names_the_way_to_its_gradient():
    def value(volatility):
        return tl.optimize(shares(volatility), lambda s: cp.Problem(cp.Maximize(s.value("x0")))).value

    with pytest.raises(tl.LatticeError, match="backward"):
        torch.func.grad(value)(tensor(0.2))


@pytest.mark.parametrize("mode", [lambda: torch.autocast("cpu"), torch.no_grad, torch.inference_mode])
def test_a_mode_changes_no_number(mode):
    def results():
        lattice = shares(tensor(0.2).requires_grad_(), solver=PORTABLE)
        return lattice.nodes[2].detach(), tl.Quantizer(4, temperature=0.2, solver=PORTABLE)(SAMPLES).nodes

    with mode():
        within = results()
    assert all(map(torch.equal, within, results()))


def test_coarse_matrix_products_make_the_search_use_float64():
    exact = shares(0.2, solver=tl.AugmentedLagrangian(kernel="torch", dtype="float64"))
    torch.set_float32_matmul_precision("medium")
    try:
        coarse = shares(0.2, solver=PORTABLE)
    finally:
        torch.set_float32_matmul_precision("highest")
    assert torch.equal(coarse.nodes[2], exact.nodes[2])


def test_a_lattice_moves_copies_and_pickles():
    volatility = tensor(0.01).requires_grad_()
    lattice = tl.build(tl.HullWhite({1: 0.02, 5: 0.03}, volatility, 0.05, dt=1.0), 2, 6)

    def price(each):
        return each.probabilities[2] @ each.bond_price(each.nodes[2], 2, 3).square()

    (slope,) = torch.autograd.grad(price(lattice), volatility, retain_graph=True)
    for tracked in (lattice.to("cpu"), copy.copy(lattice), copy.deepcopy(lattice)):
        torch.testing.assert_close(torch.autograd.grad(price(tracked), volatility, retain_graph=True)[0], slope)
    for plain in (lattice.detach(), pickle.loads(pickle.dumps(lattice)), copy.deepcopy(lattice.detach())):
        assert not price(plain).requires_grad and price(plain) == price(lattice)
        assert (plain.names, plain.config, plain.seed) == (lattice.names, lattice.config, lattice.seed)
        assert tl.check(plain).ok
    for original in (lattice, lattice.detach()):
        assert copy.deepcopy(original).nodes[1].data_ptr() != original.nodes[1].data_ptr()


def test_forwards_that_nobody_gave_stay_untested():
    lattice = tl.Lattice(nodes=[[1.0], [0.5, 1.5]], transitions=[[[0.5, 0.5]]])
    for other in (lattice.detach(), lattice.to("cpu"), copy.deepcopy(lattice), pickle.loads(pickle.dumps(lattice))):
        assert tl.check(other).verdicts == ["untested"]


@pytest.mark.parametrize(("target", "words"), [(torch.float32, "float64"), ("cuda:99", "absent")])
def test_a_move_that_cannot_be_made_is_refused(target, words):
    with pytest.raises(tl.InputError, match=words):
        shares(0.2).to(target)


def test_a_small_build_takes_few_launches_and_waits():
    with counted() as counts:
        tl.build(tl.GeometricBrownian([100.0] * 3, 0.2, dt=0.25), 6, 16, samples=256, solver=PORTABLE)
    assert 1000 < counts["launches"] < 6 * 6000 and 10 < counts["waits"] < 6 * 80


def test_compiling_a_model_leaves_the_solver_alone():
    layer, graphs = tl.Quantizer(4, temperature=0.3), []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    def model(samples):
        return layer(2 * samples).objective.sum()

    assert torch.compile(model, backend=backend)(SAMPLES) == model(SAMPLES) and len(graphs) <= 2


def test_a_hessian_is_refused_and_a_vectorised_jacobian_is_right():
    with pytest.raises(tl.LatticeError, match="reverse mode"):
        torch.func.hessian(VALUES["european"])(tensor(0.2))

    def nodes(size):
        return tl.quantize(size * SAMPLES[0], nodes=4, temperature=0.3).nodes

    one, other = (torch.autograd.functional.jacobian(nodes, tensor(1.0), vectorize=way) for way in (False, True))
    torch.testing.assert_close(one, other)


def test_a_subclass_may_start_from_what_it_sets_after_the_model():
    class Later(tl.GeometricBrownian):
        def __init__(self):
            super().__init__([1.0], 0.2, dt=0.1)
            self.start = [2.0]

        def initial(self):
            return self.start, None

    assert tl.build(Later(), 1, 4).nodes[0].item() == 2
