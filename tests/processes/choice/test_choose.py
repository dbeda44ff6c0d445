import json
import warnings

import numpy as np
import pandas as pd
import pytest

import torchlattice as tl
from tests.processes.histories import MARKET, dated, market, normals, power, reverting, stage_moments


def walk(seed, rows=1300, frequency="7D", size=0.015):
    return dated({"x": np.exp(size * normals(rows, seed=seed).cumsum())}, frequency, "1995")


def gas(seed=0):
    logs = 0.4 * reverting(1300, 0.97, seed)
    logs[-10:] += 0.3 * (-1) ** np.arange(10)  # a wild spell at the end
    return dated({"gas": 3.5 * np.exp(logs)}, "7D", "2000")


def test_most_random_walks_stay_random_walks():
    chosen = [type(tl.choose_model(walk(seed))) for seed in range(20, 28)]
    assert chosen.count(tl.ArimaGarch) >= 6


@pytest.mark.parametrize("seed", range(3))
def test_a_reverting_price_stays_near_its_history_and_the_result_says_why(seed):
    history = gas(seed)
    process = tl.choose_model(history)
    assert isinstance(process, tl.MeanReverting | tl.Energy)
    table = pd.DataFrame(json.loads(json.dumps(process.summary["choice"]))).set_index("model")
    assert f"arima_garch by {table.loc['arima_garch', 'score_above_the_best']}" in process.notes[0]
    assert process.notes[0].startswith(f"Chose model={table['chosen'].idxmax()}:")
    lattice = tl.build(process, 12, 20)
    assert stage_moments(lattice)[1][-1] == pytest.approx(history["gas"].std(), rel=0.4) and not lattice.notes
    assert lattice.dates[0] == str(history.index[-1].date())


def test_hourly_prices_get_the_energy_model_even_when_too_few_for_a_backtest():
    assert "forecast the history best" in (process := tl.choose_model(power(days=60), step="hour", steps=48)).notes[0]
    assert isinstance(process, tl.Energy)
    assert "too short" in (process := tl.choose_model(power(days=20), step="day", steps=7)).notes[0]
    assert isinstance(process, tl.Energy)


@pytest.mark.parametrize(("frequency", "years", "step"), [("D", 20, "month"), ("7D", 20, "week"), ("D", 3, "month")])
def test_inflows_keep_their_seasons(frequency, years, step):
    days = pd.date_range(end="2019-12-31", periods=365 * years // (7 if frequency == "7D" else 1), freq=frequency)
    flow = pd.Series(np.exp(np.cos((days.dayofyear - 75) * np.pi / 182.6) + 0.3 * reverting(len(days), 0.8)), days)
    steps = 12 if step == "month" else 52
    means = stage_moments(tl.build(tl.choose_model(flow, step=step, steps=steps), steps, 5))[0]
    assert means.max() / means.min() == pytest.approx(np.exp(2), rel=0.35)
    assert means.argmax() / steps == pytest.approx(0.19, abs=0.07)


def test_two_years_of_days_are_tested_at_a_finer_step():
    process = tl.choose_model(walk(0, 520, "B"))
    assert "steps of 1D ahead" in process.notes[0] and process.summary["fit"]["step"] == "1M"


@pytest.mark.parametrize("seed", range(3))
def test_a_month_of_hourly_prices_is_its_average_whichever_model_wins(seed):
    hours = pd.date_range(end="2021-12-31 23:00", periods=8760 * 6, freq="h")
    level = 50 * np.exp(0.15 * normals(len(hours), seed=seed).cumsum() / np.sqrt(730))
    history = pd.DataFrame({"price": level * (1 - 0.6 * (hours.hour > 21) + 0.2 * reverting(len(hours), 0.5))}, hours)
    process = tl.choose_model(history, steps=3)
    assert process.initial()[0].item() == pytest.approx(history.loc["2021-12", "price"].mean())
    assert process.dates(1) == ["2021-12-31", "2022-01-31"]


def test_months_before_days_do_not_cost_a_river_its_seasons():
    days = pd.date_range("1990", "2019-12-31")
    flow = pd.Series(np.exp(np.cos((days.dayofyear - 75) * np.pi / 182.6) + 0.3 * reverting(len(days), 0.9)), days)
    mixed = pd.concat([flow[:"2016"].resample("MS").mean(), flow["2017":]])
    means = stage_moments(tl.build(tl.choose_model(mixed, step="week", steps=52), 52, 5))[0]
    assert means.max() / means.min() == pytest.approx(np.exp(2), rel=0.35)


def test_a_spike_on_the_last_day_is_not_taken_for_a_new_level():
    history = dated({"gas": 3 * np.exp(0.4 * reverting(4000, 0.997))})
    history.iloc[[700, 1900, 3100, -1]] *= 4
    with pytest.warns(UserWarning, match=r"ends in a spike.*model=energy"):
        tl.build(tl.Schwartz.fit(history, step="day"), 15, 8)
    lattice = tl.build(tl.choose_model(history, step="day", steps=15), 15, 8)
    assert stage_moments(lattice)[0][-1] < 1.3 * history["gas"].iloc[-2]


def test_a_forward_rule_selects_arima_garch():
    assert isinstance(tl.choose_model(market(), MARKET), tl.ArimaGarch)


def test_units_and_a_constant_column_do_not_sway_the_choice():
    history = gas()
    plain = tl.choose_model(history)
    assert tl.choose_model(1e6 * history).notes[0] == plain.notes[0]
    assert type(tl.choose_model(history.assign(fee=2.0))) is type(plain)


def test_a_history_too_short_for_any_model_is_refused():
    with pytest.raises(tl.InputError, match="the fit needs 30"):
        tl.choose_model(walk(0, 20))


def test_a_lattice_far_outside_its_history_is_warned_of_everywhere(tmp_path):
    process = tl.ArimaGarch.fit(gas(), order=(0, 1, 0))
    with pytest.warns(UserWarning, match=r"far outside its history.*model=schwartz") as caught:
        lattice = tl.build(process, 12, 20)
    lattice.save(tmp_path / "saved")
    assert str(caught[0].message) in tl.check(tl.load(tmp_path / "saved")).warnings


def test_a_lattice_far_narrower_than_its_history_is_warned_of():
    history = dated({"x": 50 + 20 * reverting(600, 0.5)}, "D")
    process = tl.MeanReverting.fit(history, step="day")
    process.volatility = process.volatility / 10
    with pytest.warns(UserWarning, match=r"usually moved by.*model=energy"):
        tl.build(process, 5, 10)


@pytest.mark.parametrize(
    "history",
    [
        walk(1, 260, "B", 0.006),
        walk(2, 780, "B", 0.006) - 1,
        walk(3, 400, "MS", 0.03).mul(np.exp(np.linspace(0, -4, 400)), axis=0),
        dated({"fee": np.full(100, 2.0)}, "MS"),
    ],
)
def test_an_ordinary_lattice_is_not_warned_of(history):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert tl.check(tl.build(tl.ArimaGarch.fit(history), 12, 10)).ok
