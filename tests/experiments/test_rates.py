import pandas as pd


def test_only_the_bond_rule_promises_a_trader_nothing(small_run):
    folder = small_run("bond_trader")
    promised = pd.read_csv(folder / "bond_trader.csv", index_col="lattice")["promised_basis_points"]
    assert abs(promised["bond"]) < 0.01 and min(promised["curve"], promised["k-means"]) > 30


def test_swaptions_agree_with_quantlib(small_run):
    folder = small_run("swaptions")
    worst = pd.read_csv(folder / "swaptions.csv")["worst"]
    assert len(worst) == 3 and worst.max() < 0.3
