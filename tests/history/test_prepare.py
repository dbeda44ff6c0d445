import numpy as np
import pandas as pd
import pytest

from torchlattice import InputError
from torchlattice.history.bundled import bundled_history, riskfree_rate
from torchlattice.history.common.frequency import frequency
from torchlattice.history.common.messages import summary
from torchlattice.history.prepare import complete, rate_warning, usable_columns


def table_of(*names):
    values = np.random.default_rng(0).uniform(1, 2, (200, len(names)))
    return pd.DataFrame(values, pd.bdate_range("2020-01-01", periods=200), list(names))


def test_summary_says_what_was_left_out_and_dropped():
    table = table_of("Open", "Close", "Volume", "peg", "rare", "old", "implied vol").assign(peg=1.0)
    table.iloc[:150, 4] = table.iloc[150:, 5] = table.iloc[50:80, 1] = np.nan
    assert summary(complete(usable_columns(table))).split("\n  ") == [
        "History of 'Close', 'implied vol': 170 dates from 2020-01-01 to 2020-10-06, business-daily.",
        "Left out 'Open' (the close is taken instead); 'Volume' (not a price or a rate); 'peg' (constant); "
        "'rare' (missing on most dates); 'old' (ends early).",
        "Dropped 30 dates on which a column has no value ('Close' lacks 30); nothing was filled in.",
        "It has 1 long gap, at most 43 days (after 2020-03-10); the change across a gap counts as one step.",
    ]
    assert not table.attrs


def test_a_catalogue_or_nothing_usable_asks_for_a_choice():
    with pytest.raises(InputError, match=r"data\.columns.*'a', 'b'"):
        usable_columns(table_of(*"abcdefghijklmnop"))
    with pytest.raises(InputError, match=r"'x' \(constant\)"):
        usable_columns(table_of("x") * 0)


def test_columns_must_overlap_at_one_frequency():
    table = table_of("a", "b")
    with pytest.raises(InputError, match="'a' runs from 2020-01-01 to 2020-01-14; 'b' runs from 2020-01-15"):
        complete(table.assign(a=table.a[:10], b=table.b[10:]))
    monthly = pd.Series(1.0, pd.date_range("2020-01-01", periods=10, freq="MS"), name="m")
    with pytest.raises(InputError, match="'a' is business-daily and 'm' is monthly"):
        complete(table.join(monthly, how="outer"))
    assert frequency(complete(table.assign(b=table.b[::5])).index).name == "weekly"


@pytest.mark.parametrize(
    ("step", "name", "per_year"),
    [
        ("h", "intraday", 8766),
        ("D", "daily", 365),
        ("B", "business-daily", 261),
        ("W", "weekly", 52.2),
        ("BME", "monthly", 12),
        ("QS", "quarterly", 4),
        ("10D", "irregular", 36.5),
    ],
)
def test_frequency_is_not_moved_by_a_hole(step, name, per_year):
    dates = pd.date_range("1900-01-01", periods=1000, freq=step)
    assert frequency(dates.delete(slice(300, 700))) == (name, pytest.approx(per_year, rel=0.01))


def test_rates_in_the_wrong_unit_get_a_warning():
    percent = pd.Series([-0.4, 0.1, 2.5, 5.0], name="euribor")
    assert rate_warning(percent, percent=True) is None
    assert rate_warning(percent / 100, percent=False) is None
    assert "looks like a fraction" in rate_warning(percent / 100, percent=True)
    assert "looks like percent" in rate_warning(percent, percent=False)


def test_zeros_and_jumps_in_a_calm_series_get_a_warning():
    calm = 100 + table_of("x")
    assert not complete(calm).attrs["notes"]
    split, zeroed = calm.copy(), calm.copy()
    split.iloc[100:] /= 10
    zeroed.iloc[5::10] = 0
    assert "on 2020-05-20. If that is a split" in complete(split).attrs["notes"][0]
    assert "is 0 on 20 dates, first 2020-01-08" in complete(zeroed).attrs["notes"][0]


def test_spikes_and_floods_get_no_warning():
    river = 100 + table_of("x")
    river.iloc[100:105, 0] = [400, 900, 500, 250, 140]
    assert not complete(river).attrs["notes"]
    times = pd.date_range("2022-01-01", periods=3000, freq="5min", tz="Australia/Brisbane")
    power = pd.DataFrame({"x": 60 + 40 * np.sin(np.arange(3000) * np.pi / 144)}, times)
    power.iloc[[1500, 1700], 0] = [15_000, 0]
    assert not complete(power).attrs["notes"]
    share = pd.DataFrame({"x": np.repeat([100.0, 50.0], 1500)}, times)
    assert "If that is a split" in complete(share).attrs["notes"][0]


def test_labels_are_not_variables():
    labels = ["pnode_id", "SettlementPeriod", "site_no", "DSTFlag", "version_nbr"]
    table = table_of("NO", "ID price").assign(**dict.fromkeys(labels, np.arange(200.0)))
    assert list(usable_columns(table)) == ["NO", "ID price"]


def test_bundled_series():
    assert list(bundled_history()) == ["sp500", "nasdaq", "wti"]
    last = bundled_history(["sp500", "riskfree"], end=2018).iloc[-1]
    assert last.tolist() == pytest.approx([2506.85, 2.16], abs=0.01)
    assert riskfree_rate() == pytest.approx(12 * np.log(1.0018))
    assert riskfree_rate(pd.Timestamp("2013-06-14")) == 0


@pytest.mark.parametrize(("weeks", "name"), [(11, "irregular"), (13, "weekly")])
def test_a_calendar_period_must_fit_three_steps_in_five(weeks, name):
    days = np.cumsum([0] + [7] * weeks + [3] * (20 - weeks))
    assert frequency(pd.to_datetime(days, unit="D")).name == name
