import numpy as np
import pytest
import torch
from scipy.special import ndtri

from tests.processes.histories import tensor
from torchlattice.processes.pretrained.distribution import TAIL_STRETCH, KnotDistribution, remap
from torchlattice.processes.pretrained.regression import SurrogateRegression

LEVELS = np.arange(1, 10) / 10
DECILES = KnotDistribution(LEVELS)
SKEWED = tensor([[-1.0, -0.6, -0.3, -0.3, 0.0, 0.1, 0.4, 0.9, 1.5]])


def test_the_given_quantiles_are_kept_and_each_tail_is_a_stretched_normal_one():
    drawn = DECILES.draw(DECILES.knots(SKEWED), tensor([[*LEVELS, 0.01, 0.99]]))[0].numpy()
    beyond = 1 + TAIL_STRETCH * (ndtri(0.99) / ndtri(0.9) - 1)
    assert drawn == pytest.approx([*SKEWED[0].tolist(), -beyond, 1.5 * beyond])


@pytest.mark.parametrize("logs", [False, True])
def test_the_centre_is_the_mean_of_the_draws(logs):
    knots = DECILES.knots(SKEWED)
    drawn = DECILES.draw(knots, tensor((np.arange(200_000)[None] + 0.5) / 200_000))
    assert (drawn.diff() >= 0).all()
    mean = drawn.exp().mean().log() if logs else drawn.mean()
    assert DECILES.centre(knots, logs).item() == pytest.approx(mean.item(), abs=1e-5)


def test_a_map_is_flat_beyond_its_ends_and_takes_ties():
    mapped = remap(tensor([-9.0, 0.5, 1.0, 2.0, 9.0]), tensor([0.0, 1.0, 1.0, 3.0]), tensor([0.0, 2.0, 2.0, 3.0]))
    assert mapped.tolist() == [0.0, 1.0, 2.0, 2.5, 3.0]


def test_the_regression_finds_a_linear_rule_and_its_quantiles_never_cross_far_from_it():
    random = np.random.default_rng(0)
    last, changes = tensor(random.normal(size=200)), tensor(random.normal(size=(200, 6)))
    widths = (1 + 0.2 * changes[:, :1].abs() + 0.1 * last[:, None]).numpy()
    truth = (0.8 * last + 0.3 * changes[:, 1]).numpy()[:, None] + widths * ndtri(LEVELS)
    fit = SurrogateRegression.fit(last[:64], changes[:64], truth[:64], median=4)
    assert np.abs(fit.quantiles(last, changes).numpy() - truth)[64:].mean() < 0.01 and fit.error < 0.001
    assert (fit.quantiles(100 * last, torch.zeros_like(changes)).diff() > 0).all()
