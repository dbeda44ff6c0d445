import pandas as pd
import pytest
import torch

import torchlattice as tl
from experiments.examples import calibration, recurrent
from experiments.helpers import harness


def test_calibration_recovers_both_volatilities(small_run):
    folder = small_run("calibration")
    assert pd.read_csv(folder / "calibration.csv")["found"].tolist() == pytest.approx([0.15, 0.3], rel=0.02)


@pytest.mark.parametrize("argument", ["steps=3", "start=[0.2]", "volatility=[0.2,0]"])
def test_calibration_refuses_bad_settings(tmp_path, argument):
    assert harness.run(calibration.experiment, "calibration", [argument, f"output={tmp_path}"]) == 2


def test_training_leaves_the_global_generator_alone(tmp_path):
    state = torch.get_rng_state()
    arguments = ["iterations=1", "window=5", "steps=1", "nodes=6", "samples=32", "paths=100", "days=1"]
    assert harness.run(recurrent.experiment, "recurrent", [*arguments, f"output={tmp_path}"]) == 0
    assert torch.equal(state, torch.get_rng_state())


def test_the_trained_generator_beats_a_constant_covariance_and_its_lattice_is_sound(small_run):
    folder = small_run("recurrent")
    trained, constant = pd.read_csv(folder / "fit.csv")["held_out_loss"]
    assert trained < constant
    table = pd.read_csv(folder / "lattice.csv")
    assert table["lattice_std"].tolist() == pytest.approx(table["generator_std"].tolist(), rel=0.1)
    assert tl.check(tl.load(folder / "lattice.safetensors")).ok
