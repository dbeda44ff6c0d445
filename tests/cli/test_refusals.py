from pathlib import Path

import pytest

import torchlattice as tl
from torchlattice.cli import settings


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["stpes=3"], "Unknown key 'stpes'. Did you mean 'steps'?"),
        (["+stpes=3"], "Unknown key 'stpes'. Did you mean 'steps'?"),
        (["++data.pth=a.csv"], "Did you mean 'data.path'?"),
        (["solver.hessian=exact"], "a setting of solver=sqp"),
        (["solver=newton"], "Choose from alternating, custom, lagrangian, parametric, sqp"),
        (["market=null"], "Unknown market 'null'"),
        (["market=usdrub"], "Add data.path=FILE"),
        (["data=a.csv"], "as in data.path="),
        (["data.path=absent.csv"], "no such file"),
        (["data.path=my", "big", "file.csv", "steps=2"], "write 'data.path=my big file.csv'"),
        (["data.columns=[gold]"], "no column 'gold'"),
        (["data.columns=[sp500]", "market.columns.sp50={kind:price}"], "'sp50' is described"),
        (["market.columns.3 Mo={kind:rate}"], "Write 'market.columns={3 Mo:{kind:rate}}'"),
        (["data.start=2018-12-20"], "too short"),
        (["nodes=3,4"], "for a sweep add -m"),
        (["nodes=0"], "nodes must be a whole number"),
        (["samples=1000000000"], "too large"),
        (["steps=${absent}"], "'absent' not found"),
        (["device=cuda:99"], "is absent"),
        (["threads=0"], "threads must be"),
        (["export=xml"], "Choose from mspformat"),
        (["model=brownian", "data.path=a.csv"], "data.path would have no effect"),
        (["model=brownian", "nodes=[5,1]"], "Stage 2"),
        (["paths.growth=1.01"], "no paths.file"),
        (["--steps", "3"], "key=value"),
        (["absent.yaml"], "Cannot read absent.yaml"),
    ],
)
def test_bad_input_gets_one_message_and_no_lattice(refusal, arguments, words):
    assert words in refusal(*arguments)
    assert not list(Path().rglob("lattice.safetensors"))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stpes: 3", "Did you mean 'steps'?"),
        ("data.pth: a.csv", "Did you mean 'data.path'?"),
        ("steps: [", "is not YAML"),
        ("- steps", "key: value"),
        ("defaults: [{market: usdrub}]", "no defaults list"),
    ],
)
def test_a_faulty_job_file(refusal, text, words):
    Path("job.yaml").write_text(text)
    assert words in refusal("job.yaml")


def test_help_explains_every_key_and_option(command):
    text = command("--help").out
    for group in settings.GROUPS:
        for name in settings.options(group):
            keys = [key for key in settings.dotted(settings.defaults(**{group: name})) if not key.endswith(".name")]
            assert [word for word in [name, *keys] if word not in text] == []


def test_the_version_is_ours(command):
    assert command("--version").out == f"torchlattice {tl.__version__}\n"
