import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.signal import lfilter

import torchlattice as tl
from tests.processes.histories import MARKET, dated, garch, market, normals, one_step
from torchlattice.lattice.moments import moments
from torchlattice.processes.fresh import fresh_paths, paths_by_stage
from torchlattice.processes.noise import Noise

PLAIN = {"order": (0, 1, 0), "garch": (0, 0)}
LEVEL = {"x": {"kind": "level"}}


@pytest.fixture(scope="module")
def fitted():
    return tl.ArimaGarch.fit(market(), MARKET)


def test_the_criterion_finds_the_orders_and_the_parameters():
    changes = lfilter([1], [1, -0.5], garch(4000, 0.08, 0.88, 7))
    (found,) = tl.ArimaGarch.fit(dated({"x": changes.cumsum()}), LEVEL).summary["components"]
    assert (found["arima"], found["garch"], found["caps"]) == ([1, 1, 0], [1, 1], "none")
    assert [*found["ar"], found["alpha"], found["beta"]] == pytest.approx([0.5, 0.08, 0.88], abs=0.035)
    assert 5 < found["degrees_of_freedom"] < 10


def test_a_random_walk_gets_no_terms(fitted):
    assert {(*part["arima"], *part["garch"]) for part in fitted.summary["components"]} == {(0, 1, 0, 0, 0)}
    assert json.loads(json.dumps(fitted.summary, allow_nan=False)) == fitted.summary


@pytest.mark.parametrize("order", [(2, 0, 1), (1, 1, 2), (0, 1, 1), (3, 1, 0), (1, 2, 1)])
def test_two_steps_ahead_agree_with_statsmodels_forecast(order):
    from statsmodels.tsa.arima.model import ARIMA

    levels = lfilter([1, 0.3], [1, -1.1, 0.15], normals(1200))
    levels -= levels.mean()
    for _ in range(order[1]):
        levels = (levels - levels.mean()).cumsum()
    process = tl.ArimaGarch.fit(dated({"x": levels}, "D"), LEVEL, step="5D", order=order, garch=(0, 0))
    (found,) = process.summary["components"]
    model = ARIMA(levels, order=order, trend="n", concentrate_scale=True)
    forecast = model.filter([*found["ar"], *found["ma"]]).get_forecast(10)
    last = fresh_paths(process, 2, 20_000, 0)[:, -1, 0].numpy()
    assert last.mean() == pytest.approx(forecast.predicted_mean[-1], abs=0.04 * last.std())
    assert last.std() == pytest.approx(forecast.se_mean[-1], rel=0.03)


def test_a_stationary_series_reverts_from_the_nodes_own_value():
    levels = 50 + lfilter([1], [1, -0.9], normals(2000))
    process = tl.ArimaGarch.fit(dated({"x": levels}, "D"), LEVEL, step="week")
    assert process.summary["components"][0]["arima"] == [1, 0, 0]
    assert one_step(process, [60.0]).mean() == pytest.approx(50 + 10 * 0.9**7, abs=0.7)


@pytest.mark.parametrize(("frequency", "rows"), [("B", 21.75), ("W", 4.35), ("ME", 1), ("h", 730.5)])
def test_a_month_has_the_covariance_and_the_drift_of_its_rows(frequency, rows):
    first, second = normals(3000, 2)
    history = dated({"x": (first + 0.5).cumsum(), "y": (0.6 * first + 0.8 * second).cumsum()}, frequency, "1950")
    cloud = one_step(tl.ArimaGarch.fit(history, LEVEL | {"y": {"kind": "level"}}, **PLAIN), count=2048)
    np.testing.assert_allclose(np.cov(cloud.T) / rows, history.diff().cov(), atol=0.12)
    assert (cloud[:, 0].mean() - history["x"].iloc[-1]) / rows == pytest.approx(0.5, abs=0.05)


def test_a_coarse_lattice_keeps_the_variance_of_spikes_that_revert():
    levels = lfilter([1, -0.85], [1, -1], normals(500, 3))
    history = dated(dict(zip("xyz", levels, strict=True)), "D")
    process = tl.ArimaGarch.fit(history, step="day", order=(0, 1, 1), garch=(0, 0))
    variances = moments(tl.build(process, 6, 10, samples=256))[1][-1].diagonal().numpy()
    np.testing.assert_allclose(variances, fresh_paths(process, 6, 20_000, 0)[:, -1].var(0).numpy(), rtol=0.1)


