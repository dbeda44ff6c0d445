"""The ways in which power markets keep time, with invented values. Each row's value is its position, plus a half."""

import numpy as np
import pandas as pd
import pytest

from torchlattice import InputError, read_history
from torchlattice.history.common.clock import on_local_clock

HOUR = pd.Timedelta("1h")


def times_of(first, days, zone="Europe/Berlin", step="h"):
    last = pd.Timestamp(first) + pd.Timedelta(days=days)
    return pd.date_range(first, last, freq=step, tz=zone, inclusive="left").as_unit("ns")


def lines(header, labels):
    return "".join([f"{header}\n", *(f"{label},{row}.5\n" for row, label in enumerate(labels))])


def assert_placed(table, times):
    placed = on_local_clock(table)
    assert placed.iloc[:, -1].tolist() == [row + 0.5 for row in range(len(times))]
    assert list(placed.index) == list(times)
    assert list(placed.index.hour) == list(times.hour)


SUMMER = times_of("2021-03-27", 220)
TEXAS = times_of("2021-03-13", 241, "America/Chicago")
BRITAIN = times_of("2021-03-27", 220, "Europe/London", "30min")
AUTUMN = times_of("2021-10-30", 3)
SPRING = times_of("2021-03-27", 3)


def turns(times, first, second):
    wall = times.tz_localize(None)
    return np.where(wall.duplicated(), second, np.where(wall.duplicated(keep="last"), first, ""))


def counted(times, step=HOUR):
    return (times - times.normalize()) // step + 1


def ercot_quarters(times):
    flags = turns(times, "N", "Y")
    return [
        f"{t:%m/%d/%Y},{t.hour + 1},{t.minute // 15 + 1},{flag or 'N'},HB_WEST"
        for t, flag in zip(times, flags, strict=True)
    ]


