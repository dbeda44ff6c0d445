import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import binom

import torchlattice as tl


def tensor(values):
    return torch.tensor(np.array(values, dtype=float), device="cpu")


def walk(steps=4, move=1.0, rule="carry"):
    """A symmetric random walk from 100: a martingale with variance move^2 a step."""
    nodes = [tensor(100 + move * (2 * np.arange(t + 1) - t))[:, None] for t in range(steps + 1)]
    transitions = [tensor((np.eye(t + 1, t + 2) + np.eye(t + 1, t + 2, 1)) / 2) for t in range(steps)]
    return tl.Lattice(
        nodes=nodes,
        transitions=transitions,
        forwards=[stage.clone() for stage in nodes[:-1]],
        names=["price"],
        rules=[rule],
        lower=tensor([-math.inf]),
        upper=tensor([math.inf]),
    )


class Walk:
    def initial(self):
        return tensor([100]), None

    def step(self, values, hidden, t, noise):
        return values + noise.normal(1), None

    def forwards(self, values, t):
        return values


def test_a_martingale_passes():
    report = tl.check(walk())
    assert report.ok and report and not report.warnings and report.model is None
    assert report.verdicts == ["arbitrage-free"]
    assert float(report.phantom_profit.sum()) == 0
    assert all(bool((variance == 1).all()) for variance in report.conditional_variance)


def test_without_a_market_rule_it_is_only_mean_preserving():
    assert tl.check(walk(rule="mean")).verdicts == ["mean-preserving"]


def test_wrong_probabilities_still_admit_a_martingale_measure():
    lattice = walk()
    lattice.transitions[1][1, 1:] = tensor([0.4, 0.6])
    report = tl.check(lattice)
    assert not report.ok and report.verdicts == ["admits a martingale measure"]
    assert report.phantom_profit[:, 0].tolist() == pytest.approx([0, 0.5 * 0.2, 0, 0])
    assert "stage 1, node 1" in report.problems[0] and "'price'" in report.problems[0]


def test_a_node_moved_past_its_parent_is_an_arbitrage():
    lattice = walk()
    lattice.nodes[4][0] += 1.5
    report = tl.check(lattice)
    assert report.verdicts == ["open to arbitrage"]
    assert report.interior[3].tolist() == [False, True, True, True]


@pytest.mark.parametrize("forwards", [lambda values, t: values + 0.1, [stage + 0.1 for stage in walk().forwards]])
def test_given_forwards_replace_the_stored_ones(forwards):
    report = tl.check(walk(), forwards=forwards)
    assert not report.ok and float(report.phantom_profit.sum()) == pytest.approx(0.4)


def test_the_process_overrules_forwards_that_the_lattice_claims():
    lattice = walk(steps=1)
    lattice.nodes[1] += 0.5
    lattice.forwards[0] += 0.5
    assert tl.check(lattice).ok and not tl.check(lattice, Walk(), paths=100).ok


@pytest.mark.parametrize("field", ["nodes", "transitions", "forwards"])
@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_numbers_that_are_not_finite_are_reported(field, value):
    lattice = walk()
    getattr(lattice, field)[2][1, 0] = value
    report = tl.check(lattice, Walk(), paths=100)
    assert report.verdicts == ["invalid"] and "FAILS" in str(report)


@pytest.mark.parametrize("row", [[0.0, 0.0], [0.5, 0.4], [1.5, -0.5]])
def test_a_broken_row_is_reported(row):
    lattice = walk()
    lattice.transitions[0][0] = tensor(row)
    report = tl.check(lattice, Walk(), paths=100)
    assert report.verdicts == ["invalid"] and "transitions of stage 0, node 0" in report.problems[0]


def test_a_broken_bound_is_reported():
    report = tl.check(replace(walk(), lower=tensor([97.5])))
    assert not report.ok and report.bound_error[:, 0].tolist() == [0, 0, 0, 0.5, 1.5]


def test_shapes_that_do_not_fit_are_reported():
    lattice = walk()
    lattice.nodes[2] = lattice.nodes[2][:2]
    report = tl.check(lattice)
    assert not report.ok and "transitions[1] must have shape (2, 2)" in str(report)


