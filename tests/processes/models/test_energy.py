import json
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.processes.histories import dated, normals, one_step, power, power_shape, reverting, stage_moments
from torchlattice.processes.fresh import fresh_paths


def paths_of(process, steps, count=4000):
    return fresh_paths(process, steps, count, 0).numpy()[:, 1:]


@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_the_daily_and_weekly_shape_follow_the_local_clock(zone):
    process = tl.Energy.fit(power("2023-10-25 23:00", days=280, zone=zone), step="hour")
    paths = paths_of(process, 168)[:, 24:, 0]
    times = pd.to_datetime([date[:19] for date in process.dates(168)[25:]])
    assert np.abs(paths.mean(0) - power_shape(times)).max() < 4
    assert paths.std(0).mean() == pytest.approx(12, rel=0.08)


def test_a_river_keeps_its_seasons_and_a_stage_is_the_months_average():
    days = pd.date_range("1990-01-01", "2019-12-31")
    logs = np.cos((days.dayofyear - 75) * np.pi / 182.6) + 0.5 * reverting(len(days), 0.9)
    flow = pd.Series(200 * np.exp(logs), days)
    months = flow.resample("MS").mean()
    lattice = tl.build(tl.Energy.fit(flow), 12, 15)
    means, deviations = stage_moments(lattice)
    assert lattice.nodes[0].item() == pytest.approx(months.iloc[-1]) and lattice.dates[1] == "2020-01-31"
    np.testing.assert_allclose(means[2:], months.groupby(months.index.month).mean()[2:], rtol=0.13)
    assert np.mean(deviations / months.groupby(months.index.month).std()) == pytest.approx(1, abs=0.12)


def test_random_walks_are_seldom_given_a_shape():
    fits = [tl.Energy.fit(dated({"x": 100 + normals(1500, seed=seed).cumsum()}, "D"), step="day") for seed in range(12)]
    shapes = pd.DataFrame([fit.summary["variables"][0] for fit in fits])
    assert shapes["yearly_shape"].median() < 0.3 and shapes["weekly_shape"].median() == 0  # a year's move is 19


def test_the_factors_give_the_risk_of_each_horizon():
    history = dated({"x": 3 * reverting(20_000, 0.5) + 5 * reverting(20_000, 0.99, seed=1)}, "D", "1960")
    leads = np.array([1, 5, 30, 120])
    # The exact forecast, given the last 400 rows of a Gaussian series with this covariance.
    lags = np.abs(np.subtract.outer(*2 * [np.r_[-399:1, leads]]))
    covariance = 9 * 0.5**lags + 25 * 0.99**lags
    slopes = np.linalg.solve(covariance[:400, :400], covariance[:400, 400:])
    deviations = np.sqrt((covariance[400:, 400:] - covariance[400:, :400] @ slopes).diagonal())
    paths = paths_of(tl.Energy.fit(history, step="day"), 120)[:, leads - 1, 0]
    np.testing.assert_allclose(paths.std(0), deviations, rtol=0.1)
    np.testing.assert_allclose(paths.mean(0), history["x"].to_numpy()[-400:] @ slopes, atol=1.0)


def spiky(days=200):
    history = power(days=days)
    evenings = np.flatnonzero(history.index.hour == 18)
    history.iloc[evenings[5::10]] += 1500
    return history


def test_spikes_keep_their_mean_and_their_hour_and_leave_the_everyday_risk_alone():
    process = tl.Energy.fit(spiky(), step="hour")
    paths = paths_of(process, 48, 20_000)[:, 24:, 0]
    assert paths.mean() - paths_of(tl.Energy.fit(power(days=200), step="hour"), 48)[:, 24:].mean() == pytest.approx(
        1500 / 240, rel=0.25
    )
    assert (paths[:, 18] > 500).mean() == pytest.approx(0.07, abs=0.02) and (paths[:, 4] > 500).mean() < 0.01
    assert np.subtract(*np.quantile(paths[:, 4], [0.84, 0.16])) / 2 == pytest.approx(12, rel=0.15)


