import json

import numpy as np
import pandas as pd
import pytest

from torchlattice import InputError, read_history
from torchlattice.history.common.clock import on_local_clock
from torchlattice.history.common.frequency import frequency
from torchlattice.history.common.messages import summary
from torchlattice.history.prepare import complete

TIMES = pd.date_range("2021-01-01", "2021-12-31 23:00", freq="h", tz="Europe/Berlin")


def frame(index):
    return pd.DataFrame({"x": np.arange(len(index)) + 0.5}, index)


@pytest.mark.parametrize("index", [TIMES, TIMES.tz_localize(None), TIMES.tz_localize(None) + pd.Timedelta("1h")])
def test_a_user_s_frame_gets_its_zone_and_its_starts(index):
    table = frame(index)
    table.attrs["notes"] = ["mine"]
    placed = on_local_clock(table)
    assert list(placed.index) == list(TIMES)
    assert placed["x"].is_monotonic_increasing
    assert json.loads(json.dumps(placed.attrs))["notes"] == ["mine"]
    assert table.attrs == {"notes": ["mine"]}
    pd.testing.assert_frame_equal(on_local_clock(placed), placed)


def test_times_without_a_sign_of_a_zone_stay_as_they_are():
    hours = pd.date_range("2021-01-01", periods=8760, freq="h")
    gappy = hours[np.random.default_rng(0).random(8760) < 0.8].drop(pd.Timestamp("2021-03-28 02:00"), errors="ignore")
    for index in (hours, gappy, hours[::24], hours.tz_localize("UTC").tz_convert("Europe/Berlin")):
        assert on_local_clock(frame(index)).index.equals(index)


def test_a_slice_is_not_taken_for_ends():
    part = read_history(frame(TIMES), timezone="Europe/Berlin").iloc[4320:4368]
    assert (part.index[0].hour, part.index[-1].hour) == (1, 0)
    assert on_local_clock(part).index.equals(part.index)


def test_other_repeats_are_refused():
    with pytest.raises(InputError, match="repeated date, 2021-01-01 05:00"):
        on_local_clock(frame(TIMES.insert(5, TIMES[5])))


def test_a_zone_aware_history_is_summarised_and_completed():
    table = frame(TIMES)
    table.iloc[7] = np.nan
    assert frequency(table.index) == ("intraday", pytest.approx(8766))
    assert "8759 dates from 2021-01-01 00:00:00+01:00 to 2021-12-31 23:00:00+01:00" in summary(complete(table))
