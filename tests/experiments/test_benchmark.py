import math
import sys

import pandas as pd
import pytest
import torch
import yaml

from experiments.benchmarks.benchmark import experiment, verdicts
from experiments.helpers import harness, job_timings, large_timings
from experiments.helpers.clock import Clock
from experiments.helpers.isolation import isolated
from experiments.helpers.timings import KINDS, measure
from torchlattice import LatticeError

SETTING = {"solver": "lagrangian", "kernel": "auto", "dtype": "float32", "device": "cpu"}


def test_a_run_writes_figures_hardware_and_a_plot(tmp_path):
    arguments = [
        "sizes=[[3,20,4,1]]",
        "repeats=1",
        "threads=1",
        "presets.grid.methods=[quantize,kmeans,highs,assign,faiss]",
    ]
    assert harness.run(experiment, "benchmark", [*arguments, f"output={tmp_path}"]) == 0
    table = pd.read_csv(tmp_path / "benchmark.csv", index_col="method")
    assert table["residual"].drop(["kmeans", "faiss"]).max() < 1e-7 < table.loc[["kmeans", "faiss"], "residual"].min()
    assert table.at["faiss", "objective"] == pytest.approx(table.at["kmeans", "objective"], rel=0.5)
    assert table.at["assign", "objective"] == pytest.approx(table.at["highs", "objective"], rel=1e-6)
    assert table[["processor", "cores", "torch", "scikit-learn"]].notna().all(axis=None)
    ratio = pd.read_csv(tmp_path / "targets.csv")["measured"][0]
    assert ratio == pytest.approx(table.at["quantize", "seconds"] / table.at["kmeans", "seconds"])
    assert (tmp_path / "scaling.png").read_bytes().startswith(b"\x89PNG")


def test_lattices_are_judged_by_their_forwards():
    size = {"option": "put", "steps": 2, "nodes": 5, "paths": 300}
    ours, theirs, _ = measure("option", size, {"build": 2, "kmeans_lattice": 1, "backward": 1}, **SETTING)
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
    batch, one = measure("batch", size, {"batch": 1, "one": 1}, **SETTING | {"kernel": "torch"}, counts=True)
    assert batch["seconds"] > 0 and batch["launches"] > 10 * batch["waits"] > 0 and one["decompositions"] > 0


def test_each_preset_names_methods_and_sizes_of_its_kind():
    for preset in yaml.safe_load((harness.CONF / "benchmark.yaml").read_text())["presets"].values():
        kind = KINDS[preset["kind"]]
        assert all(hasattr(kind.case, method) for method in preset["methods"])
        assert all(len(size) == len(kind.keys) for size in preset["sizes"])
        assert {target[key] for target in preset["targets"] for key in ("of", "over") if key in target} <= {
            *preset["methods"]
        }


def test_a_lattice_of_assets_is_priced_and_its_memory_followed():
    built, trip = measure("assets", {"dim": 2, "steps": 1, "nodes": 30}, {"build": 1, "round_trip": 1}, **SETTING)
    assert 0 < built["price_error"] == max(abs(built[f"{name}_error"]) for name in large_timings.PAYOFFS) < 0.05
    assert trip["residual"] < 1e-10 < trip["file_mb"]
    assert 0 < trip["build_seconds"] + trip["differentiate_seconds"] < trip["seconds"]
    assert not trip["build_peak_mb"] > trip["differentiate_peak_mb"]  # both are NaN on Windows


def test_an_hourly_lattice_is_timed_by_the_stage_and_built_once(monkeypatch):
    monkeypatch.setattr(large_timings, "KMEANS_RUNS", 2)
    clock = Clock(torch.device("cpu"))
    case = large_timings.HoursCase(clock, None, steps=2, nodes=4)
    assert case.stage(0)["seconds"] == clock.seconds / 2
    lattice = case.lattices[0]
    assert case.check(0)["residual"] < 1e-10 and case.report(0)["file_mb"] > 0.01 and case.kmeans(0)["seconds"] > 0
    assert case.lattices[0] is lattice


def test_only_the_first_job_finds_an_empty_cache(tmp_path, monkeypatch):
    log = tmp_path / "log"
    code = "import os, sys; cache = os.getenv('NUMBA_CACHE_DIR'); "
    code += f"print(cache and os.listdir(cache), *sys.argv[1:], file=open({str(log)!r}, 'a'), flush=True)"
    monkeypatch.setattr(job_timings, "COMMAND", (sys.executable, "-c", code))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    warm, first = measure("job", {"steps": 2, "nodes": None}, {"job": 1, "first_job": 1}, **SETTING)
    assert log.read_text().splitlines() == ["None steps=2", "None steps=2", "[] steps=2"]
    assert first["compile_seconds"] == pytest.approx(first["seconds"] - warm["seconds"])
    monkeypatch.setattr(job_timings, "COMMAND", (sys.executable, "-c", "exit('No luck')"))
    with pytest.raises(LatticeError, match="No luck"):
        measure("job", {}, {"job": 1}, **SETTING)
