import pytest

from torchlattice import InputError, read_history


def column(*cells, separator=";"):
    return f"date{separator}x\n" + "".join(
        f'2020-01-{day:02}{separator}"{cell}"\n' for day, cell in enumerate(cells, 1)
    )


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("1.234.567,5", 1234567.5),
        ("1\u202f234,5", 1234.5),
        ("1\u2019234.5", 1234.5),
        ("12,34,567.5", 1234567.5),
        ("0,125", 0.125),
        ("\u22120,5 %", -0.5),
        ("(1,234.50)", -1234.5),
        ("12,5-", -12.5),
        ("-$12.50", -12.5),
        ("R$ 5,20", 5.2),
        ("12.5 EUR", 12.5),
        ("1.234E+02", 123.4),
        ("1,5e-3", 0.0015),
        ("317,87K", 317870),
        ("+.5", 0.5),
        ("4.25*", 4.25),
    ],
)
def test_spellings(read, written, meant):
    assert read(column(written)) == {"x": {"2020-01-01": meant}}


@pytest.mark.parametrize(
    ("cells", "separator"), [(["1,234", "1,240"], ","), (["1.234", "1.240"], ";"), (["987", "1.012"], "\t")]
)
def test_a_mark_that_may_group_thousands_must_be_settled(read, cells, separator):
    content = column(*cells, separator=separator)
    with pytest.raises(InputError, match=r"ambiguous.*data\.decimal"):
        read(content)
    assert sorted(read(content, decimal=mark)["x"]["2020-01-02"] > 1000 for mark in ("point", ",")) == [False, True]


@pytest.mark.parametrize(("cells", "separator"), [(["2.151", "2.150"], ","), (["2,151", "2,150"], ";")])
def test_three_digits_after_the_usual_mark_are_decimals_with_a_note(write, cells, separator):
    table = read_history(write(column(*cells, separator=separator)))
    assert table["x"].tolist() == [2.151, 2.15]
    assert "on line 2 read as 2.151" in table.attrs["notes"][0]


@pytest.mark.parametrize(("cells", "separator"), [(["987", "1,012"], ","), (["987", "1.012"], ";")])
def test_whole_numbers_that_cross_a_thousand(read, cells, separator):
    assert list(read(column(*cells, separator=separator))["x"].values()) == [987, 1012]


def test_another_column_settles_the_mark(read):
    assert read("date;x;y\n2020-01-01;1.234;0,5\n", ["x"]) == {"x": {"2020-01-01": 1234}}
    assert read("date;x;y\n2020-01-01;1.234;0.5\n", ["x"]) == {"x": {"2020-01-01": 1.234}}


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1.51", "1,52", "1.53"], "'1,52' on line 3"),
        (["1.512", "1,5", "1.534"], "ambiguous"),
        (["5.2%", "0.052", "5.1%"], "mixes units"),
        (["$5.2", "€5.2"], "mixes units"),
        (["about 1.5", "1.5", "1.6"], "'about 1.5' on line 2"),
        (["1.5", "1.6", "inf"], "'inf' on line 4"),
        (["1.5", "1e999", "1.6"], "'1e999' on line 3"),
    ],
)
def test_spoilt_numbers_are_refused_with_their_line(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(column(*cells))


def test_missing_marks_can_be_added(read):
    content = column("1.5", "susp", "0", "1.6")
    with pytest.raises(InputError, match=r"data\.missing"):
        read(content)
    assert read(content, missing=["SUSP", 0]) == {"x": {"2020-01-01": 1.5, "2020-01-04": 1.6}}


def test_codes_for_missing_are_told_from_negative_prices(read):
    assert list(read(column("1.5", "-999", "-99.99"))["x"].values()) == [1.5, -99.99]
    assert list(read(column("-500", "-999"))["x"].values()) == [-500, -999]
    assert list(read("Missing data are indicated by -99.99.\n" + column("1.5", "-99.99"))["x"].values()) == [1.5]


def test_a_flaw_in_an_unused_column_does_no_harm(read):
    assert read("date,x,y\n2020-01-01,1,1\n2020-01-02,2,1?\n", ["x"]) == {"x": {"2020-01-01": 1, "2020-01-02": 2}}
