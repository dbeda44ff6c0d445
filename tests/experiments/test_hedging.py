import sys

import numpy as np
import pandas as pd
import pytest

import torchlattice as tl
from experiments.examples import hedging
from experiments.helpers import harness

pytest.importorskip("mpisppy", reason="the hedging extra is not installed")

FLAT = hedging.Market(growth=1.0, carry=[1.0, 1.0], budget=100.0)


def binomial(up=0.5):
    transitions = [[[0.5, 0.5]], [[0.5, 0.5, 0], [0, 1 - up, up]]]
    return tl.Lattice(nodes=[[100], [90, 110], [80, 100, 120]], transitions=transitions, names=["spot"])


def test_a_risk_averse_treasurer_hedges_in_full_on_a_fair_lattice():
    policy = hedging.solve(binomial(), FLAT, 1.0)
    assert policy.shares == pytest.approx({(0,): 1, (0, 0): 1, (0, 1): 1})
    assert (policy.gain, policy.shortfall) == pytest.approx((0, 0), abs=1e-9)


def test_a_missed_forward_is_taken_for_a_profit_and_nothing_is_foreseen():
    # From 110 the lattice expects 108, so selling gains 2 on half of the paths. From 100 it expects 100.
    assert hedging.solve(binomial(up=0.4), FLAT, 0.0).gain == pytest.approx(1.0)


def test_paths_settle_at_their_own_rates_even_off_the_tree():
    policy = hedging.Policy({(0,): 1.0, (0, 0): 0.5}, [np.ones(1), np.array([0.0, 0.25])], 0.0, 0.0)
    market = hedging.Market(growth=1.01, carry=[2.0, 1.0], budget=0.0)
    gains = hedging.trade(policy, binomial(), market, np.array([[100, 92, 85], [100, 108, 109]]))
    assert gains == pytest.approx([2 * (101 - 92) + 0.5 * (92.92 - 85), 2 * (101 - 108) + 0.25 * (109.08 - 109)])


def test_only_the_k_means_lattice_promises_a_gain(small_run):
    folder = small_run("hedging")
    table = pd.read_csv(folder / "hedging.csv", index_col=["lattice", "risk_aversion"])
    ours, theirs = table.loc["torchlattice"], table.loc["k-means"]
    assert ours["promised_gain"].abs().max() < 1e-3  # on an exposure of a million
    assert theirs["promised_gain"][0] > theirs["earned_gain"][0] + 4 * theirs["standard_error"][0]
    assert (table["earned_gain"].abs() <= 4 * table["standard_error"]).all()
    assert ours["real_shortfall"][5] < 1
    assert (folder / "hedging.png").is_file()


@pytest.mark.parametrize("setting", ["risk_aversion=-1", "risk_aversion=[]", "exposure=much", "home_rate=[0.1,0.2]"])
def test_a_wrong_setting_is_named(tmp_path, capsys, setting):
    assert harness.run(hedging.experiment, "hedging", [setting, f"output={tmp_path}"]) != 0
    assert setting.partition("=")[0] in capsys.readouterr().err


def test_a_missing_solver_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpisppy.opt.ef", None)
    with pytest.raises(tl.InputError, match=r"needs mpisppy.*\[hedging\]"):
        hedging.solve(binomial(), FLAT, 0.0)