def test_steps_have_the_market_forward_as_their_mean(fitted):
    node = fitted.initial()[0].new_tensor([[80.0, 9.0, 7.0, -0.7]])
    cloud = one_step(fitted, node[0].tolist())
    assert (np.abs(cloud.mean(0) - fitted.forwards(node, 0)[0].numpy()) < 0.01 * cloud.std(0)).all()
    assert fitted.rules == ["parity", "curve", "curve", "curve"]
    assert fitted.lower == [0, -np.inf, -np.inf, -np.inf]
    assert cloud[:, 3].max() < 0


def test_a_step_is_differentiable_in_the_values(fitted):
    start, hidden = fitted.initial()

    def step(values):
        return fitted.step(values, hidden[None], 0, Noise(1, np.random.default_rng(0), start.device))[0]

    assert torch.autograd.gradcheck(step, (start[None] - 0.1).requires_grad_(), fast_mode=True)


def test_units_change_nothing_but_units(fitted):
    factors = [1e6, 0.01, 100, 1]
    units = {"home_1m": "fraction", "home_6m": "basis_points"}
    columns = MARKET | {name: MARKET[name] | {"unit": unit} for name, unit in units.items()}
    scaled = paths_by_stage(tl.ArimaGarch.fit(market() * factors, columns), 3, 20, 0, None).numpy()
    np.testing.assert_allclose(scaled / factors, paths_by_stage(fitted, 3, 20, 0, None).numpy(), rtol=1e-5)


def test_an_explosive_fit_is_capped_and_says_so():
    changes = garch(2500, 0, 0, 3) * np.exp(1.5 * np.sin(np.arange(2500) / 100))
    changes = changes / changes.std()
    rate = 0.15 * changes.cumsum()
    history = dated({"spot": 64 * np.exp(0.01 * (changes[::-1].cumsum() - changes.sum())), "rate": rate - rate.min()})
    process = tl.ArimaGarch.fit(history, {"rate": {"kind": "rate"}}, order=(0, 1, 0))
    assert any("capped" in note and "persistence" in note and "degrees of freedom" in note for note in process.notes)
    last = fresh_paths(process, 12, 10_000, 0)[:, -1].numpy()
    assert 64 / 4 < last[:, 0].min() < last[:, 0].max() < 64 * 4
    assert -1.5 < last[:, 1].min() < last[:, 1].max() < history["rate"].iloc[-1] + 25


def test_one_large_shock_does_not_take_a_rate_through_its_floor():
    history = dated({"rate": [1.0, 9.0, 2.0, 12.0] * 10 + [3.0]}, "ME")
    cloud = one_step(tl.ArimaGarch.fit(history, {"rate": {"kind": "rate", "forward": "curve"}}, **PLAIN))
    assert cloud.min() == pytest.approx(-1) and cloud.mean() == pytest.approx(3, abs=0.01)


def test_constant_identical_and_trending_columns_stay_so():
    price = 100 * np.exp(0.01 * normals(200).cumsum())
    history = dated({"a": price, "b": price, "peg": 3.75, "zero": 0.0, "clock": np.arange(200) - 50.0}, "D")
    process = tl.ArimaGarch.fit(history, step="week")
    cloud = one_step(process, count=64)
    assert len(process.summary["components"]) == 1
    np.testing.assert_allclose(cloud[:, 0], cloud[:, 1], rtol=1e-14)
    assert (cloud[:, 2] == 3.75).all() and (cloud[:, 3] == 0).all()
    np.testing.assert_allclose(cloud[:, 4], 149 + 7, atol=0.01)
    assert (one_step(tl.ArimaGarch.fit(history[["peg"]]), count=4) == 3.75).all()


def test_fewer_components_lower_the_rank():
    process = tl.ArimaGarch.fit(market(), dict.fromkeys(market(), LEVEL["x"]), components=2, **PLAIN)
    cloud = one_step(process, count=256)
    assert np.linalg.matrix_rank(cloud - cloud.mean(0), tol=1e-8) == 2
    assert any("2 of 4 components" in note for note in process.notes)