TEXAN_QUARTERS = times_of("2021-11-06", 3, "America/Chicago", "15min")
PUBLISHERS = {
    "hours counted to 23 and 25": (
        "Data,Ora,PUN",
        [f"{t:%Y%m%d},{n}" for t, n in zip(SUMMER, counted(SUMMER), strict=True)],
        SUMMER,
    ),
    "hours counted, in spring alone": (
        "date,hour,x",
        [f"{t:%F},{n}" for t, n in zip(SPRING, counted(SPRING), strict=True)],
        SPRING,
    ),
    "hours 3A and 3B": (
        "date,hour,x",
        [f"{t:%F},{t.hour + 1}{turn}" for t, turn in zip(SUMMER, turns(SUMMER, "A", "B"), strict=True)],
        SUMMER,
    ),
    "2A:00 and 2B:00": (
        "time,x",
        [f"{t:%d.%m.%Y %H}{turn}:00:00" for t, turn in zip(AUTUMN, turns(AUTUMN, "A", "B"), strict=True)],
        AUTUMN,
    ),
    "settlement periods": (
        "SETTLEMENT_DATE,SETTLEMENT_PERIOD,ND",
        [f"{t:%d-%b-%Y},{n}" for t, n in zip(BRITAIN, counted(BRITAIN, HOUR / 2), strict=True)],
        BRITAIN,
    ),
    "UTC beside a settlement period": (
        "StartTime,SettlementDate,SettlementPeriod,Price",
        [f"{t.tz_convert('UTC'):%FT%TZ},{t:%F},{n}" for t, n in zip(BRITAIN, counted(BRITAIN, HOUR / 2), strict=True)],
        BRITAIN,
    ),
    "hour, interval and flag": (
        "Delivery Date,Delivery Hour,Delivery Interval,Repeated Hour Flag,Settlement Point Name,Price",
        ercot_quarters(TEXAN_QUARTERS),
        TEXAN_QUARTERS,
    ),
    "hour ending, to 24:00": (
        "Hour Ending,ERCOT",
        [f"{t:%m/%d/%Y} {t.hour + 1:02}:00{turn}" for t, turn in zip(TEXAS, turns(TEXAS, "", " DST"), strict=True)],
        TEXAS,
    ),
    "hour ending, on the new clock in spring alone": (
        "Hour_End,ERCOT",
        [f"{(t + HOUR if t.month == 3 else t.tz_localize(None) + HOUR):%F %T}.003" for t in TEXAS],
        TEXAS,
    ),
    "UTC beside prevailing time": (
        "datetime_beginning_utc,datetime_beginning_cpt,pnode_id,lmp",
        [f"{t.tz_convert('UTC'):%m/%d/%Y %I:%M:%S %p},{t:%m/%d/%Y %I:%M:%S %p},1" for t in TEXAS],
        TEXAS,
    ),
    "hours ending 01:00 to 25:00": (
        "date,hour ending,x",
        [f"{t:%F},{n:02}:00" for t, n in zip(SUMMER, counted(SUMMER), strict=True)],
        SUMMER,
    ),
    "ends on the clock of their own moment": ("interval end,x", (SUMMER + HOUR).strftime("%F %R"), SUMMER),
    "a time of publication too": (
        "startTime,createdDateTime,x",
        [f"{t.isoformat()},{(t + 1.7 * HOUR).isoformat()}" for t in AUTUMN],
        AUTUMN,
    ),
    "an hour without minutes": ("period,x", AUTUMN.strftime("%FT%H"), AUTUMN),
    "a span of hours after the date": ("time,x", [f"{t:%d.%m.%Y %H} - {(t.hour + 1) % 24:02}" for t in AUTUMN], AUTUMN),
    "a span without spaces": ("time,x", [f"{t:%F %H:%M}-{t + HOUR:%H:%M}" for t in AUTUMN], AUTUMN),
    "a span of ISO times": ("time,x", [f"{t.isoformat()}/{(t + HOUR).isoformat()}" for t in AUTUMN], AUTUMN),
    "two clocks, of which the date follows the second": (
        "date,Hours,CET time,x",
        [f"{t:%F},{(t.hour - 1) % 24:02} - {t:%H},{t:%H} - {(t.hour + 1) % 24:02}" for t in AUTUMN],
        AUTUMN,
    ),
    "year, month, day and hour": ("year,month,day,hour,x", AUTUMN.strftime("%Y,%m,%d,%H"), AUTUMN),
    "a flag for summer time": ("time,is_dst,x", [f"{t:%F %R},{int(bool(t.dst()))}" for t in AUTUMN], AUTUMN),
}


@pytest.mark.parametrize("kind", PUBLISHERS)
def test_layouts(write, kind):
    header, labels, times = PUBLISHERS[kind]
    assert_placed(read_history(write(lines(header, labels))), times)


def test_the_skipped_hour_may_have_an_empty_row_and_the_repeated_one_the_same_price(write):
    content = '"MTU (CET/CEST)","Price","Currency"\n'
    for t in SUMMER:
        content += '"28.03.2021 02:00 - 28.03.2021 03:00","",""\n' * (f"{t:%F %H}" == "2021-03-28 03")
        content += f'"{t:%d.%m.%Y %R} - {t + HOUR:%d.%m.%Y %R}","7.25","EUR"\n'
    table = read_history(write(content))
    assert list(table) == ["Price"]
    assert table.index.equals(SUMMER)


def test_a_web_page_with_a_workbook_s_name(write):
    rows = [
        f"<td>{t:%d-%m-%Y}</td><td>{t:%H}&nbsp;-&nbsp;{(t.hour + 1) % 24:02}</td><td>{row},5</td>"
        for row, t in enumerate(AUTUMN)
    ]
    head = '<html><table><tr><td colspan="3">Prices</td></tr><tr><td></td><td>Hours</td><td>SYS</td></tr>'
    table = read_history(write(f"{head}<tr>{'</tr><tr>'.join(rows)}</tr></table></html>", "prices.xls"), "SYS")
    assert_placed(table, AUTUMN)


