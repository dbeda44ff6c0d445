import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from tests.processes.histories import power
from torchlattice.processes.market.schedule import Period, StageSchedule, parse_period


@pytest.mark.parametrize(
    ("text", "period"),
    [
        ("hour", (60, "min")),
        ("15min", (15, "min")),
        ("30 Minutes", (30, "min")),
        ("4H", (240, "min")),
        ("48h", (2, "D")),
        ("15m", (15, "M")),
        ("2y", (24, "M")),
    ],
)
def test_lengths(text, period):
    assert parse_period(text, "step") == Period(*period)


@settings(max_examples=60)
@given(
    st.sampled_from(
        ["5min", "15min", "hour", "90min", "2h", "4h", "5h", "day", "3D", "week", "2W", "month", "quarter"]
    ),
    st.sampled_from([None, "Europe/Berlin", "America/New_York", "Australia/Adelaide", "Asia/Kathmandu"]),
    st.sampled_from(["2023-03-11", "2023-03-25", "2023-04-01", "2023-09-30", "2023-10-28", "2023-11-04"]),
    st.integers(0, 600),
)
def test_every_time_lies_within_its_stage(step, zone, date, rows):
    times = pd.date_range(date, periods=2000, freq="5min", tz=zone)
    schedule = StageSchedule.checked(times[: rows + 2], step)
    stages = schedule.stages(times)
    assert stages[rows + 1] == 0 and (np.diff(stages) >= 0).all()
    assert (schedule.beginnings(stages) <= times).all() and (times < schedule.beginnings(stages + 1)).all()


def test_hours_follow_one_another_through_a_clock_change_and_blocks_keep_their_hours():
    history = power("2023-10-28 23:00", days=21, zone="Europe/Berlin")
    assert [date[11:] for date in tl.Energy.fit(history, step="hour").dates(5)[2:]] == [
        "01:00:00+02:00",
        "02:00:00+02:00",
        "02:00:00+01:00",
        "03:00:00+01:00",
    ]
    blocks = [date[11:] for date in tl.Energy.fit(history, step="4h").dates(2)]
    assert blocks == ["20:00:00+02:00", "00:00:00+02:00", "04:00:00+01:00"]


@pytest.mark.parametrize("model", [tl.ArimaGarch, tl.MeanReverting, tl.Schwartz, tl.Energy])
def test_times_pass_through_building_saving_exports_and_the_report(model, tmp_path):
    history = power("2023-03-25 23:00", days=14, zone="Europe/Berlin") + 50
    process = model.fit(history, step="hour")
    assert process.dt == pytest.approx(1 / 8760)
    lattice = tl.build(process, 4, 5)
    assert lattice.dates[2:4] == ["2023-03-26T01:00:00+01:00", "2023-03-26T03:00:00+02:00"]
    lattice.save(tmp_path / "saved")
    assert tl.load(tmp_path / "saved").dates == lattice.dates
    lattice.export(tmp_path / "tables", format="csv")
    assert pd.read_csv(tmp_path / "tables" / "nodes.csv")["date"].unique().tolist() == lattice.dates
    line = lattice.plot().axes[0].collections[-1].get_offsets()[:, 0]
    np.testing.assert_allclose(24 * (np.unique(line) - np.floor(line.max())), [-1, 0, 1, 2, 3], atol=1e-4)


def test_a_market_that_closes_at_night_has_no_hourly_stages():
    with pytest.raises(tl.InputError, match=r"round the clock.*step=day"):
        tl.Energy.fit(power().between_time("09:00", "16:00"), step="hour")
    with pytest.raises(tl.InputError, match="shorter than the history's"):
        tl.Energy.fit(power(), step="15min")
