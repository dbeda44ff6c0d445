from types import SimpleNamespace

import pandas as pd
import pytest
import torch

from experiments.examples import decision_training
from experiments.examples.decision_training import Generator, Market, soft_earnings
from experiments.helpers import harness

SMALL = SimpleNamespace(steps=4, nodes=15, strike=30, softness=0.3)


def run(folder, *arguments):
    return harness.run(decision_training.experiment, "decision_training", [*arguments, f"output={folder}"])


def test_the_generator_starts_at_the_maximum_of_the_likelihood():
    history = Market(0.05).paths(100, 6, 0)
    generator = Generator(history)
    generator.surprise(history).backward()
    assert max(abs(parameter.grad) for parameter in generator.parameters()) < 1e-10


def test_the_gradient_through_the_lattice_and_the_decision_is_the_slope_of_the_earnings():
    history = Market(0.05).paths(500, SMALL.steps, 0)
    generator = Generator(history)
    soft_earnings(generator, history, SMALL, 0).backward()
    ends = []
    with torch.no_grad():
        for change in (0.15, -0.3):
            generator.log_volatility += change
            ends.append(soft_earnings(generator, history, SMALL, 0).item())
    assert generator.log_volatility.grad.item() == pytest.approx((ends[0] - ends[1]) / 0.3, rel=0.25)


def test_among_spikes_training_on_the_decision_gains_and_the_truth_is_not_beaten(small_run):
    folder = small_run("decision_training")
    table = pd.read_csv(folder / "decision_training.csv", index_col="method")
    likelihood, decision, truth = (table.loc[method] for method in decision_training.METHODS)
    assert decision["gain"] > 4 * decision["gain_error"] > 0
    assert decision["earned"] < truth["earned"] + 3 * truth["error"]
    assert decision["surprise"] > likelihood["surprise"]
    assert (folder / "decision_training.png").stat().st_size > 0


@pytest.mark.parametrize("argument", ["steps=1", "softness=0", "seeds=3", "seeds=[-1]", "markets.spiky=2"])
def test_bad_settings_are_refused(tmp_path, argument):
    assert run(tmp_path, argument) == 2
