import pandas as pd
import pytest

from torchlattice import InputError, read_history


def column(*dates, header="date"):
    return f"{header};x\n" + "".join(f"{date};{row}\n" for row, date in enumerate(dates))


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("31 января 2020 г.", "2020-01-31"),
        ("31 de enero de 2020", "2020-01-31"),
        ("1er févr. 2020", "2020-02-01"),
        ("Friday, January 31st, 2020", "2020-01-31"),
        ("mar. 7 abr. 2020", "2020-04-07"),
        ("Fri Jan 31 00:00:00 EST 2020", "2020-01-31"),
        ("2020年1月31日", "2020-01-31"),
        ("R2.1.31", "2020-01-31"),
        ("S49.9.24", "1974-09-24"),
        ("31 Mrz 62", "1962-03-31"),
        ("2020-01-31T23:30:00-08:00", "2020-01-31"),
        ("20200131 160000", "2020-01-31"),
        ("202001311600", "2020-01-31"),
        ("31.01.2020 00:00 - 01.02.2020 00:00", "2020-01-31"),
        ("43861,75", "2020-01-31"),
        ("1580428800000", "2020-01-31"),
        ("2020-W05", "2020-01-27"),
        *[(month, "2020-10-01") for month in ("2020-10", "2020M10", "10/2020", "Oct-20", "2020 OCT", "202010")],
        *[(month, "2020-10-01") for month in ("2020.1", "10.2020", "2020-Q4", "Q4 2020", "4Q2020", "20204")],
        ("2020-S2", "2020-07-01"),
        ("1580428800000000", "2020-01-31"),
        ("2020", "2020-01-01"),
    ],
)
def test_spellings(read, written, meant):
    assert read(column(written)) == {"x": {meant: 0}}


def test_one_late_row_settles_the_order_for_all(read):
    assert list(read(column("01/02/2020", "02/02/2020", "13/02/2020"))["x"]) == [
        "2020-02-01",
        "2020-02-02",
        "2020-02-13",
    ]
    assert list(read(column("01/02/2020", "02/02/2020", "02/13/2020"))["x"]) == [
        "2020-01-02",
        "2020-02-02",
        "2020-02-13",
    ]


def test_ambiguous_order_names_the_setting_that_settles_it(read):
    content = column("01/02/2020", "02/02/2020", "03/02/2020")
    with pytest.raises(InputError, match=r"'01/02/2020' on line 2 may be 2020-02-01 or 2020-01-02.*data\.date_order"):
        read(content)
    assert list(read(content, date_order="mdy")["x"]) == ["2020-01-02", "2020-02-02", "2020-03-02"]


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y"])
def test_years_of_months_are_not_bursts_of_days_in_january(read, form):
    months = pd.date_range("2018-01-01", periods=30, freq="MS")
    assert list(read(column(*months.strftime(form)))["x"]) == list(months.strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (["13/01/2020", "14/01/2020", "01/15/2020"], "not '01/15/2020' on line 4"),
        (["2020-02-27", "2020-02-28", "2020-02-30"], "no such date as '2020-02-30' on line 4"),
        (["2020-02-26", "2020-02-27", "2020-02-28", "2020-0229"], "line 5, but '2020-0229' is not a date"),
        (["202O-02-25", "2020-02-26", "2020-02-27", "2020-02-28"], "line 2"),
        (["2020-02-25", "", "2020-02-27", "2020-02-28"], "line 3"),
        (["2020-11-01", "2020-12-01", "13/01/2020", "14/01/2020"], "swapped day and month"),
        ([f"{year}-{number}" for year in (2019, 2020) for number in (1, 2, 3, 4)], "may be quarters"),
        (["2001/02", "2002/03", "2003/04"], "fiscal years"),
        (["01/11/2020", "01/12/2020", "13/01/2020", "14/01/2020"], "swapped day and month.*'01/11/2020'"),
        (["5-Jan", "6-Jan", "7-Jan"], "no year"),
    ],
)
def test_spoilt_dates_are_never_dropped_or_guessed(read, dates, message):
    with pytest.raises(InputError, match=message):
        read(column(*dates))


def test_dates_out_of_order_are_sorted_with_a_note(write):
    table = read_history(write(column("2020-01-13", "2002-01-14", "2020-01-15")))
    assert table["x"].tolist() == [1, 0, 2]
    assert "out of order, as at line 3" in table.attrs["notes"][0]


def test_numbers_are_dates_only_with_a_reason(read):
    content = column(43861, 43862, 43863, header="level")
    with pytest.raises(InputError, match=r"data\.date_column"):
        read(content)
    assert read(content, date_column="LEVEL") == read(content, date_column=1) == read(content.replace("level", "Datum"))


def test_date_in_parts(read):
    assert read("Year,Month,Day,x\n2020,1,2,5\n2020,1,3,6\n") == {"x": {"2020-01-02": 5, "2020-01-03": 6}}
    assert read("x,month,year\n5,Dec,2019\n6,Jan,2020\n") == {"x": {"2019-12-01": 5, "2020-01-01": 6}}
    assert read("year,quarter,x\n2020,Q1,5\n2020,Q2,6\n") == {"x": {"2020-01-01": 5, "2020-04-01": 6}}


@pytest.mark.parametrize(
    "content",
    [
        "Year,Month,x\n2019,Nov,4\n,Dec,5\n2020,Jan,6\n",
        "Prices\n;;x\n2019;November;4\n2019;Dezember;5\n2020;Januar;6\n",
        "id,year,period,x\nA,2019,M11,4\nA,2019,M12,5\nA,2019,M13,9\nA,2020,M01,6\n",
    ],
)
def test_a_year_beside_its_month(read, content):
    assert read(content) == {"x": {"2019-11-01": 4, "2019-12-01": 5, "2020-01-01": 6}}


@pytest.mark.parametrize("label", [str, lambda hour: hour + 1, lambda hour: f"{hour:02} - {hour + 1:02}"])
def test_a_column_of_hours(read, label):
    content = "date,hour,x\n" + "".join(f"2020-01-13,{label(hour)},{hour}\n" for hour in range(24))
    assert read(content)["x"]["2020-01-13 05:00:00"] == 5


def test_intraday_keeps_times_or_one_value_a_day(read):
    content = "Date;Time of day;x\n" + "".join(
        f"Jan {day}, 2020;{time};{day + value}\n"
        for day in (2, 1)
        for time, value in (("1:00 PM", 20), ("12:00 AM", 10))
    )
    assert read(content)["x"]["2020-01-01 13:00:00"] == 21
    assert read(content, intraday="first")["x"] == {"2020-01-01": 11, "2020-01-02": 12}
    assert read(content, intraday="last")["x"] == {"2020-01-01": 21, "2020-01-02": 22}
    assert read(content, intraday="mean")["x"] == {"2020-01-01": 16, "2020-01-02": 17}


def test_the_hour_that_autumn_repeats_is_kept_apart_by_its_offset(read):
    found = read(column("2020-10-25 02:00+02:00", "2020-10-25 02:00+01:00", "2020-10-25 03:00+01:00"))
    assert found["x"] == {"2020-10-25 01:00:00": 0, "2020-10-25 02:00:00": 1, "2020-10-25 03:00:00": 2}
