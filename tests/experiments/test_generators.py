import pandas as pd
import pytest
import torch

import torchlattice as tl
from experiments import calibration, harness, recurrent


def test_calibration_recovers_both_volatilities(tmp_path):
    arguments = ["steps=2", "nodes=25", "iterations=13", "start=[0.17,0.27]", f"output={tmp_path}"]
    assert harness.run(calibration.experiment, "calibration", arguments) == 0
    assert pd.read_csv(tmp_path / "calibration.csv")["found"].tolist() == pytest.approx([0.15, 0.3], rel=0.02)


@pytest.mark.parametrize("argument", ["steps=3", "start=[0.2]", "volatility=[0.2,0]"])
def test_calibration_refuses_bad_settings(tmp_path, argument):
    assert harness.run(calibration.experiment, "calibration", [argument, f"output={tmp_path}"]) == 2


def test_the_trained_generator_beats_a_constant_covariance_and_its_lattice_is_sound(tmp_path):
    state = torch.get_rng_state()
    arguments = ["iterations=40", "window=30", "steps=2", "nodes=12", "samples=128", "paths=4000", "days=2"]
    assert harness.run(recurrent.experiment, "recurrent", [*arguments, f"output={tmp_path}"]) == 0
    assert torch.equal(state, torch.get_rng_state())
    trained, constant = pd.read_csv(tmp_path / "fit.csv")["held_out_loss"]
    assert trained < constant
    table = pd.read_csv(tmp_path / "lattice.csv")
    assert table["lattice_std"].tolist() == pytest.approx(table["generator_std"].tolist(), rel=0.1)
    assert tl.check(tl.load(tmp_path / "lattice.safetensors")).ok
