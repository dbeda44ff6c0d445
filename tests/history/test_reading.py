import datetime

import numpy as np
import pandas as pd
import pytest

from torchlattice import InputError, read_history


@pytest.fixture
def spot(write):
    return write("data;curs\n15.01.2020;61,5\n14.01.2020;61,25\n", "spot.csv")


@pytest.fixture
def rates(write):
    return write("DATE,R1,R3\n2020-01-13,1.5,1.75\n2020-01-14,.,1.8\n2020-01-16,1.6,1.85\n", "rates.csv")


def test_files_join_on_dates_with_their_own_settings(spot, rates):
    table = read_history(
        [{"path": spot, "rename": {"curs": "usdrub"}, "shift": -1}, {"path": rates, "columns": ["r1"]}],
        rename={"R1": "usd_1m"},
    )
    assert list(table) == ["usdrub", "usd_1m"]
    assert table.index.strftime("%d").tolist() == ["13", "14", "16"]
    np.testing.assert_array_equal(table, [[61.25, 1.5], [61.5, np.nan], [np.nan, 1.6]])
    assert table.attrs["notes"][0] == "spot.csv: 2 rows; dates read as dmy; decimal comma; dates moved by -1 d."


def test_columns_pick_among_all_files_by_old_or_new_name(spot, rates):
    for name in ("curs", "usdrub"):
        assert list(read_history([spot, rates], ["R3", name], rename={"curs": "usdrub"})) == ["R3", "usdrub"]
    with pytest.raises(InputError, match=r"no column 'R6'.*'curs', 'R1', 'R3'"):
        read_history([spot, rates], ["R6"])
    with pytest.raises(InputError, match="Two columns would be called 'R3'"):
        read_history(rates, rename={"R1": "R3"})


def test_one_name_in_two_files_is_one_series_unless_they_disagree(write):
    early, late = write("date,x\n2019-12-31,1\n", "2019.csv"), write("date,x\n2020-01-02,2\n", "2020.csv")
    assert read_history([late, early], ["x"])["x"].tolist() == [1, 2]
    with pytest.raises(InputError, match=r"on 2019-12-31 its values differ.*data\.rename"):
        read_history([early, write("date,x\n2019-12-31,5\n")])


def test_months_meet_however_they_are_dated(write):
    first = write("month,x\n2020-01,1\n2020-02,2\n2020-03,3\n", "first.csv")
    last = write("date,y\n2020-01-31,4\n2020-02-28,5\n2020-03-31,6\n", "last.csv")
    assert read_history([first, last]).to_numpy().tolist() == [[1, 4], [2, 5], [3, 6]]


def test_range_is_inclusive_and_counts_months_whole():
    days = pd.Series(1.0, pd.date_range("2019-12-01", "2021-02-01"), name="x")
    assert len(read_history(days, start=2020, end="2020-12")) == 366
    assert len(read_history(days, start=datetime.date(2020, 1, 1), end=pd.Timestamp("2020-01-03"))) == 3
    with pytest.raises(InputError, match=r"2019-12-01 to 2021-02-01.*data\.start"):
        read_history(days, start=2022)


def test_a_file_outside_the_range_adds_nothing(write):
    files = [write(f"date,x\n{year}-06-01,{year}\n", f"{year}.csv") for year in (2019, 2020)]
    assert read_history(files, start=2020)["x"].tolist() == [2020]


@pytest.mark.parametrize(
    "settings",
    [
        {"start": "01/02/2020"},
        {"end": "2020-13"},
        {"start": 2021, "end": 2020},
        {"shift": 0.5},
        {"decimal": ";"},
        {"date_order": "dym"},
        {"separator": "::"},
        {"encoding": "klingon"},
        {"rename": ["a"]},
        {"columns": []},
        {"date_column": "R1"},
        {"name_column": "absent"},
    ],
    ids=str,
)
def test_bad_settings_are_named(rates, settings):
    with pytest.raises(InputError, match=rf"data\.{next(iter(settings))}"):
        read_history(rates, **settings)


def test_a_mistyped_key_in_a_file_entry_is_refused(rates):
    with pytest.raises(InputError, match="Unknown setting 'shfit'"):
        read_history([{"path": rates, "shfit": 1}])