def test_a_lattice_falls_back_from_a_spike_and_keeps_the_models_means():
    process = tl.Energy.fit(spiky().iloc[:-8], step="hour")
    lattice = tl.build(process, 8, 15)
    assert lattice.nodes[3].max() > 1000 and lattice.forwards[3][-1] < 300
    np.testing.assert_allclose(stage_moments(lattice)[0], paths_of(process, 8, 100_000).mean(0)[:, 0], rtol=0.04)
    assert tl.check(lattice, process).ok


def test_a_history_that_ends_in_a_spike_starts_there_and_returns():
    history = power()
    history.iloc[-1] = 15_000
    process = tl.Energy.fit(history, step="hour")
    assert process.initial()[0].item() == 15_000 and np.median(one_step(process)) < 120


def test_prices_are_negative_only_if_the_history_or_the_user_says_so():
    low = power() - 25
    assert paths_of(tl.Energy.fit(low, step="hour"), 24).min() < -20
    assert paths_of(tl.Energy.fit(low.clip(lower=0), step="hour"), 24).min() == 0
    assert paths_of(tl.Energy.fit(low.clip(lower=0), {"price": {"kind": "level"}}, step="hour"), 24).min() < 0


def test_holidays_are_sundays():
    history = power("2023-12-20", days=500, frequency="D")

    def dip(**options):
        means = paths_of(tl.Energy.fit(history, step="day", **options), 13).mean(0)[:, 0]
        return means[12] - means[5]  # Tuesday 2 January, against Boxing Day

    assert abs(dip()) < 2 and abs(dip(country="US")) < 2 and dip(country="de") == pytest.approx(15, abs=3)
    with pytest.raises(tl.InputError, match="ISO code"):
        tl.Energy.fit(history, step="day", country="Atlantis")


def test_neighbours_move_and_spike_together():
    history = spiky().assign(
        twin=lambda table: table["price"] + 4 * reverting(4800, 0.8, 1), far=power(days=200, seed=2)
    )
    paths = paths_of(tl.Energy.fit(history, step="hour"), 19)
    correlations = np.corrcoef(np.argsort(paths[:, 10], 0).argsort(0).T)
    assert correlations[0, 1] > 0.9 and abs(correlations[0, 2]) < 0.1
    assert np.abs(paths[:, 18, 0] - paths[:, 18, 1]).max() < 300 < paths[:, 18, 0].max()


@settings(max_examples=15)
@given(
    st.sampled_from([("h", "hour"), ("h", "4h"), ("15min", "day"), ("B", "day"), ("D", "week"), ("MS", "month")]),
    st.sampled_from(["level", "positive", "zeros", "constant", "steps"]),
    st.sampled_from([1e-6, 1.0, 1e9]),
    st.integers(0, 50),
)
def test_any_history_with_gaps_gives_a_sound_lattice_in_any_unit(grid, kind, unit, seed):
    moves = reverting(700, 0.9, seed)
    series = {"level": moves, "positive": np.exp(2 * moves), "zeros": moves.clip(min=0), "steps": moves.round()}
    history = dated({"x": series.get(kind, np.full(700, 3.3))}, grid[0], "1960")
    history = history.drop(history.index[100:130]).sample(frac=0.97, random_state=seed)
    process = tl.Energy.fit(unit * history, step=grid[1])
    assert tl.check(tl.build(process, 3, 6)).ok
    same = one_step(tl.Energy.fit(history, step=grid[1]), count=256)
    np.testing.assert_allclose(one_step(pickle.loads(pickle.dumps(process)), count=256) / unit, same, 1e-4, 1e-4)
    json.dumps(process.summary, allow_nan=False)


def test_a_short_history_and_a_forward_rule_are_refused():
    with pytest.raises(tl.InputError, match=r"5 steps of 1M.*shorten the step"):
        tl.Energy.fit(power())
    with pytest.raises(tl.InputError, match="sets its own means"):
        tl.Energy.fit(power() + 50, {"price": {"forward": "carry", "rate": 0.01}}, step="day")