def test_marks_tell_the_passes_apart_whatever_the_order(write):
    header, *rows = lines("time,x", AUTUMN.strftime("%F %R %Z")).splitlines()
    assert_placed(read_history(write("\n".join([header, *np.random.default_rng(0).permutation(rows)]))), AUTUMN)


def test_days_may_run_backwards_while_hours_run_forwards(write):
    times = times_of("2021-10-30", 3, step="15min")
    header, *rows = lines("time,x", times.strftime("%F %R")).splitlines()
    assert_placed(
        read_history(write("\n".join([header, *sorted(rows, key=lambda row: row[:10], reverse=True)]))), times
    )
    assert_placed(read_history(write("\n".join([header, *sorted(rows, key=lambda row: row[:16])]))), times)
    assert_placed(read_history(write("\n".join([header, *rows, *rows]))), times)


def test_an_index_stays_naive_unless_an_hour_repeats_or_a_zone_is_given(write):
    path = write(lines("time,x", SPRING.strftime("%F %R")))
    assert read_history(path).index.equals(SPRING.tz_localize(None))
    assert "Europe/Berlin (set `timezone`" in read_history(path).attrs["notes"][0]
    assert str(read_history(path, timezone="europe/oslo").index.tz) == "Europe/Oslo"
    standard = SUMMER.tz_convert("Etc/GMT-1").tz_localize(None)
    assert read_history(write(lines("time,x", map(str, SUMMER)))).index.equals(standard)


def test_frames_and_parquet_keep_their_zone(tmp_path):
    times = times_of("2021-07-01", 3, "Europe/Lisbon").append(times_of("2021-10-30", 3, "Europe/Lisbon"))
    frame = pd.DataFrame({"x": np.arange(len(times)) + 0.5}, times)
    frame.to_parquet(tmp_path / "x.parquet")
    for source in (frame, tmp_path / "x.parquet"):
        assert_placed(read_history(source), times)
        assert str(on_local_clock(read_history(source, end="2021-07")).index.tz) == "Europe/Lisbon"


@pytest.mark.parametrize("header", ["MTU (UTC)", "time_utc"])
def test_utc_is_converted_to_the_zone_given(write, header):
    path = write(lines(f"{header},x", SUMMER.tz_convert("UTC").strftime("%F %R")))
    assert_placed(read_history(path, timezone="Europe/Berlin"), SUMMER)
    assert len(read_history(path, timezone="Europe/Berlin", start="2021-10-31", end="2021-10-31")) == 25


def test_winter_letters_may_hold_all_year(write):
    times = times_of("2021-03-13", 3, "Etc/GMT+5")
    path = write(lines("time,tz_cd,x", times.strftime("%F %R,EST")))
    assert_placed(read_history(path), times)
    assert_placed(read_history(path, timezone="America/New_York"), times.tz_convert("America/New_York"))


def test_the_zone_settles_a_change_that_is_not_inferred(write):
    times = times_of("2023-10-25", 3, "Africa/Cairo")
    for content in (
        lines("time,x", times.strftime("%F %R")),
        lines("date,period,x", times.strftime("%F,") + counted(times).astype(str)),
    ):
        with pytest.raises(InputError, match=r"data\.timezone"):
            read_history(write(content))
        assert_placed(read_history(write(content), timezone="Africa/Cairo"), times)


def test_a_zone_that_does_not_fit_is_refused(write):
    path = write(lines("time,x", times_of("2021-03-27", 3, None).strftime("%F %R")))
    with pytest.raises(InputError, match=r"2021-03-28 02:00:00 on line 28.*data\.timezone"):
        read_history(path, timezone="Europe/Berlin")
    assert read_history(path, timezone="UTC+1").index[0] == pd.Timestamp("2021-03-26 23:00Z")
    with pytest.raises(InputError, match=r"data\.timezone.*'Berlin'"):
        read_history(path, timezone="Berlin")


def test_a_spoilt_hour_is_refused(write):
    content = lines("date,hour,x", AUTUMN.strftime("%F,%H:00")).replace("30,05:00", "30,5 o'clock")
    with pytest.raises(InputError, match="on line 7, which is not a time of day"):
        read_history(write(content))


