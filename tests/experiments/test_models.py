import pandas as pd
import pytest

from experiments.helpers import harness
from experiments.studies import backtest
from tests.processes.histories import dated, reverting


def test_the_band_of_a_known_process_holds_about_nine_outcomes_in_ten(tmp_path):
    dated({"x": reverting(600, 0.3)}, "MS", "1960").to_csv(tmp_path / "x.csv")
    case = f"+histories.own={{path:{tmp_path / 'x.csv'},step:month,steps:24}}"
    assert harness.run(backtest.experiment, "backtest", ["~histories.oil", case, "dates=6", f"output={tmp_path}"]) == 0
    assert pd.read_csv(tmp_path / "backtest.csv")["held"].item() == pytest.approx(0.9, abs=0.07)


def test_the_speed_of_fitting_has_a_row_for_each_case(small_run):
    folder = small_run("fitting_speed")
    assert pd.read_csv(folder / "cases.csv")["step"].tolist() == ["month", "month", "week", "week"]
