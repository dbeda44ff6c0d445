import json

import numpy as np
import pytest
from scipy.signal import lfilter

import torchlattice as tl
from tests.processes.histories import dated, normals
from torchlattice.lattice.moments import moments
from torchlattice.processes.fresh import fresh_paths


def rivers(years=60):
    season = np.cos(np.arange(12 * years) * np.pi / 6)
    wet, cold = lfilter([0.7], [1, -0.7], normals(12 * years, 2))
    inflow = (1000 + 800 * season) * np.exp((0.35 - 0.15 * season) * wet)
    wadi = np.where(season > -0.7, inflow, 0.0)
    return dated({"inflow": inflow, "temperature": 3 - 10 * season + 2 * cold, "wadi": wadi, "fee": 0.1}, "MS", "1950")


def test_paths_settle_on_each_months_mean_variance_and_persistence():
    history = rivers().drop(rivers().loc["1983"].index)
    process = tl.Seasonal.fit(history)
    paths, months = fresh_paths(process, 24, 20_000, 0).numpy(), history.groupby(history.index.month)
    np.testing.assert_allclose(paths[:, 13:].mean(0), months.mean(), rtol=0.02, atol=0.06)
    np.testing.assert_allclose(paths[:, 13:].std(0), months.std(), rtol=0.04, atol=1e-9)
    lagged = [np.corrcoef(paths[:, t, 0], paths[:, t + 1, 0])[0, 1] for t in range(12, 24)]
    assert np.mean(lagged) == pytest.approx(0.7, abs=0.06)
    assert paths[:, :, 0].min() > 0 and paths[:, :, 1].min() < 0 and paths[:, :, 2].min() == 0
    assert json.loads(json.dumps(process.summary, allow_nan=False))["means"][0]["season"] == "January"
    assert not any("counts as one step" in note for note in process.notes)


def test_a_lattice_is_positive_and_follows_the_seasons():
    process = tl.Seasonal.fit(rivers()[["inflow", "wadi"]][:-3])
    lattice, expected = tl.build(process, 11, 5, samples=200), [process.initial()[0][None]]
    for t in range(11):
        expected.append(process.forwards(expected[-1], t))
    np.testing.assert_allclose(
        moments(lattice)[0].numpy(), [mean[0].numpy() for mean in expected], rtol=0.01, atol=1e-6
    )
    assert all(nodes[:, 0].min() > 0 and nodes[:, 1].min() >= 0 for nodes in lattice.nodes)
    assert process.dates(1) == ["2009-09-01", "2009-10-01"]


@pytest.mark.parametrize(
    ("step", "frequency", "season"),
    [
        ("day", "D", lambda dates: dates.day_of_week),
        ("day", "B", lambda dates: dates.day_of_week),
        ("week", "W", lambda dates: np.minimum(dates.isocalendar().week.to_numpy(int), 52)),
        ("month", "D", lambda dates: dates.month),
        ("quarter", "ME", lambda dates: dates.quarter),
    ],
)
def test_each_stage_takes_the_season_of_its_date(step, frequency, season):
    history = dated({"x": np.zeros(1200 if frequency == "D" else 209)}, frequency)
    history["x"] = season(history.index) + 1.0
    process = tl.Seasonal.fit(history, step=step)
    dates = type(history.index)(process.dates(60))
    np.testing.assert_allclose(fresh_paths(process, 60, 1, 0)[0, :, 0].numpy(), season(dates) + 1.0)


@pytest.mark.parametrize(
    ("years", "step", "message"),
    [(2, "month", "each season 3 times"), (9, "5M", "step must be"), (9, "week", "shorter")],
)
def test_bad_input_is_explained(years, step, message):
    with pytest.raises(tl.InputError, match=message):
        tl.Seasonal.fit(rivers(years), step=step)
