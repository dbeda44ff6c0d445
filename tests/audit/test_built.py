"""`check` on lattices that a solver made."""

from dataclasses import replace

import pytest

import torchlattice as tl
from experiments.helpers.baselines import kmeans_from_process

PROCESS = tl.GeometricBrownian([100.0, 50.0], [0.2, 0.3], rate=0.05, dt=0.25)


@pytest.fixture(scope="module")
def ours():
    return tl.build(PROCESS, steps=3, nodes=12, samples=128)


def test_ours_has_no_phantom_profit(ours):
    report = tl.check(ours, PROCESS, paths=2000)
    assert report.verdicts == ["arbitrage-free"] * 2 and float(report.phantom_profit.sum()) < 1e-9


def test_any_single_node_moved_by_a_basis_point_is_found(ours):
    for stage in range(ours.steps + 1):
        for node in range(len(ours.nodes[stage])):
            nodes = [values.clone() for values in ours.nodes]
            nodes[stage][node, 1] *= 1.0001
            # No arc leads to the root, so only the rule can show that it has moved.
            report = tl.check(replace(ours, nodes=nodes), forwards=None if stage else PROCESS.forwards)
            assert not report.ok and report.verdicts[0] == "arbitrage-free" != report.verdicts[1]


def test_the_phantom_profit_of_a_moved_node_is_its_probability_times_the_move(ours):
    nodes = [values.clone() for values in ours.nodes]
    nodes[3][4, 0] += 2.0
    profit = tl.check(replace(ours, nodes=nodes)).phantom_profit
    assert float(profit[2, 0]) == pytest.approx(2.0 * float(ours.probabilities[3][4]))


def test_the_arbitrage_in_a_kmeans_lattice_is_found():
    pytest.importorskip("sklearn")
    report = tl.check(kmeans_from_process(PROCESS, 6, 12, paths=3000))
    assert not report.ok and float(report.forward_error.max()) > 0.01 and float(report.phantom_profit.sum()) > 1
    assert report.verdicts == ["open to arbitrage"] * 2
