import numpy as np
import pandas as pd
import pytest

import torchlattice as tl
from experiments import constructions, harness, market_risk, prices, quantizers
from experiments.baselines import binomial, black_scholes, kmeans_from_process, kmeans_lattice
from experiments.published import MAX_CALLS, PUTS


def table(module, folder, *arguments):
    name = module.__name__.rpartition(".")[2]
    assert harness.run(module.experiment, name, [*arguments, f"output={folder}"]) == 0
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


def test_prices(tmp_path):
    (row,) = table(prices, tmp_path, "puts=0", "max_calls=1", "max_call_nodes=16", "samples=128").itertuples()
    assert abs(row.price_error) < 0.05 and row.forward_error < 1e-10


def test_quantizers(tmp_path):
    found = table(quantizers, tmp_path, "dimensions=[1]", "most_nodes=4", "samples=1024", "fresh_samples=16384")
    assert found["nodes"].tolist() == [2, 4] and found["excess"].abs().max() < 0.01


def test_constructions(tmp_path):
    pytest.importorskip("sklearn")
    arguments = "options=[max_call_2]", "methods=[matched,kmeans]", "nodes=[8]", "samples=128", "paths=2000"
    ours, kmeans = table(constructions, tmp_path, *arguments).itertuples()
    assert ours.phantom_profit < 1e-7 and kmeans.phantom_profit > 1
    assert abs(ours.variance_ratio - 1) < abs(kmeans.variance_ratio - 1)


def test_market_risk(tmp_path):
    arguments = "end=1999", "steps=2", "nodes=12", "samples=256", "seeds=[0]", "paths=5000", "spreads=[[nasdaq,sp500]]"
    found = table(market_risk, tmp_path, *arguments)
    assert found["variable"].tolist() == ["sp500", "nasdaq", "wti", "nasdaq - sp500"]
    assert found["most_std_error"].abs().max() < 0.1
