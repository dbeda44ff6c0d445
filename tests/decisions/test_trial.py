import copy
import math
import pickle

import numpy as np
import pytest
import torch

import torchlattice as tl
from experiments.helpers.baselines import binomial
from torchlattice.decisions.trial import Trial

DISCOUNT = math.exp(-0.06 / 6)
STOCK = tl.GeometricBrownian(36.0, 0.2, 0.06, dt=1 / 6)
SMALL = tl.Lattice(
    nodes=[[10], [8, 12], [6, 10, 14]], transitions=[[[0.5, 0.5]], [[0.5, 0.5, 0], [0, 0.5, 0.5]]], names=["gas"]
)
ALL_PATHS = [[10, 8, 6], [10, 8, 10], [10, 12, 10], [10, 12, 14]]  # of SMALL, and equally likely


def put(values, t):
    return 40 - values[:, 0]


@pytest.fixture(scope="module")
def option():
    return tl.bermudan(tl.build(STOCK, 6, 40), put, discount=DISCOUNT)


def test_a_puts_policy_earns_its_true_value(option):
    trial = option.evaluate(STOCK)
    assert trial.promised == option.value.item() and trial.paths == 100_000
    assert 0 < trial.error < 0.015
    assert trial.earned == pytest.approx(binomial(36, 40, 0.06, 0.2, 1, 6, substeps=200), abs=3 * trial.error)


def test_a_calmer_world_pays_less_than_was_promised(option):
    trial = option.evaluate(tl.GeometricBrownian(36.0, 0.1, 0.06, dt=1 / 6), paths=20_001)
    assert trial.paths == 20_001 and trial.earned < trial.promised - 10 * trial.error


def test_the_seed_decides_the_paths_and_the_error_covers_their_spread(option):
    trials = [option.evaluate(STOCK, 2000, seed) for seed in range(20)]
    assert trials[3] == option.evaluate(STOCK, 2000, 3)
    assert 0.3 < np.std([trial.earned for trial in trials]) / trials[0].error < 1.3


@pytest.mark.parametrize("seed", range(8))
def test_on_all_the_paths_of_its_lattice_a_policy_earns_what_it_promised(seed):
    random = np.random.default_rng(seed)
    strike, rate = random.uniform(7, 13), random.uniform(0, 0.02)
    terms = {
        "discount": (lambda x, t: 1 - rate * x[:, 0]) if seed % 2 else random.uniform(0.8, 1, 2),
        "stages": [[1, 2], [0, 1, 2], [0, 2], [0, 1]][seed // 2],
    }
    results = [
        tl.bermudan(SMALL, lambda x, t: strike - x[:, 0], **terms),
        tl.swing(SMALL, lambda x, t: x[:, 0] - strike, volume=(0, 1.5), total=(1, 2), **terms),
        tl.swing(SMALL, lambda x, t: x[:, 0], volume=(-2, 3), capacity=4, inventory=1, cost=0.3, **terms),
    ]
    for result in results:
        trial = result.evaluate(ALL_PATHS)
        assert trial.earned == pytest.approx(trial.promised, abs=1e-12)


def test_a_path_is_paid_at_its_own_values_and_never_exercises_at_a_loss():
    option = tl.bermudan(SMALL, lambda x, t: 9.5 - x[:, 0], discount=0.5)
    assert option.exercise[1].tolist() == [True, False]
    # The first exercises at stage 1. The second would lose there, and gains at the end though its node does not.
    trial = option.evaluate(paths=np.array([[10, 7.5, 1], [10, 9.9, 8.5]]))
    assert (trial.earned, trial.error, trial.paths) == pytest.approx((0.625, 0.375, 2))
    assert math.isnan(option.evaluate([[10, 7.5, 1]]).error)


def test_an_option_on_two_assets_that_never_pays_earns_nothing():
    process = tl.GeometricBrownian([1.0, 2.0], 0.2, dt=0.5)
    assert tl.bermudan(tl.build(process, 2, 6), lambda x, t: x[:, 0] - 1000).evaluate(process, 100).earned == 0


def test_a_store_earns_about_what_was_promised():
    gas = tl.MeanReverting(30.0, 0.8, 4.0, dt=1 / 12, curve=[28, 26, 27, 31, 36, 38], positive=True)
    terms = {"volume": (-30, 50), "capacity": 100, "inventory": 20, "total": (0, 0), "cost": 0.2}
    trial = tl.swing(tl.build(gas, 6, 30), lambda x, t: x[:, 0], **terms).evaluate(gas)
    assert trial.earned == pytest.approx(trial.promised, rel=0.01)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([np.ones((5, 6))], r"shape \(paths, 7, 1\).*got \(5, 6\)"),
        ([np.ones(6)], "Include stage 0"),
        ([np.ones((5, 7, 2))], r"got \(5, 7, 2\)"),
        ([np.ones((0, 7))], "no paths"),
        ([np.full((2, 7), np.nan)], "finite.*path 0, stage 0"),
        ([tl.GeometricBrownian([1.0, 2.0], 0.2, dt=1)], "2 variables and the lattice 1"),
        ([STOCK, np.ones((5, 7))], "paths must be a whole number"),
        ([STOCK, 1], "at least 2"),
        ([tl.GeometricBrownian], "is a class"),
        ([SMALL], "simulate"),
        ([], "takes a process or an array"),
    ],
)
def test_what_does_not_fit_the_lattice_is_refused(option, arguments, message):
    with pytest.raises(tl.InputError, match=message):
        option.evaluate(*arguments)


def test_a_payoff_that_has_changed_since_the_valuation_is_refused():
    strike = torch.tensor(9.0)
    option = tl.bermudan(SMALL, lambda x, t: strike - x[:, 0])
    strike += 1
    with pytest.raises(tl.InputError, match="no longer gives"):
        option.evaluate(ALL_PATHS)


def test_results_can_be_pickled_and_copied_whatever_their_payoff():
    named, unnamed = tl.bermudan(SMALL, put), tl.bermudan(SMALL, lambda x, t: put(x, t))
    assert pickle.loads(pickle.dumps(named)).evaluate(ALL_PATHS) == copy.deepcopy(unnamed).evaluate(ALL_PATHS)
    restored = pickle.loads(pickle.dumps(unnamed))
    assert restored.value == named.value
    with pytest.raises(tl.InputError, match="Value the contract again"):
        restored.evaluate(ALL_PATHS)


@pytest.mark.parametrize(
    ("numbers", "shown"),
    [
        ((170590.44, 166199.89, 1137.6, 5000), "promised 170,590, earned 166,200 +/- 1,138 on 5,000 paths"),
        ((4.448654, 4.454028, 0.00941, 100), "promised 4.4487, earned 4.4540 +/- 0.0094 on 100 paths"),
        ((829.65, 808.0, math.nan, 1), "promised 829.65, earned 808"),
    ],
)
def test_a_trial_prints_only_the_digits_that_are_known(numbers, shown):
    assert str(Trial(*numbers)) == shown
