"""The three worked examples and SDDP's benchmark, on small sizes."""

from itertools import islice

import pandas as pd
import pytest

import torchlattice as tl
from experiments.benchmarks import sddp_speed
from experiments.examples import hydro
from experiments.helpers import harness
from experiments.helpers.hydro_system import made_up_inflows, read_system
from experiments.helpers.textbook_sddp import textbook_bounds


def table_of(small_run, name, *settings):
    folder = small_run(name, *settings)
    table = pd.read_csv(folder / f"{name}.csv", index_col="lattice")
    assert (table["status"] == "converged").all() and (folder / f"{name}.png").is_file()
    return table


def test_only_the_k_means_lattice_promises_the_treasurer_too_much(small_run):
    table = table_of(small_run, "treasurer")
    neutral, averse = table[table["risk"] == "none"], table[table["risk"] == "CVaR"]
    excess = (neutral["promised"] - neutral["earned"]) / neutral["error"]
    assert abs(excess["torchlattice"]) < 3 < excess["k-means"]
    assert averse["worst_5%"]["torchlattice"] > averse["worst_5%"]["k-means"]


def test_the_gas_store_earns_what_it_promised(small_run):
    ours = table_of(small_run, "gas_store").loc["torchlattice"]
    assert ours["earned"] == pytest.approx(ours["promised"], abs=3 * ours["error"])


def test_the_hydro_example_takes_a_users_files(small_run, tmp_path, capsys):
    (tmp_path / "system.json").write_text(
        '{"discount": 1, "spill_cost": 0, "deficit_tiers": [{"share": 1, "cost": 10}], "regions": [{"name": "north", '
        f'"capacity": 0, "initial_storage": 0, "turbine_capacity": 0, "demand": {list(range(1, 13))}}}]}}'
    )
    made_up_inflows(read_system(None)).rename_axis("date").to_csv(tmp_path / "inflows.csv")
    files = [f"system={tmp_path / 'system.json'}", f"inflows={tmp_path / 'inflows.csv'}"]
    # With no plant at all, the demands of December, January and February go unmet.
    assert table_of(small_run, "hydro", *files)["earned"].tolist() == pytest.approx([150, 150])
    (tmp_path / "system.json").write_text('{"regions": []}')
    assert harness.run(hydro.experiment, "hydro", [*files, f"output={tmp_path}"]) == 2
    assert "does not describe a system: it lacks 'discount'" in capsys.readouterr().err


def test_the_baseline_and_optimize_reach_one_bound(tmp_path):
    system = read_system(None)
    lattice = tl.build(tl.Seasonal.fit(made_up_inflows(system)), 3, 4)
    optimum = tl.optimize(lattice, system.stage(12), discount=system.discount, tolerance=1e-8).value.item()
    assert next(islice(textbook_bounds(lattice, system.stage(12), system.discount, 0), 80, None)) == pytest.approx(
        optimum
    )

    lattice.save(tmp_path / "lattice")
    for measure in (sddp_speed.ours, sddp_speed.textbook):
        found = measure(str(tmp_path / "lattice"), None, 12, seed=0, target=0.99 * optimum)
        assert found["iterations"] >= 1 and 0.99 * optimum <= found["bound"] <= optimum * (1 + 1e-9)
    assert abs(sddp_speed.store(6, 4)["off"]) < 1e-3
