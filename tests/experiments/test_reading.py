import pandas as pd
import pytest

from experiments.helpers.large_files import FORMATS, history, refuse
from torchlattice import read_history


@pytest.mark.parametrize("name", FORMATS)
def test_each_format_holds_the_same_history(tmp_path, name):
    FORMATS[name](history(40), tmp_path / "file")
    assert read_history(tmp_path / "file").to_numpy().tolist() == history(40).to_numpy().tolist()


def test_a_run_reports_growth_and_refusals(small_run):
    folder = small_run("reading")
    assert pd.read_csv(folder / "scaling.csv")["times_rows"][1] == 10
    assert pd.read_csv(folder / "quarter_hours.csv")["rows"].tolist() == [35_040]
    assert pd.read_csv(folder / "limits.csv")["refused"].tolist() == [True]


def test_a_file_within_the_limits_does_not_count_as_refused(tmp_path):
    history(5).to_csv(tmp_path / "file")
    assert not refuse(str(tmp_path / "file"), "history")["refused"]
