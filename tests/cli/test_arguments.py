from pathlib import Path

import pytest
from hypothesis import given, settings, strategies

from tests.private_api import relying_on
from torchlattice.cli.application import compose_settings
from torchlattice.cli.quoting import is_sweep, to_override

AWKWARD = ["Курс доллара.csv", "a,b.csv", "[old] rates (1).csv", "2020", "it's.csv", "a=b.csv", r"C:\new\a.csv", "${x}"]
names = strategies.text("ab1 .,[](){}'\"\\$=:éЖ-_#*?", min_size=1, max_size=8)


@pytest.mark.parametrize("path", AWKWARD)
def test_a_path_arrives_as_typed(path):
    composed = compose_settings([f"data.path={path}", f"output={path}"])
    assert composed["data"]["path"] == composed["output"] == path


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(names, names)
def test_any_file_name_arrives_as_typed(folder, name):
    path = f"{folder}/{name}.csv"
    assert compose_settings([f"data.path={path}"])["data"]["path"] == path


@pytest.mark.parametrize(
    ("argument", "value"),
    [
        ("data.columns=[3 Mo,period_1.0,2020,Цена (руб)]", ["3 Mo", "period_1.0", "2020", "Цена (руб)"]),
        ("data.columns=['Close, adjusted',1.50]", ["Close, adjusted", "1.50"]),
        ("data.columns=Close", ["Close"]),
        ("data.path=[курс.csv, b c.xlsx]", ["курс.csv", "b c.xlsx"]),
        ("data.path='a b.csv'", "a b.csv"),
        ("data.rename={Курс ЦБ:spot}", {"Курс ЦБ": "spot"}),
        ("data.separator=;", ";"),
        ("data.decimal=,", ","),
        ("data.end=2020-12", "2020-12"),
    ],
)
def test_lists_mappings_and_marks(argument, value):
    assert compose_settings([argument])["data"][argument.partition("=")[0].removeprefix("data.")] == value


def test_the_command_line_overrules_the_job_file_which_overrules_the_defaults(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("job.yaml").write_text("steps: 4\nnodes: 9\npaths:\ndata.path: a.csv\nsolver: sqp\nsolver.hessian: exact\n")
    composed = compose_settings(["nodes=7", "job.yaml"])
    assert (composed["steps"], composed["nodes"], composed["seed"], composed["data"]["path"]) == (4, 7, 0, "a.csv")
    assert (composed["solver"]["name"], composed["solver"]["hessian"]) == ("sqp", "exact")
    assert compose_settings(["job.yaml", "solver=lagrangian"])["solver"]["name"] == "lagrangian"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_job_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "job.yaml").write_bytes("data:\r\n  path: курс.csv\r\n".encode(encoding))
    assert compose_settings([str(tmp_path / "job.yaml")])["data"]["path"] == "курс.csv"


@pytest.mark.parametrize("source", ["hydra.mode=MULTIRUN", "sweep.yaml"])
def test_a_sweep_may_be_asked_for_by_hydras_mode(command, tmp_path, source):
    (tmp_path / "sweep.yaml").write_text("hydra: {mode: MULTIRUN}")
    assert "0 of 1 jobs finished" in command(source, "threads=0").out  # the job fails at once


def test_hydra_lends_its_parser_and_its_quoting():
    with relying_on("hydra-core", "cli/quoting.py"):
        assert to_override("key=Курс 'ЦБ'", sweep=False) == r"key='Курс \'ЦБ\''"
        assert to_override("key=[1,2]", sweep=False) == "key=[1,2]"
        assert is_sweep("key=1,2") and not is_sweep("key=[1,2]")
