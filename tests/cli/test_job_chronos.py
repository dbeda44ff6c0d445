from pathlib import Path

import torchlattice as tl
from tests.processes.pretrained.networks import TINY, tiny_folder
from torchlattice.processes.pretrained import bolt


def test_the_bundled_history_becomes_a_lattice_that_passes_its_check(command):
    folder = tiny_folder()
    model = ["model=chronos", "model.probes=32"]
    status, out, err = command(*model, f"model.pretrained={TINY}", "steps=4", "nodes=12", "output=out")
    assert status == 0 and "arbitrage-free" in out, err
    lattice = tl.load("out/lattice.safetensors")
    assert lattice.rules == ["carry", "carry", "mean"] and min(nodes.min() for nodes in lattice.nodes) > 0
    assert TINY in Path("out/report.html").read_text()
    assert command("check", "out").status == 0
    assert command("check", "out", *model, f"model.pretrained={folder}").status == 0


def test_a_model_that_cannot_be_loaded_is_refused_in_one_line(refusal, monkeypatch):
    monkeypatch.setattr(bolt, "find_spec", lambda name: True)
    assert "neither a folder nor" in refusal("model=chronos", "model.pretrained=./absent")
    monkeypatch.setattr(bolt, "find_spec", lambda name: None)
    assert "--extra chronos" in refusal("model=chronos")
