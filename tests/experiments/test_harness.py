import pandas as pd
import pytest

from experiments.helpers import harness


@pytest.fixture(autouse=True)
def conf(tmp_path, monkeypatch):
    (tmp_path / "conf").mkdir()
    (tmp_path / "conf" / "squares.yaml").write_text("sizes: [1, 2]  # which\ndata: {path: null}\n")
    monkeypatch.setattr(harness, "CONF", tmp_path / "conf")
    monkeypatch.chdir(tmp_path)


def squares(config, output):
    output.table("squares", [{"size": size, "third": size**2 / 3, **config.data} for size in config.sizes])
    figure, axes = harness.subplots()
    axes.plot(config.sizes)
    output.figure("squares", figure)


def test_an_experiment_writes_its_table_figure_and_config(tmp_path):
    assert harness.run(squares, "squares", ["sizes=[2,4]", "data.path=курс (1).csv"]) == 0
    folder = tmp_path / "outputs/experiments/squares"
    assert sorted(path.name for path in folder.iterdir()) == ["config.yaml", "squares.csv", "squares.png"]
    table = pd.read_csv(folder / "squares.csv")
    assert table["third"].tolist() == pytest.approx([4 / 3, 16 / 3], rel=1e-15) and table["path"][0] == "курс (1).csv"


def test_a_sweep_gives_each_job_a_folder(tmp_path):
    assert harness.run(lambda config, output: output.table("t", [vars(config)]), "squares", ["-m", "sizes=1,2"]) == 0
    assert [pd.read_csv(path)["sizes"][0] for path in sorted(tmp_path.glob("outputs/*/*/*/t.csv"))] == [1, 2]


@pytest.mark.parametrize("typo", ["size=3", "+size=3"])
def test_an_unknown_key_is_refused(typo, capsys):
    assert harness.run(squares, "squares", [typo]) == 2
    message = capsys.readouterr().err
    assert "'size'" in message and "Traceback" not in message


def test_help_shows_the_commented_settings(capsys):
    assert harness.run(squares, "squares", ["--help"]) == 0
    assert "# which" in capsys.readouterr().out