def test_riskless_unreachable_and_duplicate_nodes_are_warnings():
    lattice = walk(steps=2)
    lattice.nodes[2] = tensor([[99], [100], [102], [102]])
    lattice.transitions[1] = tensor([[1, 0, 0, 0], [0, 0.5, 0.5, 0]])
    report = tl.check(lattice)
    assert report.ok and report.riskless[1].tolist() == [[True], [False]]
    assert [word in " ".join(report.warnings) for word in ("riskless", "No path", "same values")] == [True] * 3


def test_errors_against_the_model_match_closed_forms():
    report = tl.check(walk(steps=4, move=1.2), Walk(), paths=100_000)
    model, stages = report.model, np.arange(1, 5)
    assert report.ok and "standard deviation of 'price'" in report.warnings[0]
    assert model.std_error[:, 0].tolist() == pytest.approx([0.2] * 4, abs=0.01)
    assert model.skew_error[:, 0].tolist() == pytest.approx([0] * 4, abs=0.03)
    assert model.kurtosis_error[:, 0].tolist() == pytest.approx(-2 / stages, abs=0.06)
    lowest = 1.2 * (2 * binom.ppf(0.01, stages, 0.5) - stages) / np.sqrt(stages)
    assert model.quantile_error[:, 0, 0].tolist() == pytest.approx(lowest + 2.326, abs=0.04)
    assert float(model.distortion[0]) == pytest.approx(1 + 1.2**2 - 2.4 * math.sqrt(2 / math.pi), rel=0.06)


def test_a_lost_correlation_is_found():
    class TwoWalks:
        def initial(self):
            return tensor([100, 100]), None

        def step(self, values, hidden, t, noise):
            return values + noise.normal(2), None

    one = walk()
    twice = {name: [array.repeat(1, 2) for array in getattr(one, name)] for name in ("nodes", "forwards")}
    report = tl.check(replace(one, **twice, names=["a", "b"], rules=["mean"] * 2), TwoWalks())
    assert float(report.model.correlation_error[-1, 0, 1]) == pytest.approx(1, abs=0.03)
    assert "correlation of 'a' and 'b'" in report.warnings[0]
    with pytest.raises(tl.InputError, match="2 variables and the lattice 1"):
        tl.check(one, TwoWalks())


def test_a_long_lattice_prints_briefly_and_shows_its_worst_stage():
    lattice = walk(steps=120)
    lattice.forwards[76] += 0.01
    lines = str(tl.check(lattice)).splitlines()
    assert len(lines) < 30 and any(line.split()[:1] == ["77"] for line in lines)


@pytest.mark.parametrize("options", [{"forwards": [[[1.0]]]}, {"forwards": 3}, {"tolerance": -1}, {"process": "gbm"}])
def test_bad_arguments_are_refused(options):
    with pytest.raises(tl.InputError):
        tl.check(walk(), **options)


def test_a_variable_with_no_market_opens_no_arbitrage():
    """Weights of 1/2 mend the price. They move the inflow's mean, but nobody can trade that."""
    arrays = {"nodes": [[[100, 5]], [[90, 0], [110, 10]]], "transitions": [[[0.4, 0.6]]], "forwards": [[[100, 6]]]}
    mixed = tl.check(tl.Lattice(**arrays, rules=["carry", "mean"]))
    assert mixed.verdicts == ["admits a martingale measure", "mean-preserving"]
    assert tl.check(tl.Lattice(**arrays, rules=["carry", "carry"])).verdicts[0] == "open to arbitrage"


def test_a_process_with_its_variables_in_another_order_is_refused():
    process = tl.GeometricBrownian([10, 100], 0.2, dt=1, names=["b", "a"])
    lattice = tl.Lattice(nodes=[[[100, 10]], [[100, 10]]], transitions=[[[1.0]]], names=["a", "b"])
    with pytest.raises(tl.InputError, match="order"):
        tl.check(lattice, process)
