from pathlib import Path

import pytest

import torchlattice as tl


@pytest.fixture
def lattice(command):
    """A martingale in two variables, saved in the folder `job`."""
    nodes = [[[100, 10]], [[90, 11], [110, 9]], [[80, 12], [100, 10], [120, 8]]]
    transitions = [[[0.5, 0.5]], [[0.5, 0.5, 0], [0, 0.5, 0.5]]]
    made = tl.Lattice(nodes=nodes, transitions=transitions, forwards=nodes[:-1], names=["b", "a"])
    made.save("job/lattice.safetensors")
    return made


def test_check_exits_with_one_when_a_node_has_moved(command, lattice):
    assert command("check", "job").status == 0
    lattice.nodes[2][0, 0] += 1
    lattice.save("moved, 1.safetensors")
    status, out, _ = command("check", "moved, 1.safetensors")
    assert status == 1 and "stage 1, node 0" in out and "'b'" in out
    assert command("check", "moved, 1.safetensors", "tolerance=0.01").status == 0


def test_check_shows_the_saved_comparison_with_the_model(command, small):
    command(*small, "output=job")
    assert "kurtosis" in command("check", "job").out


@pytest.mark.parametrize(("format", "place"), [("mspformat", "model.lattice.json"), ("msppy", "msppy")])
def test_an_export_is_audited_against_a_rule(command, lattice, format, place):
    assert command("export", "job", f"format={format}", "output=экспорт").status == 0
    file = Path("экспорт", place)
    assert "none were tested" in command("check", file).out
    assert [command("check", file, growth).status for growth in ("growth=1", "growth=[1,1.01]")] == [0, 1]
    model = ["model=brownian", "model.spot=[10,100]", "model.names=[a,b]"]  # the other order
    assert [command("check", file, *model, rate).status for rate in ("model.rate=0", "model.rate=0.1")] == [0, 1]


def test_report_needs_only_the_file(command, lattice):
    assert command("report", "job/lattice.safetensors").status == 0
    assert "arbitrage-free" in Path("job/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["check"], "takes a lattice file"),
        (["check", "absent"], "no file absent"),
        (["check", "."], "holds no lattice.safetensors"),
        (["report", "cut.safetensors"], "damaged"),
        (["check", "job", "steps=3"], "does not take 'steps'"),
        (["check", "job", "growth=0.05"], "such as 1.005"),
        (["export", "job", "format=xml"], "Choose from"),
        (["export", "job", "format=csv", "output=a.json"], "Give a folder"),
        (["export", "a.json", "output=a.json"], "its own source"),
    ],
)
def test_refusals(refusal, lattice, arguments, words):
    Path("cut.safetensors").write_bytes(Path("job/lattice.safetensors").read_bytes()[:-9])
    lattice.export("a.json")
    assert words in refusal(*arguments)
