import numpy as np
import pytest

import torchlattice as tl
from torchlattice.cli.settings import option
from torchlattice.decisions.gas_store import GasStore, days_between

PLAIN = dict.fromkeys(("injection_loss", "withdrawal_loss", "daily_loss", "injection_cost", "withdrawal_cost"), 0)
PLAIN |= {"capacity": 100, "initial": 0, "final": 0, "injection": 100, "withdrawal": 100, "interest": 0}
DATES = ["2026-10-20", "2026-10-30", "2026-11-09", "2026-11-19"]


def run(prices, **terms):
    """The table of a store on known prices, ten days apart."""
    lattice = tl.Lattice(nodes=[[price] for price in prices], transitions=[[[1.0]]] * 3, dates=DATES)
    store, days = GasStore.of(option("store", "gas") | PLAIN | terms), days_between(DATES)
    policy = tl.optimize(lattice, store.stage(lattice, days), discount=store.discount(days), tolerance=1e-8)
    return policy.value.item(), policy.simulate([prices])


def test_losses_costs_and_interest_are_charged():
    terms = {"injection_loss": 0.2, "withdrawal_loss": 0.1, "daily_loss": 0.001, "interest": 0.365}
    value, _ = run([10, 50, 0, 0], injection_cost=1, withdrawal_cost=2, **terms)
    assert value == pytest.approx(-100 * (10 / 0.8 + 1) + np.exp(-0.01) * 100 * 0.999**10 * (50 * 0.9 - 2))


def test_ratchets_follow_the_level_at_the_start_of_each_step():
    _, table = run([1, 1, 9, 0], injection=[[0, 5], [0.4, 4], [1, 1]])
    assert table["injected"][:2].tolist() == pytest.approx([50, 35])


@pytest.mark.parametrize(("when", "levels"), [("11-01", [50, 0]), ("2026-11-09", [0, 40]), (1, [40, 0])])
def test_the_least_level_holds_on_its_date(when, levels):
    _, table = run([3, 2.9, 0.1, 0], least=[[when, 40]], initial=0)
    assert table["level"][:2].tolist() == pytest.approx(levels)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ({"capacity": 0}, "store.capacity must be a number, above 0"),
        ({"initial": 101}, "store.initial.*the capacity, 100"),
        ({"interest": 3}, "store.interest.*0.03"),
        ({"injection": [[0, 1], [0.5, 1], [1, 5]]}, "bends upwards at the share 0.5"),
        ({"withdrawal": [[0, 1], [0.5, 2]]}, "must rise from 0 to 1"),
        ({"least": [["31-12", 5]]}, "cannot read '31-12'"),
        ({"least": [["03-01", 5]]}, "outside the lattice's 2026-10-20 to 2026-11-19"),
        ({"least": {"11-01": 5}}, "a list of pairs"),
        ({"price": "oil"}, "store.price must name"),
    ],
)
def test_wrong_terms_are_named(terms, message):
    with pytest.raises(tl.InputError, match=message):
        run([1, 1, 1, 1], **terms)
