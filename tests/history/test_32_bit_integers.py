"""NumPy 1 on Windows makes integer arrays of 32 bits, which hold only two seconds' worth of nanoseconds."""

import sys

import numpy as np
import pandas as pd
import pytest

from torchlattice import read_history


def narrowed(array):
    fits = array.dtype == np.int64 and (array == array.astype(np.int32)).all()
    return array.astype(np.int32) if fits else array


class WindowsNumPy:
    """Its integers are int32 wherever they fit, unless int64 is asked for."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if name not in ("arange", "array", "full", "zeros"):
            return function

        def make(*args, **options):
            array = function(*args, **options)
            return array if any(given is np.int64 for given in (*args, *options.values())) else narrowed(array)

        return make


@pytest.fixture(autouse=True)
def windows(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("torchlattice.history."):
            for key, value in list(vars(module).items()):
                if value is np:
                    monkeypatch.setattr(module, key, WindowsNumPy())
                elif isinstance(value, np.ndarray):
                    monkeypatch.setattr(module, key, narrowed(value))


@pytest.mark.parametrize(("header", "step"), [("settlement period", "30min"), ("hour", "1h")])
def test_numbered_intervals_run_through_a_day_of_25_hours(write, header, step):
    times = pd.date_range("2021-10-30", "2021-11-02", freq=step, tz="Europe/London", inclusive="left")
    numbers = (times - times.normalize()) // pd.Timedelta(step) + 1
    rows = pd.DataFrame({"date": times.strftime("%Y-%m-%d"), header: numbers, "price": np.arange(len(times)) + 0.5})
    table = read_history(write(rows.to_csv(index=False)), timezone="Europe/London")
    assert list(table.index) == list(times)


def test_the_user_s_zone_is_known_by_its_winter_letters_in_summer(write):
    # CST is also Chicago's, an hour behind Havana's.
    rows = "".join(f"2021-07-01 {hour:02}:00 CST,{hour}.5\n" for hour in range(24))
    table = read_history(write(f"time,price\n{rows}"), timezone="America/Havana")
    assert table.index[0] == pd.Timestamp("2021-07-01 05:00", tz="UTC")
