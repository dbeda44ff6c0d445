"""One series of intervals, written in each way that power markets use, for random zones, resolutions and spans."""

import numpy as np
import pandas as pd
import pytest

from torchlattice import read_history
from torchlattice.history.common.clock import on_local_clock

ZONES = ["Europe/Berlin", "Europe/London", "Europe/Helsinki", "America/Chicago", "Australia/Sydney", "Pacific/Auckland"]
STAMP = "%Y-%m-%d %H:%M"


def wall(times):
    return times.tz_localize(None)


def number(times, step):
    """Count the intervals since local midnight, from 1."""
    return ((times - times.normalize()) // step + 1).astype(str)


def is_second_pass(times):
    return wall(times).duplicated()


# Each takes the intervals' starts and their length, and returns the columns that say the time.
LAYOUTS = {
    "local": lambda times, step: {"time": times.strftime(STAMP)},
    "offsets": lambda times, step: {"time": [time.isoformat() for time in times]},
    "letters": lambda times, step: {"time": times.strftime(f"{STAMP} %Z")},
    "column of letters": lambda times, step: {"time": times.strftime(STAMP), "tz_cd": times.strftime("%Z")},
    "span": lambda times, step: {
        "MTU": times.strftime("%d.%m.%Y %H:%M - ") + (times + step).strftime("%d.%m.%Y %H:%M")
    },
    "from and to": lambda times, step: {"From": times.strftime(STAMP), "To": (times + step).strftime(STAMP)},
    "date and time": lambda times, step: {"date": times.strftime("%d %b %Y"), "start": times.strftime("%I:%M %p")},
    "date and span": lambda times, step: {
        "date": times.strftime("%Y%m%d"),
        "slot": times.strftime("%H:%M-") + (wall(times) + step).strftime("%H:%M"),
    },
    "periods": lambda times, step: {"date": times.strftime("%Y-%m-%d"), "period": number(times, step)},
    "ends": lambda times, step: {"interval end": (times + step).strftime(STAMP)},
    "ends on the old clock": lambda times, step: {"interval end": (wall(times) + step).strftime(STAMP)},
    "ends with a flag": lambda times, step: {
        "date": times.strftime("%Y-%m-%d"),
        "hour ending": (wall(times) + step).strftime("%H:%M").str.replace("00:00", "24:00"),
        "repeated hour flag": np.where(is_second_pass(times), "Y", "N"),
    },
    "UTC first": lambda times, step: {
        "time_utc": times.tz_convert("UTC").strftime(STAMP),
        "time_local": times.strftime(STAMP),
    },
    "UTC second": lambda times, step: {
        "time_local": times.strftime(STAMP),
        "time_utc": times.tz_convert("UTC").strftime(STAMP),
    },
}


def random_times(random):
    """Whole local days around one change of the clock, which may fall on the first of them or the last."""
    zone, year = random.choice(ZONES).item(), random.integers(2008, 2026)
    noons = pd.date_range(f"{year}-01-01 12:00", periods=365, tz=zone)
    change = wall(noons)[1:][np.diff([noon.utcoffset() for noon in noons]).astype(bool)][random.integers(2)].normalize()
    first, last = change - pd.Timedelta(days=random.integers(3)), change + pd.Timedelta(days=random.integers(1, 4))
    step = pd.Timedelta(minutes=random.choice([60, 60, 30, 15, 5]))
    return pd.date_range(first, last, freq=step, tz=zone, inclusive="left").as_unit("ns"), step


def check_round_trip(write, layout, seed):
    random = np.random.default_rng([seed, list(LAYOUTS).index(layout)])
    times, step = random_times(random)
    # Two distinct values at most make many repeated hours hold the same price twice.
    prices = random.integers(random.choice([2, 10_000]), size=(len(times), 2)) + 0.5
    rows = pd.DataFrame(LAYOUTS[layout](times, step))
    if random.random() < 0.3:
        rows = pd.concat([rows.assign(area=area, price=prices[:, at]) for at, area in enumerate("NS")])
        rows = rows.sort_index(kind="stable") if random.random() < 0.5 else rows
    else:
        rows = rows.assign(N=prices[:, 0], S=prices[:, 1])
    path = write(rows[:: random.choice([1, -1])].to_csv(index=False))
    expected = pd.DataFrame(prices, times, ["N", "S"])
    for timezone in (None, times.tz):
        settings = {"timezone": timezone, "date_order": "dmy"}
        found = on_local_clock(read_history(path, ["N", "S"], **settings))
        np.testing.assert_array_equal(found, prices)
        assert (np.diff(found.index.values) == step).all()
        if timezone:
            assert (found.index == times).all()
        # Without a zone, numbers do not show at which hour the clock changes, nor ends on which clock they are.
        if timezone or not layout.startswith(("periods", "ends")):
            assert (wall(found.index) == wall(times)).all()
        means = read_history(path, ["N", "S"], intraday="mean", **settings)
        pd.testing.assert_frame_equal(
            means.tz_localize(None),
            expected.groupby(wall(times).normalize()).mean(),
            check_names=False,
            check_freq=False,
        )


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_row_keeps_its_moment_and_its_day(write, layout):
    for seed in range(4):
        check_round_trip(write, layout, seed)
