import math

import pandas as pd
import pytest

from experiments import harness
from experiments.benchmark import experiment, verdicts
from experiments.isolation import isolated
from experiments.timings import measure
from torchlattice import LatticeError

SETTING = {"solver": "lagrangian", "kernel": "auto", "dtype": "float32", "device": "cpu"}


def test_a_run_writes_figures_hardware_and_a_plot(tmp_path):
    arguments = ["sizes=[[3,20,4,1]]", "repeats=1", "threads=1", "presets.grid.methods=[quantize,kmeans,highs,assign]"]
    assert harness.run(experiment, "benchmark", [*arguments, f"output={tmp_path}"]) == 0
    table = pd.read_csv(tmp_path / "benchmark.csv", index_col="method")
    assert table["residual"].drop("kmeans").max() < 1e-7 < table.at["kmeans", "residual"]
    assert table.at["assign", "objective"] == pytest.approx(table.at["highs", "objective"], rel=1e-6)
    assert table[["processor", "cores", "torch", "scikit-learn"]].notna().all(axis=None)
    ratio = pd.read_csv(tmp_path / "targets.csv")["measured"][0]
    assert ratio == pytest.approx(table.at["quantize", "seconds"] / table.at["kmeans", "seconds"])
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_lattices_are_judged_by_their_forwards():
    size = {"option": "put", "steps": 2, "nodes": 5, "paths": 300}
    ours, theirs, _ = measure(size, {"build": 2, "kmeans_lattice": 1, "backward": 1}, **SETTING)
    assert ours["residual"] < 1e-10 < theirs["residual"]
    assert (ours["repeats"], theirs["repeats"]) == (2, 1)
    assert math.isnan(ours["price_error"])  # no price is published for two dates


def test_targets_compare_like_with_like():
    targets = [{"of": "ours", "over": "theirs", "most": 3}, {"of": "ours", "along": "threads", "least": 1.5}]
    timings = [(2, "ours", 2.0), (2, "theirs", 1.0), (1, "ours", 5.0), (1, "theirs", 1.25)]
    rows = [
        {"preset": "p", "case": "c", "setting": "s", "threads": threads, "method": method, "seconds": seconds}
        for threads, method, seconds in timings
    ]
    found = [(row["measured"], row["holds"]) for row in verdicts(rows, {"p": {"targets": targets}})]
    assert found == [(2, "yes"), (4, "NO"), (2.5, "yes")]


@pytest.mark.parametrize("argument", ["preset=fast", "device=cuda:99", "sizes=[[1,2]]", "solver=newton", "repeats=0"])
def test_bad_settings_stop_the_run_before_any_case(tmp_path, capsys, argument):
    assert harness.run(experiment, "benchmark", [argument, f"output={tmp_path}"]) == 2
    assert "1/" not in capsys.readouterr().out


def test_a_case_has_its_own_threads_and_reports_its_failure():
    assert isolated("os:getenv", {"key": "OMP_NUM_THREADS"}, threads=3) == "3"
    with pytest.raises(LatticeError, match="JSONDecodeError"):
        isolated("json:loads", {"s": "{"})


def test_a_batch_is_timed_and_counted():
    size = {"problems": 2, "parents": 2, "samples": 30, "nodes": 4, "dim": 1}
    batch, one = measure(size, {"batch": 1, "one": 1}, **SETTING | {"kernel": "torch"}, counts=True)
    assert batch["seconds"] > 0 and batch["launches"] > 10 * batch["waits"] > 0 and one["decompositions"] > 0