def test_ends_of_intervals_whose_length_changes(write):
    starts = times_of("2021-09-29", 2, "Etc/GMT-10", "30min").append(times_of("2021-10-01", 2, "Etc/GMT-10", "5min"))
    ends = starts[1:].append(starts[-1:] + pd.Timedelta("5min"))
    path = write(lines("REGION,SETTLEMENTDATE,RRP", ends.strftime("NSW1,%Y/%m/%d %T")))
    table = read_history(path)
    assert table.index.equals(ends.tz_localize(None))
    assert_placed(table, starts)
    assert list(on_local_clock(table.iloc[90:110]).index) == list(starts[90:110])
    assert len(read_history(path, start="2021-09-30", end="2021-09-30")) == 48
    assert read_history(path, intraday="mean")["RRP"].tolist() == [24, 72, 240, 528]
    assert len(read_history(path, intraday="mean", stamps="start")) == 5


def test_a_daily_mean_weighs_rows_by_their_length(read):
    times = pd.date_range("2025-09-30", periods=12, freq="h").append(
        pd.date_range("2025-09-30 12:00", periods=48, freq="15min")
    )
    content = "time,x\n" + "".join(f"{t},{10 if t.hour < 12 else 30}\n" for t in times)
    assert read(content, intraday="mean") == {"x": {"2025-09-30": 20}}


def test_periods_may_get_shorter(write):
    hours, quarters = times_of("2025-09-29", 2), times_of("2025-10-01", 27, step="15min")
    numbers = [*counted(hours), *counted(quarters, HOUR / 4)]
    times = hours.append(quarters)[:-72]
    assert_placed(
        read_history(write(lines("date,period,x", [f"{t:%F},{n}" for t, n in zip(times, numbers, strict=False)]))),
        times,
    )


def test_a_price_floor_is_no_mark_for_a_gap(read):
    content = "time,RRP\n" + "".join(f"2025-01-01 12:{5 * row:02},{x}\n" for row, x in enumerate([20, -35, -999.99, 8]))
    assert list(read(content)["RRP"].values()) == [20, -35, -999.99, 8]


@pytest.mark.parametrize("form", ["%F %R", "%F %R%z", "%F %R %Z"])
@pytest.mark.parametrize("zone", ["Europe/Berlin", "Australia/Sydney"])
def test_monthly_files_join_on_one_clock(write, form, zone):
    times = times_of("2021-02-01", 303, zone)
    header, *rows = lines("time,x", times.strftime(form)).splitlines()
    files = [
        write("\n".join([header, *np.array(rows)[times.month == month]]), f"{month}.csv") for month in range(2, 12)
    ]
    assert_placed(read_history(files), times)
    assert_placed(read_history(files[::-1], timezone=zone), times)


def test_files_on_different_clocks_meet(write):
    local = write(lines("time,x", AUTUMN.strftime("%F %R")), "local.csv")
    utc = write(lines("interval end (UTC),y", (AUTUMN + HOUR).tz_convert("UTC").strftime("%F %R")), "utc.csv")
    table = read_history([local, utc])
    assert table["x"].equals(table["y"])
    assert_placed(table, AUTUMN)
    gas = write("date,gas\n2021-10-30,1\n2021-10-31,2\n2021-11-01,3\n", "gas.csv")
    assert read_history([{"path": local, "timezone": "Europe/Berlin"}, gas], intraday="mean").dropna().shape == (3, 2)


def test_sheets_that_follow_each_other_are_one_table(tmp_path):
    frame = pd.DataFrame({"time": AUTUMN.tz_localize(None), "x": np.arange(len(AUTUMN)) + 0.5})
    with pd.ExcelWriter(tmp_path / "year.xlsx") as book:
        for name, month in frame.groupby(AUTUMN.month_name()):
            month.to_excel(book, sheet_name=name, index=False)
    assert_placed(read_history(tmp_path / "year.xlsx"), AUTUMN)
