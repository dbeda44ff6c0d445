"""Tables as hydrologists keep them, with invented values."""

import calendar

import pandas as pd
import pytest

from torchlattice import InputError, read_history
from torchlattice.history.common.frequency import frequency
from torchlattice.history.prepare import usable_columns


@pytest.mark.parametrize(
    ("weeks", "first_of_2005"),
    [
        (lambda year: range(1, 53), "2005-01-01"),
        (lambda year: range(1, 54), "2005-01-01"),
        (lambda year: range(1, 53 + (year == 2004)), "2005-01-03"),
    ],
)
def test_every_week_has_a_date_of_its_own(write, weeks, first_of_2005):
    codes = [100 * year + week for year in range(2002, 2008) for week in weeks(year)]
    head = "% Inflows (cumecs), 2002 to 2007\nCATCHMENT,,Lake_A,Lake_B\nINFLOW_REGION,,NI,SI\nYEAR,WEEK\n"
    table = read_history(write(head + "".join(f"{code // 100},{code % 100},{code}.5,1\n" for code in codes)))
    assert list(table) == ["Lake_A", "Lake_B"]
    assert table["Lake_A"].tolist() == [code + 0.5 for code in codes]
    assert table.loc[first_of_2005, "Lake_A"] == 200501.5
    assert frequency(table.index).name == "weekly"


@pytest.mark.parametrize("row", ["2001,54", "2001,x", "20O1,3"])
def test_a_spoilt_week_is_refused(read, row):
    with pytest.raises(InputError, match="line 4"):
        read(f"year,week,x\n2001,1,5\n2001,2,6\n{row},7\n2001,4,8\n")


def water_table(corner, label, first=10, title=""):
    """Each value is the calendar year and month that it belongs to."""
    months = [(first - 1 + step) % 12 + 1 for step in range(12)]
    rows = [[corner, *(calendar.month_abbr[month] for month in months), "Total"]]
    rows += [
        [label(year), *(f"{year + (month < first)}{month:02}.5" for month in months), "9"] for year in range(1998, 2004)
    ]
    return title + "".join(",".join(row) + "\n" for row in rows)


WATER_YEARS = {
    "named by the end": (water_table("Water year", lambda year: str(year + 1)), {}),
    "named by the start, by setting": (water_table("Year", str), {"water_year": "start"}),
    "named by the start, by title": (water_table("Year", str, title="Flow for years starting in October\n"), {}),
    "from April": (water_table("Year", str, first=4), {}),
    "both years": (water_table("Season", lambda year: f"{year}/{(year + 1) % 100:02}"), {}),
    "both years in full": (water_table("", lambda year: f"{year}-{year + 1}", first=7), {}),
    "both years, in a column each": (water_table("start,end", lambda year: f"{year},{year + 1}"), {}),
    "with letters": (water_table("WY", lambda year: f"WY{year + 1}", first=11), {}),
    "a row per month": (
        "water year,month,x\n"
        + "".join(
            f"{t.year + (t.month > 9)},{t.month},{t:%Y%m}.5\n" for t in pd.date_range("1998-10", periods=72, freq="MS")
        ),
        {},
    ),
}


@pytest.mark.parametrize("kind", WATER_YEARS)
def test_water_years(write, kind):
    content, settings = WATER_YEARS[kind]
    series = read_history(write(content), **settings).iloc[:, 0]
    assert len(series) == 72
    assert series.tolist() == [float(f"{month:%Y%m}.5") for month in series.index]


def test_a_note_says_which_end_names_the_year(write):
    note = read_history(write(water_table("Water year", str))).attrs["notes"][0]
    assert "the year 1998 is taken to start on 1997-10-01" in note
    assert "set `water_year` to start" in note


def test_a_spoilt_year_is_refused(read):
    with pytest.raises(InputError, match="line 4"):
        read(water_table("Year", str).replace("\n2000,", "\n2O00,"))


COMMENTS = """# Retrieved: 2020-03-16 10:15:02 EDT
#    USGS 01234500 SOME CREEK NEAR A TOWN, IN
#            TS   parameter     statistic     Description
#         12345       00060     00003     Discharge, cubic feet per second (Mean)
#
"""


def test_usgs_daily_values(write):
    rows = [("120", "A"), ("Ice", "P"), ("Eqp", "P"), ("", ""), ("95.5", "A:e"), ("101", "P")]
    content = (
        COMMENTS + "agency_cd\tsite_no\tdatetime\t12345_00060_00003\t12345_00060_00003_cd\n5s\t15s\t20d\t14n\t10s\n"
    )
    content += "".join(f"USGS\t01234500\t2020-01-0{day}\t{x}\t{flag}\n" for day, (x, flag) in enumerate(rows, 1))
    table = usable_columns(read_history(write(content)))
    assert list(table) == ["12345_00060_00003"]
    assert table.iloc[:, 0].fillna(-1).tolist() == [120, -1, -1, -1, 95.5, 101]
    assert read_history(write(content), "discharge").iloc[0, 0] == 120
    assert "'ZFl' is taken as missing in 1 cell" in read_history(write(content.replace("Ice", "ZFl"))).attrs["notes"][0]


def test_usgs_monthly_statistics(write):
    content = (
        COMMENTS + "agency_cd\tsite_no\tparameter_cd\tts_id\tyear_nu\tmonth_nu\tmean_va\n5s\t15s\t5s\t3n\t4s\t2s\t12n\n"
    )
    months = pd.date_range("1990-10", periods=30, freq="MS")
    content += "".join(f"USGS\t01234500\t00060\t12345\t{t.year}\t{t.month}\t{t:%Y%m}.5\n" for t in months)
    table = usable_columns(read_history(write(content)))
    assert table.to_dict() == {"mean_va": {t: float(f"{t:%Y%m}.5") for t in months}}
