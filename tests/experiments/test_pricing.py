import numpy as np
import pandas as pd
import pytest

import torchlattice as tl
from experiments.helpers.baselines import binomial, black_scholes, kmeans_from_process, kmeans_lattice
from experiments.helpers.published import MAX_CALLS, PUTS


def table(small_run, name):
    folder = small_run(name)
    assert (folder / f"{name}.png").stat().st_size > 1000
    return pd.read_csv(folder / f"{name}.csv")


def test_the_binomial_tree_confirms_the_table_of_puts_and_the_formula():
    for put in PUTS:
        price = binomial(put.spot, put.strike, put.rate, put.volatility, put.years, put.steps, substeps=20)
        assert price == pytest.approx(put.published, rel=1.5e-3)
    for kind in ("call", "put"):
        european = binomial(100, 95, 0.05, 0.3, 2, 1, 0.02, kind, substeps=2000)
        assert black_scholes(100, 95, 0.05, 0.3, 2, 0.02, kind) == pytest.approx(european, rel=2e-4)


def test_kmeans_counts_its_transitions_and_breaks_the_forwards():
    pytest.importorskip("sklearn")
    lattice = kmeans_lattice(np.array([[5, 0, 0], [5, 2, 0], [5, 1, 9], [5, 9, 9]])[:, :, None], 2)
    low, high = lattice.nodes[1][:, 0].argsort()
    assert lattice.nodes[1][[low, high], 0].tolist() == [1, 9]
    assert sorted(lattice.transitions[1][low].tolist()) == pytest.approx([1 / 3, 2 / 3])
    assert not tl.check(kmeans_from_process(MAX_CALLS[0].process(), 3, 8, paths=2000)).ok


def test_prices(small_run):
    (row,) = table(small_run, "prices").itertuples()
    assert abs(row.price_error) < 0.05 and row.forward_error < 1e-10


def test_quantizers(small_run):
    found = table(small_run, "quantizers")
    assert found["nodes"].tolist() == [2, 4] and found["excess"].abs().max() < 0.01


def test_constructions(small_run):
    pytest.importorskip("sklearn")
    ours, kmeans = table(small_run, "constructions").itertuples()
    assert ours.phantom_profit < 1e-7 and kmeans.phantom_profit > 1
    assert abs(ours.variance_ratio - 1) < abs(kmeans.variance_ratio - 1)


def test_market_risk(small_run):
    found = table(small_run, "market_risk")
    assert found["variable"].tolist() == ["sp500", "nasdaq", "wti", "nasdaq - sp500"]
    assert found["most_std_error"].abs().max() < 0.1
