import math

import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchlattice as tl
from tests.processes.histories import dated, reverting, stage_moments, tensor


def test_a_years_swing_contract_has_the_values_of_a_fine_grid():
    lattice = tl.build(tl.Schwartz(20.0, 0.7, 4.0, dt=1 / 365), 363, 30)
    terms = {"volume": (0, 6), "total": (1300, 1900), "stages": range(364)}
    values = [tl.swing(lattice, lambda x, t, k=strike: x[:, 0] - k, **terms).value.item() for strike in (5, 10, 15, 20)]
    assert values == pytest.approx([29390, 19894, 10707, 2683], rel=1e-3)


def test_a_call_and_its_derivatives_are_blacks():
    curve, volatility = tensor([31.0, 35.0, 28.0], requires_grad=True), tensor(0.6, requires_grad=True)
    process = tl.Schwartz(30.0, volatility, 3.0, dt=1 / 12, curve=curve)
    lattice = tl.build(process, 3, 40)
    np.testing.assert_allclose(stage_moments(lattice)[0], [31, 35, 28], rtol=1e-12)
    call = tl.european(lattice, lambda x, t: (x[:, 0] - 28).relu())
    delta, vega = torch.autograd.grad(call, [curve, volatility])
    root = math.sqrt(-math.expm1(-1.5) / 6)
    assert call.item() == pytest.approx(28 * (2 * norm.cdf(0.3 * root) - 1), rel=3e-3)
    assert delta.tolist() == pytest.approx([0, 0, norm.cdf(0.3 * root)], abs=0.02)
    assert vega.item() == pytest.approx(28 * norm.pdf(0.3 * root) * root, rel=0.05)
    assert tl.check(lattice, process).verdicts == ["arbitrage-free"]


def test_a_price_tends_to_its_level_in_logs():
    lattice = tl.build(tl.Schwartz(80.0, 0.5, 2.0, dt=0.5, level=20.0), 10, 20)
    kept = np.exp(-np.arange(1.0, 11))
    logs = np.log(80) * kept + (np.log(20) - 0.25 / 8) * (1 - kept)
    np.testing.assert_allclose(stage_moments(lattice)[0], np.exp(logs + 0.25 / 8 * (1 - kept**2)), rtol=1e-12)


def test_without_reversion_it_is_brownian():
    deviations = stage_moments(tl.build(tl.Schwartz(10.0, 0.3, 0.0, dt=0.25), 4, 30))[1]
    assert deviations[-1] == pytest.approx(10 * math.sqrt(math.expm1(0.09)), rel=0.01)


def test_the_fit_finds_the_parameters():
    memory = math.exp(-4 * 7 / 365.25)
    history = dated({"gas": 3 * np.exp(0.25 * reverting(8000, memory))}, "7D", "1860")
    process = tl.Schwartz.fit(history)
    assert [*process.reversion, *process.volatility] == pytest.approx([4, 0.25 * math.sqrt(8)], rel=0.1)
    assert process.level[0] == pytest.approx(history["gas"].mean(), rel=0.01)


def test_what_is_not_positive_is_refused():
    with pytest.raises(tl.InputError, match=r"takes logs.*model=energy"):
        tl.Schwartz.fit(dated({"power": reverting(300, 0.5)}))
    with pytest.raises(tl.InputError, match="use MeanReverting or Energy"):
        tl.Schwartz(10.0, 0.3, 1.0, dt=0.25, curve=[5.0, -1.0])
