"""Kinds of layout that publishers use, with invented values."""

import pytest

from torchlattice import InputError, read_history

FIRST, SECOND, THIRD = "2020-01-13", "2020-01-14", "2020-01-15"
LAYOUTS = {
    "codes, then metadata, with flags": (
        '"";AB.X;AB.X_FLAGS\n"";Some rate;\nDecimals;2;\nTime format code;P1D;\nlast update;2020-02-01 10:00:00;\n'
        '2020-01-12;.;No value available\n2020-01-13;1,5;\n2020-01-14;2,5;\n"";Remark: provisional\n',
        "AB.X",
    ),
    "sections before the observations": (
        '"TERMS"\n"See the site"\n\n"SERIES"\n"id","label","description"\n"FXA","A/B","Daily rate"\n\n"OBSERVATIONS"\n'
        '"date","FXA"\n"2020-01-13","1.5"\n"2020-01-14","2.5"\n\n"ERRORS"\n',
        "FXA",
    ),
    "identifiers last, after blank rows": (
        "F9 YIELDS\nTitle,Bond\nUnits,Per cent\n\n\nPublication date,03-Feb-2020\nSeries ID,FB2\n"
        "13-Jan-2020,1.5\n14-Jan-2020,2.5\n",
        "FB2",
    ),
    "date and its period": ('"DATE","TIME PERIOD","x"\n2020-01-13,13 Jan 2020,1.5\n2020-01-14,14 Jan 2020,2.5\n', "x"),
    "from and to": ("Datum von;Datum bis;x\n13.01.2020;14.01.2020;1,5\n14.01.2020;15.01.2020;2,5\n", "x"),
    "a constant date first": ("as of,date,x\n2021-05-01,2020-01-13,1.5\n2021-05-01,2020-01-14,2.5\n", "x"),
    "angle brackets": ("<TICKER>,<DATE>,<TIME>,<CLOSE>\nAB,20200113,000000,1.5\nAB,20200114,000000,2.5\n", "<CLOSE>"),
    "aligned by spaces": ("Title: A rate\n\nDATE        VALUE\n2020-01-13   1.5\n2020-01-14   2.5\n", "VALUE"),
    "no header": ("2020-01-13,1.5\n2020-01-14,2.5\n", "column 2"),
    "a number as a name": ("years:,0.5\n2020-01-13,1.5\n2020-01-14,2.5\n", "0.5"),
    "years as names": ("date,2021,2022,2023\n2020-01-13,1.5,,\n2020-01-14,2.5,,\n", "2021"),
    "declared separator": ("sep=;\ndate;x\n2020-01-13;1.5\n2020-01-14;2.5\n", "x"),
    "files glued together": ("date,x\n2020-01-13,1.5\n\ufeffdate,x\n2020-01-13,1.5\n2020-01-14,2.5\n", "x"),
    "subtotals": ("date,x\n2020-01-13,1.5\nWeek mean,9\n2020-01-14,2.5\nTotal,4\n", "x"),
    "a second table": ("Weighted\n,x\n20200113,1.5\n20200114,2.5\n\nEqual\n,x\n20200113,7\n20200114,8\n", "x"),
    "years among days": ("date,x\n2019,9\n2020-01-13,1.5\n2020-01-14,2.5\n", "x"),
    "a name over two lines": ('date,"closing\nprice"\n2020-01-13,1.5\n2020-01-14,2.5\n', "closing price"),
    "spaces inside aligned fields": ("Date         Adj Close\n13 Jan 2020  1.5\n14 Jan 2020  2.5\n", "Adj Close"),
    "kept as text": ('date,x\n="2020-01-13",="1.5"\n="2020-01-14",\'2.5\n', "x"),
    "flags and footnotes": ("date,x\n2020-01-13¹,1.5²\n2020-01-14 (p),2.5 p\n2020-01-15,: c\n", "x"),
    "a date of release first": ("released,date,x\n2020-02-13,2020-01-13,1.5\n2020-02-14,2020-01-14,2.5\n", "x"),
    "codes among numeric metadata": ("Month,3\nSeries ID,A23\nUnit,Yen\n2020-01-13,1.5\n2020-01-14,2.5\n", "A23"),
    "dates across": ("name,2020-01-13,2020-01-14,2020-01-15\nx,1.5,2.5,\n", "x"),
}


