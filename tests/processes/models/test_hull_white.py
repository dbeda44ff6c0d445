import math

import pytest
import torch
from scipy.stats import norm

import torchlattice as tl
from tests.processes.histories import tensor

CURVE = {"10Y": 0.03, "6M": -0.004, 2: 0.01}


def bond_call(lattice, strike):
    """On a bond that has five years to run, at the last stage."""
    return tl.european(lattice, lambda x, t: (lattice.bond_price(x, t, 5) - strike).relu(), discount=lattice.discount)


def exact_bond_call(long_rate, volatility, reversion, strike):
    near, far = math.exp(-0.02), math.exp(-0.02 - (10 * long_rate - 0.02) * 5 / 8)
    faded = [-math.expm1(-reversion * years) / reversion if reversion else years for years in (5, 4)]
    deviation = volatility * faded[0] * math.sqrt(faded[1] / 2)
    score = math.log(far / near / strike) / deviation + deviation / 2
    return far * norm.cdf(score) - strike * near * norm.cdf(score - deviation)


@pytest.mark.parametrize("dt", [1 / 12, 1.0])
def test_discounting_along_the_lattice_gives_back_todays_curve(dt):
    process = tl.HullWhite(CURVE, 0.015, 0.05, dt=dt)
    lattice = tl.build(process, round(2 / dt), 20)
    for years, rate in ((0, 0.01), (8, 0.03)):
        price = tl.european(lattice, lambda x, t, left=years: lattice.bond_price(x, t, left), discount=lattice.discount)
        assert -price.log().item() / (2 + years) == pytest.approx(rate, abs=1e-6)
    assert tl.check(lattice, process).verdicts == ["arbitrage-free"]


@pytest.mark.parametrize("reversion", [0.0, 0.1])
def test_a_bond_option_and_its_derivatives_have_their_closed_form(reversion):
    rate, volatility = tensor(0.03, requires_grad=True), tensor(0.01, requires_grad=True)
    price = bond_call(tl.build(tl.HullWhite(CURVE | {"10Y": rate}, volatility, reversion, dt=0.25), 8, 50), 0.84)
    assert price.item() == pytest.approx(exact_bond_call(0.03, 0.01, reversion, 0.84), rel=2e-3)
    slopes = [
        (exact_bond_call(0.03 + up, 0.01 + wider, reversion, 0.84) - exact_bond_call(0.03, 0.01, reversion, 0.84))
        / 1e-7
        for up, wider in ((1e-7, 0), (0, 1e-7))
    ]
    assert [each.item() for each in torch.autograd.grad(price, [rate, volatility])] == pytest.approx(slopes, rel=0.04)


def test_a_saved_lattice_prices_as_it_did(tmp_path):
    lattice = tl.build(tl.HullWhite(CURVE, 0.01, 0.1, dt=0.5), 4, 10)
    lattice.save(tmp_path / "file")
    assert bond_call(tl.load(tmp_path / "file"), 0.84) == bond_call(lattice, 0.84)


def test_no_volatility_leaves_the_forward_rates():
    lattice = tl.build(tl.HullWhite(CURVE, 0.0, 0.1, dt=0.5), 2, 10)
    assert torch.cat(lattice.nodes)[:, 0].tolist() == pytest.approx([-0.004, 0.022 / 1.5, 0.022 / 1.5])


@pytest.mark.parametrize(
    ("curve", "volatility", "words"),
    [
        ({1: 3.1}, 0.01, "Divide them by 100"),
        ({1: 0.03}, 0.2, "Black"),
        ({1: 0.03, "12M": 0.04}, 0.01, "one rate for each maturity"),
        ({365: 0.03}, 0.01, "years from 0 to 100"),
        ([0.03], 0.01, "must map maturities"),
    ],
)
def test_mistakes_are_refused(curve, volatility, words):
    with pytest.raises(tl.InputError, match=words):
        tl.HullWhite(curve, volatility, 0.1, dt=0.25)
