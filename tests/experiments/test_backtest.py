import pandas as pd
import pytest

from experiments.helpers import harness
from experiments.studies import backtest
from tests.processes.histories import dated, reverting
from tests.processes.pretrained.networks import Autoregression
from torchlattice.processes.pretrained import chronos


def test_the_true_forecaster_scores_as_the_chosen_model_does_and_a_wrong_one_worse(tmp_path, monkeypatch):
    networks = {"right": Autoregression(0.91**0.5, memory=0.3), "narrow": Autoregression(0.1, memory=0.3)}
    monkeypatch.setattr(chronos, "load_bolt", networks.get)
    dated({"x": reverting(600, 0.3)}, "MS", "1960").to_csv(tmp_path / "x.csv")
    case = f"+histories.own={{path:{tmp_path / 'x.csv'},step:month,steps:24}}"
    arguments = ["~histories.oil", case, "dates=4", "chronos=[right,narrow]", f"output={tmp_path}"]
    assert harness.run(backtest.experiment, "backtest", arguments) == 0
    table = pd.read_csv(tmp_path / "comparison.csv", index_col="forecaster")
    assert table.loc[["auto", "right"], "score"].tolist() == pytest.approx([1, 1], abs=0.04)
    assert table.loc["narrow", "score"] > 1.2 and table.loc["narrow", "held"] < 0.3 < 0.8 < table.loc["right", "held"]
    assert pd.read_csv(tmp_path / "backtest.csv")["held"].item() == table.loc["auto", "held"]