@pytest.mark.parametrize("kind", LAYOUTS)
def test_layouts(read, kind):
    content, name = LAYOUTS[kind]
    assert read(content) == read(content, [name]) == {name: {FIRST: 1.5, SECOND: 2.5}}


@pytest.mark.parametrize(
    ("header", "wanted"),
    [
        ("Dollar/Euro (EXR.D.USD)", "exr.d.usd"),
        ("Spot [a] XUDLUSS", "XUDLUSS"),
        ("M,RATE,DE", "DE"),
        ("Close**", "Close"),
    ],
)
def test_a_code_or_a_name_without_its_footnote_finds_the_column(read, header, wanted):
    assert read(f"date;y;{header}\n{FIRST};1;2\n", [wanted]) == {wanted: {FIRST: 2}}


def test_a_mere_word_of_a_name_finds_nothing(read):
    with pytest.raises(InputError, match="no column 'Close'"):
        read(f"date,PREV CLOSE\n{FIRST},1\n", ["Close"])


@pytest.mark.parametrize("form", ["{}", "{0} [YR{0}]"])
def test_years_across_below_a_date_of_release(read, form):
    years = ",".join(map(form.format, range(2017, 2020)))
    content = f"Updated,2021-03-19\nCountry,Code,Series,{years}\nAland,AAA,R,1,2,3\nBland,BBB,R,4,..,6\n"
    assert read(content, ["BBB"]) == {"BBB": {"2017-01-01": 4, "2019-01-01": 6}}


def test_header_rows_combine_where_none_is_enough(read):
    content = f"Price,Close,Close,Open,Open\nTicker,A,B,A,B\nDate,,,,\n{FIRST},1,2,3,4\n"
    assert list(read(content)) == ["Close A", "Close B", "Open A", "Open B"]
    assert read(content, ["open b"]) == {"open b": {FIRST: 4}}
    with pytest.raises(InputError, match=r"2 columns are called 'Close'.*'Close A', 'Close B'"):
        read(content, ["Close"])
    assert list(read(f",EUR,,USD,\ndate,bid,ask,bid,ask\n{FIRST},1,2,3,4\n")) == [
        "EUR bid",
        "EUR ask",
        "USD bid",
        "USD ask",
    ]


def test_series_side_by_side_keep_their_own_dates(read):
    content = f"A,,,B,\nDate,Last,,Date,Last\n{FIRST},1,,{SECOND},3\n{SECOND},2,,{THIRD},4\n"
    assert read(content, ["A", "B"]) == {"A": {FIRST: 1, SECOND: 2}, "B": {SECOND: 3, THIRD: 4}}
    with pytest.raises(InputError, match=r"data\.date_column"):
        read(content.replace(",,Date", ",,Day"))


def test_a_column_per_month_is_one_series(read):
    content = "YEAR;JAN;FEB;MAR;APR;MAY;JUN;JUL;AUG;SEP;OCT;NOV;DEC\n" + "".join(
        f"{year};" + ";".join(str(year - 1990 + month / 100) for month in range(1, 13)) + "\n" for year in (1990, 1991)
    )
    values = read(content)["value"]
    assert (len(values), values["1991-03-01"]) == (24, 1.03)


def test_long_table_is_named_by_its_key_or_any_label(read):
    content = "KEY,CURRENCY,TIME_PERIOD,OBS_VALUE,STATUS,DECIMALS\n" + "".join(
        f"X.{code},{code},{date},{value},{status},4\n"
        for code, date, value, status in [("A", FIRST, 1, "F"), ("A", SECOND, 2, "P"), ("B", SECOND, 3, "F")]
    )
    assert read(content) == {"X.A": {FIRST: 1, SECOND: 2}, "X.B": {SECOND: 3}}
    assert read(content, ["b"]) == {"b": {SECOND: 3}}
    assert list(read(content, name_column="currency")) == ["A", "B"]


