import numpy as np
import pandas as pd
import pytest

import torchlattice as tl
from tests.processes.histories import power, stage_moments


def curve_means(process, steps):
    means = [float(process.stage_means(t)[0]) for t in range(1, steps + 1)]
    return pd.Series(means, [date[:19] for date in process.dates(steps)[1:]]).rename(pd.Timestamp)


def test_a_lattice_has_the_curve_for_its_means_and_check_holds_it_to_that():
    history = power(days=60)
    history.iloc[[500, 900, -1]] += 3000
    curve = [80.0, 20.0, -15.0, 140.0, 60.0, 61.0]
    process = tl.Energy.fit(history, {"price": {"kind": "level"}}, step="hour", curve=curve)
    lattice = tl.build(process, 6, 12)
    np.testing.assert_allclose(stage_moments(lattice)[0], curve, rtol=1e-10)
    assert tl.check(lattice, process).verdicts == ["arbitrage-free"]
    other = tl.Energy.fit(history, {"price": {"kind": "level"}}, step="hour", curve=np.add(curve, 0.01))
    assert not tl.check(lattice, other).ok


MONTHS = pd.date_range("2023-10-01", periods=3, freq="MS")


@pytest.mark.parametrize(
    "curve",
    [
        {"2023-10": 90, "2023-11": 110, "2023-12": 120},
        {"price": {"2023-12-01": 120, "2023-10-01": 90, "2023-11-01": 110}},
        pd.Series([90.0, 110, 120], MONTHS),
        pd.Series([90.0, 110, 120], MONTHS + pd.offsets.MonthEnd()),
        pd.DataFrame({"Base": [90.0, 110, 120]}, MONTHS.to_period()),
        "file",
    ],
)
def test_monthly_quotes_keep_the_hourly_shape(curve, tmp_path):
    if isinstance(curve, str):
        (curve := tmp_path / "curve.csv").write_text("Delivery;Base\n2023-10;90,0\n2023-11;110,0\n2023-12;120,0\n")
    process = tl.Energy.fit(power("2023-10-15 23:00", zone="Europe/Berlin"), step="hour", curve=curve)
    steps = 24 * (16 + 30 + 31) + 1  # the day of the clock change has 25
    means = curve_means(process, steps)
    np.testing.assert_allclose(means.groupby(means.index.month).mean(), [90, 110, 120], rtol=1e-12)
    by_hour = means.groupby(means.index.hour).mean()
    assert by_hour[15] - by_hour[3] > 45
    with pytest.raises(tl.InputError, match=f"ends at stage {steps}.*Extend it"):
        process.stage_means(steps + 1)


def test_hourly_quotes_are_averaged_over_longer_stages():
    quotes = pd.Series(np.arange(50.0, 122), pd.date_range("2023-05-21 22:00", periods=72, freq="h", tz="UTC"))
    process = tl.Energy.fit(power(zone="Europe/Berlin"), step="day", curve=quotes)
    assert curve_means(process, 3).tolist() == pytest.approx([61.5, 85.5, 109.5])


def test_tenors_may_grow_and_a_late_start_keeps_the_models_means():
    history = power(days=400, frequency="D") + 40
    process = tl.Energy.fit(history, step="day", curve={"2023-06": 70, "2023Q3": 80, "2023-Q4": 95, "2024": 60})
    means = curve_means(process, 590)
    assert [means[a:b].mean() for a, b in [("2023-06", "2023-06"), ("2023-07", "2023-09"), ("2024", "2024")]] == (
        pytest.approx([70, 80, 60])
    )
    own = stage_moments(tl.build(tl.Energy.fit(history, step="day"), 5, 10))[0]
    np.testing.assert_allclose(means[:5], own, rtol=0.01)
    assert any("begins at 2023-06-01" in note for note in process.notes)


def test_hourly_quotes_in_local_time_may_hold_the_repeated_hour():
    hours = pd.date_range("2023-10-29", periods=6, freq="h", tz="Europe/Berlin").tz_localize(None)
    history = power("2023-10-28 23:00", zone="Europe/Berlin")
    process = tl.Energy.fit(history, step="hour", curve=pd.Series(np.arange(50.0, 56), hours))
    assert curve_means(process, 6).tolist() == pytest.approx(range(50, 56))


def test_a_file_that_mixes_months_and_quarters_loses_no_quote_in_silence(tmp_path):
    (path := tmp_path / "curve.csv").write_text("Contract,Price\n2023-06,70\n2023Q3,80\n2023Q4,90\n2024Q1,95\n")
    with pytest.raises(tl.InputError, match="by its first day"):
        tl.Energy.fit(power(), step="day", curve=path)
    path.write_text("Contract,Price\n2023-06-01,70\n2023-07-01,80\n2023-10-01,90\n")
    means = curve_means(tl.Energy.fit(power(), step="day", curve=path), 224)
    assert means["2023-06":].groupby(lambda day: day.quarter).mean().tolist() == pytest.approx([70, 80, 90])


def test_a_missing_quote_is_noted():
    curve = {"2023-06": 70, "2023-08": 75, "2023-09": 80}
    assert any(
        "lack a quote after 2023-06-01" in note for note in tl.Energy.fit(power(), step="day", curve=curve).notes
    )


@pytest.mark.parametrize(
    ("curve", "words"),
    [
        ({"2022-01": 50}, "before the first stage is over"),
        ({"2023-07": 50, "2023Q3": 55}, "two quotes from 2023-07-01"),
        ({"gas": [50]}, "names 'gas'"),
        ({"price": {"soon": 50}}, "must be dated"),
        ([50, np.nan], "finite"),
        ([50, -5], "kind: level"),
        (50, "list of forwards"),
    ],
)
def test_a_bad_curve_is_refused(curve, words):
    with pytest.raises(tl.InputError, match=words):
        tl.Energy.fit(power() + 40, step="day", curve=curve)


@pytest.mark.parametrize("label", ["2025-W02", "2025W2"])
def test_a_weeks_quote_is_that_weeks_mean_and_keeps_the_daily_shape(label):
    hours = pd.date_range(end="2025-01-05 23:00", periods=24 * 56, freq="h")
    prices = 60 + 20 * np.sin(hours.hour * np.pi / 12) + np.random.default_rng(0).normal(size=len(hours))
    model = tl.Energy.fit(pd.Series(prices, hours, name="price"), step="hour", curve={label: 43.0})
    means = np.array([model.stage_means(t).item() for t in range(1, 169)])
    assert means.mean() == pytest.approx(43) and np.ptp(means) > 20
    with pytest.raises(tl.InputError, match="ends at stage 168"):
        tl.build(model, 169, 4)
