import pandas as pd
import pytest

import torchlattice as tl
from experiments.helpers import harness
from experiments.studies import comparison


@pytest.fixture(autouse=True)
def quick_market(monkeypatch):
    process = tl.GeometricBrownian(spot=[30.0, 2.0], volatility=[0.2, 0.3], rate=0.03, dividend=0.0, dt=0.25)
    monkeypatch.setattr(comparison, "market_process", lambda market, path, rates: process)


def run(folder, *arguments):
    return harness.run(comparison.experiment, "comparison", [*arguments, f"output={folder}"])


def test_every_solver_runs_from_one_start_and_is_restarted(tmp_path):
    settings = ["market=bundled", "stage=2", "sizes=[[3,32,5]]", "seeds=[0]", "starts=[explicit]"]
    assert run(tmp_path, *settings, "max_iterations=2", "restart_iterations=1") == 0
    runs, histories = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("runs", "histories"))
    assert list(runs.solver) == list(comparison.LABELS)
    assert list(runs.parents) == [3] * 5
    assert list(runs.iterations[:4]) == [2] * 4
    firsts = histories[histories.solver != "lagrangian"].groupby("solver").objective.first()
    assert list(firsts) == pytest.approx(list(runs.start_objective[:4]))
    assert (runs.residual < 1e-11).all()
    assert (runs.restart_objective <= runs.objective * (1 + 1e-12)).all()
    assert pd.read_csv(tmp_path / "comparison.csv").above_best.min() == 0
    assert (tmp_path / "convergence.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "path=FILE"),
        (["market=bundled", "solvers=[newton]"], "newton"),
        (["market=bundled", "sizes=[3,32,5]"], "[parents, samples, nodes]"),
    ],
)
def test_bad_settings(tmp_path, capsys, arguments, message):
    assert run(tmp_path, *arguments) != 0
    assert message in capsys.readouterr().err