def test_long_table_with_two_keys_or_two_values_or_numeric_keys(read):
    rows = [f"{date},{one},{two},{two}.5" for date in (FIRST, SECOND) for one in "AB" for two in (1, 2)]
    assert list(read("\n".join(["date,land,years,yield", *rows]))) == ["A 1", "A 2", "B 1", "B 2"]
    content = f"date,ticker,open,close\n{FIRST},A,1,2\n{FIRST},B,3,4\n{SECOND},A,5,6\n{SECOND},B,7,8\n"
    assert read(content, ["B close"]) == {"B close": {FIRST: 4, SECOND: 8}}
    rows = [f"{date},{years},{years}.{day}" for day, date in enumerate((FIRST, SECOND)) for years in (2, 10)]
    assert read("\n".join(["date,maturity,yield", *rows]), [10]) == {"10": {FIRST: 10.0, SECOND: 10.1}}


def test_a_series_named_in_two_cases_is_one_series(read):
    content = f"date,name,value\n{FIRST},Oil,1\n{FIRST},Gas,2\n{SECOND},OIL,3\n{SECOND},Gas.,4\n"
    assert read(content) == {"Oil": {FIRST: 1, SECOND: 3}, "Gas": {FIRST: 2, SECOND: 4}}


def test_numbers_taken_into_the_header_are_noted(write):
    table = read_history(write(f"date,x\nyesterday,1\n{SECOND},2\n"))
    assert "took line 2, which has numbers but no date" in table.attrs["notes"][0]


def test_series_that_share_no_date_are_not_spliced(read):
    assert read(f"date,name,value\n{FIRST},A,1\n{SECOND},A,2\n{THIRD},B,3\n") == {
        "A": {FIRST: 1, SECOND: 2},
        "B": {THIRD: 3},
    }


def test_conflicting_duplicates_are_an_error_unless_out_of_range(read):
    content = (
        "date,x,status\n" + "".join(f"2020-01-{day:02},{day},final\n" for day in range(1, 20)) + f"{FIRST},99,draft\n"
    )
    with pytest.raises(InputError, match=f"on {FIRST}, 'x' is 13 on line 14 and 99 on line 21"):
        read(content)
    assert len(read(content, start=SECOND)["x"]) == 6


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (f"date,x,y\n{FIRST},1,5,2,5\n{SECOND},1,6,2,6\n", "5 fields on line 2"),
        (f"date,x,\n{FIRST},999.5,\n{SECOND},1,000.5,\n{THIRD},998.5,\n", "4 fields on line 3"),
        (f"date,x,note\n{FIRST},999.5,\n{SECOND},1,000.5,\n{THIRD},998.5,\n", "4 fields on line 3"),
        (f"date Adj Close\n{FIRST} 1\n{SECOND} 3\n", "3 words for 2 columns"),
        (f"date,x\n{FIRST},1\nTue,2\nWed,3\nThu,4\n{THIRD},5\n", "Most rows of numbers have no date"),
        (f"date x y\n{FIRST} 1 2\n{SECOND}   3\n", "absent on line 3"),
        (f'date,x,note\n{FIRST},1,"open\n{SECOND},2,\n{THIRD},3,"shut"\n', "quote opened on line 2"),
        (f"date,x,y\n{FIRST},1,2\ndate,y,x\n{SECOND},3,4\n", "another header starts on line 3"),
    ],
)
def test_fields_that_slipped_are_refused(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_a_download_that_broke_off_loses_its_last_line(write):
    table = read_history(write(f"date,x,y\n{FIRST},25.5,1\n{SECOND},25.6,1\n{THIRD},2"))
    assert table["x"].tolist() == [25.5, 25.6]
    assert "line 4, which is cut short" in table.attrs["notes"][0]
