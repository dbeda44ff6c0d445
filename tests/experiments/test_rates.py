import pandas as pd

from experiments import bond_trader, harness, swaptions


def test_only_the_bond_rule_promises_a_trader_nothing(tmp_path):
    arguments = ["steps=3", "nodes=12", "training_paths=3000", f"output={tmp_path}"]
    assert harness.run(bond_trader.experiment, "bond_trader", arguments) == 0
    promised = pd.read_csv(tmp_path / "bond_trader.csv", index_col="lattice")["promised_basis_points"]
    assert abs(promised["bond"]) < 0.01 and min(promised["curve"], promised["k-means"]) > 30


def test_swaptions_agree_with_quantlib(tmp_path):
    cases = ["~curves.rising", "~curves.inverted", "models=[[0.01,0.05]]", "steps_a_year=[2]", "swaps=[[2,7]]"]
    assert harness.run(swaptions.experiment, "swaptions", [*cases, "moneyness=[0]", f"output={tmp_path}"]) == 0
    worst = pd.read_csv(tmp_path / "swaptions.csv")["worst"]
    assert len(worst) == 3 and worst.max() < 0.3
