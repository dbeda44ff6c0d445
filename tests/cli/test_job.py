import math
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import torchlattice as tl

QUICK = ["steps=2", "nodes=12", "samples=64", "report=false", "output=out"]
PLAIN_FIT = ["model.order=[0,1,0]", "model.garch=[0,0]"]


def saved(folder="out"):
    return tl.load(Path(folder, "lattice.safetensors"))


def assert_exact(lattice):
    for transitions, successors, forwards in zip(lattice.transitions, lattice.nodes[1:], lattice.forwards, strict=True):
        np.testing.assert_allclose(transitions.numpy() @ successors.numpy(), forwards.numpy(), rtol=1e-10)


def test_with_no_source_it_builds_on_the_bundled_series_and_says_where(command):
    status, out, _ = command("steps=2", "nodes=10", "samples=64", "data.start=2017", *PLAIN_FIT)
    (folder,) = Path("outputs").iterdir()
    assert status == 0 and {path.name for path in folder.iterdir()} == {
        "lattice.safetensors",
        "report.html",
        "config.yaml",
    }
    for text in ("Stage 2/2", "distortion", "worst forward error", str(folder / "report.html")):
        assert text in out
    lattice = saved(folder)
    assert tl.check(lattice).verdicts == ["arbitrage-free", "arbitrage-free", "mean-preserving"]
    assert lattice.names == ["sp500", "nasdaq", "wti"] and lattice.dates == ["2018-12-28", "2019-01-28", "2019-02-28"]
    assert_exact(lattice)


def test_a_market_gives_its_columns_their_forwards(command, history):
    history.assign(other=history["usdrub"] ** 2).to_csv("курс, 2020 [a].csv")
    assert command("market=usdrub", "data.path=курс, 2020 [a].csv", *PLAIN_FIT, *QUICK).status == 0
    lattice, last = saved(), history.iloc[-1]
    parity = last["usdrub"] * (1 + last["rub_1m"] / 1200) / (1 + last["usd_1m"] / 1200 * 365 / 360)
    assert lattice.names == list(history) and float(lattice.forwards[0][0, 0]) == pytest.approx(parity, rel=1e-9)
    assert_exact(lattice)


def test_a_file_alone_keeps_means_and_names_what_it_left_out(command, history):
    history[["usdrub"]].assign(Volume=range(260)).to_csv("prices.csv")
    status, out, _ = command("data.path=prices.csv", *PLAIN_FIT, *QUICK)
    assert status == 0 and "Left out 'Volume'" in out and saved().names == ["usdrub"]
    assert "mean-preserving" in out and "arbitrage-free" not in out


@pytest.mark.parametrize("market", ["market=mine.yaml", "market.columns.usdrub={forward:carry,rate:0.06}", "job.yaml"])
def test_a_market_of_ones_own(command, history, market):
    history[["usdrub"]].to_csv("prices.csv")
    Path("mine.yaml").write_text("name: mine\ncolumns:\n  usdrub: {forward: carry, rate: 0.06}\n")
    Path("job.yaml").write_text("market: mine.yaml\n")
    assert command(market, "data.path=prices.csv", *PLAIN_FIT, *QUICK).status == 0
    assert float(saved().forwards[0]) == pytest.approx(history["usdrub"].iloc[-1] * math.exp(0.005), rel=1e-12)


def test_a_rule_follows_its_column_in_another_case(command):
    status, out, _ = command("data.columns=[SP500]", "data.start=2017", *PLAIN_FIT, *QUICK)
    assert status == 0 and saved().rules == ["carry"] and "left out: 'nasdaq', 'wti'" in out


def test_files_are_joined_in_a_job_file(command, history):
    history[["usdrub"]].set_axis(["курс"], axis=1).shift(1, "D").to_csv("spot.csv")
    history[["rub_1m", "usd_1m"]].to_csv("rates.csv")
    Path("job.yaml").write_text(
        "data:\n  path:\n    - {path: spot.csv, rename: {курс: spot}, shift: -1}\n"
        "    - {path: rates.csv, columns: [rub_1m]}\n",
        encoding="utf-8",
    )
    assert command("job.yaml", *PLAIN_FIT, *QUICK).status == 0
    assert saved().names == ["spot", "rub_1m"]
    assert saved().nodes[0][0].tolist() == pytest.approx(history[["usdrub", "rub_1m"]].iloc[-1].tolist())


def test_a_seasonal_history_gets_a_model_with_seasons(command):
    months = pd.date_range("2000-01-01", periods=120, freq="MS", name="date")
    inflow = np.exp(np.sin(months.month * np.pi / 6) + 0.1 * np.random.default_rng(0).normal(size=120))
    pd.DataFrame({"inflow": np.asarray(inflow)}, index=months).to_csv("inflow.csv")
    status, out, _ = command("data.path=inflow.csv", *QUICK)
    assert status == 0 and ("Chose model=seasonal" in out or "Chose model=energy" in out)


def test_the_saved_config_and_command_each_build_the_same_lattice(command, small):
    assert command(*small, "model.names=[курс ${x}]", "seed=3", "output=first").status == 0
    first = saved("first")
    assert command("first/config.yaml", "report=false", "output=second").status == 0
    assert command(*shlex.split(first.config["command"])[1:], "report=false", "output=third").status == 0
    for again in (saved("second"), saved("third")):
        assert again.names == ["курс ${x}"] and again.nodes[-1].tolist() == first.nodes[-1].tolist()


def test_other_settings_get_another_default_folder(command, small):
    assert [command(*small, seed).status for seed in ("seed=0", "seed=1", "seed=1")] == [0, 0, 0]
    assert sorted(saved(folder).seed for folder in Path("outputs").iterdir()) == [0, 1]


def test_a_list_of_nodes_sets_the_steps(command):
    assert command("model=brownian", "nodes=[3,6]", "samples=32", "report=false", "output=out").status == 0
    assert [len(nodes) for nodes in saved().nodes] == [1, 3, 6]


@pytest.mark.parametrize("solver", ["alternating", "parametric", "sqp"])
def test_each_of_the_papers_solvers_builds(command, small, solver):
    arguments = [f"solver={solver}", "solver.max_iterations=2", "construction=paper", "output=out"]
    assert command(*small, "steps=2", *arguments).status == 0
    assert_exact(saved())


@pytest.mark.parametrize("file", ["paths.npy", "paths.csv"])
def test_a_file_of_paths_with_a_growth_rule(command, file):
    returns = 0.05 * np.random.default_rng(0).normal(size=(300, 3))
    paths = 100 * np.exp(np.c_[np.zeros(300), returns].cumsum(1))
    np.save("paths.npy", paths)
    pd.DataFrame(paths).rename_axis(index="path", columns="step").stack().rename("price").to_csv("paths.csv")
    arguments = ["paths.growth=1.01", "steps=2", "nodes=6", "report=false", "output=out"]
    assert command(f"paths.file={file}", *arguments).status == 0
    lattice = saved()
    assert lattice.steps == 2 and float(lattice.probabilities[2] @ lattice.nodes[2]) == pytest.approx(102.01, rel=1e-10)


def test_paths_that_begin_one_step_ahead(command):
    np.save("future.npy", 100 * np.exp(0.05 * np.random.default_rng(0).normal(size=(300, 3)).cumsum(1)))
    arguments = ["paths.file=future.npy", "nodes=6", "report=false"]
    assert command(*arguments, "paths.today=100", "output=out").status == 0
    assert saved().steps == 3 and saved().nodes[0].item() == 100
    assert command(*arguments, "output=other").out.count("paths.today") == 1