def test_given_bounds_hold():
    history = dated({"x": normals(300).cumsum()})
    today = history["x"].iloc[-1]
    cloud = one_step(tl.ArimaGarch.fit(history, {"x": {"lower": today, "upper": today + 1}}, **PLAIN))
    assert (cloud.min(), cloud.max()) == (today, today + 1)


def test_a_split_and_a_wrong_unit_are_noted():
    history = market(200)
    history.iloc[100:, 0] /= 10
    history["abroad"] /= 100
    notes = " ".join(tl.ArimaGarch.fit(history, MARKET, **PLAIN).notes)
    assert "One change, on 2010-05-24" in notes and "'abroad' is declared in percent" in notes


def test_gaps_and_order_are_handled_without_touching_the_history_or_the_global_state():
    history = market(100)[::-1].copy()
    history.iloc[5, 1] = np.nan
    before, states = history.copy(), (np.random.get_state()[1].copy(), torch.get_rng_state())
    process = tl.ArimaGarch.fit(history)
    assert process.initial()[0].tolist() == history.iloc[0].tolist()
    assert "Dropped 1 date" in process.notes[0]
    assert history.equals(before) and not history.attrs
    assert (np.random.get_state()[1] == states[0]).all() and torch.equal(torch.get_rng_state(), states[1])


@pytest.mark.parametrize(
    ("frequency", "end", "step", "dates"),
    [
        ("D", "2024-01-31", "month", ["2024-02-29", "2024-03-31"]),
        ("D", "2024-01-30", "month", ["2024-02-29", "2024-03-30"]),
        ("B", "2024-01-05", "day", ["2024-01-08", "2024-01-09"]),
        ("D", "2024-01-05", "day", ["2024-01-06", "2024-01-07"]),
        ("B", "2024-01-05", "2W", ["2024-01-19", "2024-02-02"]),
    ],
)
def test_stage_dates(frequency, end, step, dates):
    history = pd.Series(normals(40), pd.date_range(end=end, periods=40, freq=frequency))
    assert tl.ArimaGarch.fit(history, step=step, **PLAIN).dates(2) == [end, *dates]


@pytest.mark.parametrize(
    ("history", "options", "message"),
    [
        (market(20), {}, "too short: it has 20 complete rows"),
        (market(40), {"order": (5, 1, 5)}, "needs 80"),
        (market().to_numpy(), {}, "must be a DataFrame"),
        (market().assign(spot=np.inf), {}, "'spot' is infinite on 2010-01-04"),
        (market().assign(spot="1"), {}, "not numbers"),
        (pd.concat([market(), market()]), {}, "repeated date"),
        (market().resample("W").last(), {"step": "day"}, "shorter than the history's"),
        (market(), {"step": "fortnight"}, "step must be"),
        (market(), {"components": 5}, "at most 4"),
        (market(), {"order": (1, 1)}, r"\[p, d, q\]"),
        (market(), {"garch": (2, 2)}, "garch must be"),
        (market(), {"criterion": "hqic"}, "bic or aic"),
        (market(), {"columns": ["spot"]}, "columns must map"),
        (market(), {"columns": {"Spot": {}}}, "'Spot' is described"),
        (market(), {"columns": {"abroad": {"kind": "price"}}}, "must be positive"),
        (market(), {"columns": {"spot": {"foward": "carry"}}}, "unknown key 'foward'"),
        (market(), {"columns": {"spot": {"forward": "carry", "rate": 4}}}, "0.03 for 3%"),
        (market(), {"columns": {"spot": {"forward": "carry", "rate": "libor"}}}, "neither a curve"),
        (market(), {"columns": {"spot": {"forward": "parity", "domestic": 0.1}}}, "needs 'foreign'"),
        (market(), {"columns": {"home_1m": {"curve": "c"}, "home_6m": {"curve": "c"}}}, "maturity of its own"),
    ],
)
def test_bad_input_is_explained(history, options, message):
    with pytest.raises(tl.InputError, match=message):
        tl.ArimaGarch.fit(history, **(PLAIN | options))
