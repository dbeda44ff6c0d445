import math

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchlattice as tl
from tests.processes.histories import dated, normals, one_step, tensor
from torchlattice.lattice.moments import moments


def power(rows=3000):
    first, second = normals(rows, 2)
    gaps = lfilter([1], [1, -0.8], [first, 0.6 * first + 0.8 * second])
    return dated({"power": 20 + 8 * gaps[0], "gas": 30 * np.exp(0.05 * gaps[1]), "fee": 0.1}, "D")


@pytest.mark.parametrize(("reversion", "variance"), [(3.0, 100 * (1 - math.exp(-1.5)) / 6), (0.0, 25.0)])
def test_a_step_is_the_exact_ornstein_uhlenbeck_transition(reversion, variance):
    cloud = one_step(tl.MeanReverting(-5.0, 10.0, reversion, dt=0.25, level=20.0))
    assert cloud.mean() == pytest.approx(20 - 25 * math.exp(-reversion / 4), abs=0.01)
    assert cloud.var() == pytest.approx(variance, rel=0.005)


@pytest.mark.parametrize(("positive", "volatility", "curve"), [(False, 60, [10, -4, 35]), (True, 1.5, [10, 4, 35])])
def test_a_lattices_stage_means_are_the_curve(positive, volatility, curve):
    process = tl.MeanReverting(20.0, volatility, 6.0, dt=1 / 12, curve=curve, positive=positive)
    lattice = tl.build(process, 3, 6, samples=100)
    np.testing.assert_allclose(moments(lattice)[0][:, 0].numpy(), [20, *curve], rtol=1e-9)
    assert all(nodes.min() > 0 for nodes in lattice.nodes) == positive
    with pytest.raises(tl.InputError, match="ends at stage 3"):
        tl.build(process, 4, 6, samples=100)


@pytest.mark.parametrize("step", ["day", "3D"])
def test_the_fit_recovers_speed_volatility_and_correlation(step):
    process = tl.MeanReverting.fit(power(), step=step)
    speed = -365 * math.log(0.8)
    assert process.reversion[:2] == pytest.approx([speed, speed], rel=0.15)
    assert process.volatility == pytest.approx(np.array([8, 0.05, 0]) * math.sqrt(2 * speed / 0.36), rel=0.07)
    assert process.correlation[0, 1] == pytest.approx(0.6, abs=0.05)
    assert process.lower == [-math.inf, 0, 0]
    cloud = one_step(process, [0.0, 30.0, 0.1])
    assert cloud[:, 0].min() < 0 and (cloud[:, 2] == 0.1).all()


def test_a_curve_by_name_gives_that_variable_a_market_rule():
    process = tl.MeanReverting.fit(power(400), curve={"gas": [33, 36]})
    assert process.rules == ["mean", "futures", "mean"]
    assert one_step(process)[:, 1].mean() == pytest.approx(33, rel=1e-4)
    assert process.dates(1) == ["2011-02-07", "2011-03-07"]


def test_gradients_reach_the_parameters():
    def forward(reversion, curve):
        return tl.MeanReverting(20.0, 1.0, reversion, dt=0.5, curve=curve, positive=True).forwards(tensor([[9.0]]), 1)

    assert torch.autograd.gradcheck(forward, (tensor(2.0, requires_grad=True), tensor([10, 12], requires_grad=True)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"reversion": -1}, "at least 0"),
        ({"spot": -1, "positive": True}, "positive spot"),
        ({"curve": [1, -1], "positive": True}, "must be positive"),
        ({"curve": [[1, 2]]}, "a column for each"),
        ({"curve": {"oil": [1]}}, "names 'oil'"),
        ({"curve": [1, float("nan")]}, "finite"),
    ],
)
def test_bad_parameters_are_explained(change, message):
    with pytest.raises(tl.InputError, match=message):
        tl.MeanReverting(**{"spot": 1, "volatility": 1, "reversion": 1, "dt": 1} | change)


def test_the_fit_refuses_a_short_history_and_other_rules():
    with pytest.raises(tl.InputError, match="need 120"):
        tl.MeanReverting.fit(power(100))
    with pytest.raises(tl.InputError, match="sets its own means"):
        tl.MeanReverting.fit(power(), {"gas": {"forward": "carry", "rate": 0.01}})


def test_each_build_reads_the_parameters_anew_and_leaves_the_process_as_it_was():
    volatility = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    process = tl.MeanReverting(10.0, volatility, 1.0, dt=0.1)
    before, widths = set(vars(process)), []
    for _ in range(2):
        lattice = tl.build(process, 3, 10)
        variance = lattice.probabilities[-1] @ (lattice.nodes[-1][:, 0] - 10) ** 2
        assert torch.autograd.grad(variance, volatility)[0].item() == pytest.approx(
            2 * variance.item() / volatility.item(), rel=0.01
        )
        widths.append(variance.item() ** 0.5)
        volatility.data *= 2
    assert widths[1] == pytest.approx(2 * widths[0]) and set(vars(process)) == before
    process.reversion = -1.0
    with pytest.raises(tl.InputError, match="reversion"):
        tl.build(process, 3, 10)


def quotes(start, frequency, count=300):
    return pd.Series(25.0, pd.date_range(start, periods=count, freq=frequency))


@pytest.mark.parametrize("model", [tl.MeanReverting, tl.Schwartz])
@pytest.mark.parametrize(
    "curve",
    [
        quotes("2025-01-01", "MS"),
        quotes("2025-01-01", "D"),
        quotes("2025-01-01", "MS").to_period("M"),
        quotes("2025-01-01", "MS").to_frame("x0"),
        {"x0": pd.Series([25.0, 26.0], ["2025-01", "2025-02"])},
    ],
)
def test_a_curve_whose_dates_are_not_a_step_apart_is_warned_of(model, curve):
    with pytest.warns(UserWarning, match="not a step of 7.02 days apart"):
        model(25.0, 0.5, 2.0, dt=1 / 52, curve=curve)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("frequency", "dt"), [("h", 1 / 8760), ("D", 1 / 365), ("B", 1 / 252), ("W", 1 / 52), ("MS", 1 / 12), ("QE", 1 / 4)]
)
def test_a_curve_with_a_date_for_each_stage_is_taken_in_order(frequency, dt):
    curve = quotes(pd.Timestamp("2025-01-03", tz="Europe/Berlin"), frequency) + np.arange(300)
    lattice = tl.build(tl.MeanReverting(25.0, 0.5, 2.0, dt=dt, curve=curve), 2, 5)
    assert (lattice.probabilities[2] @ lattice.nodes[2]).item() == pytest.approx(26)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("model", [tl.MeanReverting, tl.Schwartz])
def test_a_fit_warns_of_a_curve_that_does_not_begin_at_stage_one(model):
    history = power()["gas"].set_axis(pd.date_range(end="2025-01-15", periods=3000))
    model.fit(history, step="month", curve=quotes("2025-02-01", "MS"))
    for start in ("2025-01-01", "2025-04-01"):
        with pytest.warns(UserWarning, match=f"which is 2025-02-15, but that price is dated {start}"):
            model.fit(history, step="month", curve=quotes(start, "MS"))


@pytest.mark.filterwarnings("error")
def test_a_step_length_that_requires_a_gradient_gives_no_warning():
    torch.set_warn_always(True)  # torch would otherwise give its own warning only once in a process
    try:
        model = tl.MeanReverting(25.0, 0.5, 2.0, dt=tensor(0.1, requires_grad=True))
    finally:
        torch.set_warn_always(False)
    assert model.dt.requires_grad
