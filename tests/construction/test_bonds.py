from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchlattice as tl
from experiments.helpers.yield_curve import made_up_curve
from tests.processes.histories import MARKET, market, stage_moments, tensor
from torchlattice.processes.fresh import fresh_paths

PLAIN = {"order": (0, 1, 0), "garch": (0, 0)}
SMALL = {"samples": 128}
BONDS = {name: keys if name == "spot" else keys | {"forward": "bond"} for name, keys in MARKET.items()}
GROWTH = {
    "simple": lambda rate, years: 1 + rate * years,
    "annual": lambda rate, years: (1 + rate) ** years,
    "semiannual": lambda rate, years: (1 + rate / 2) ** (2 * years),
    "continuous": lambda rate, years: torch.exp(rate * years),
}


def curve_model(years, rule="bond", step="quarter", level=8.0, fit=None, **keys):
    maturities = {f"y{each}": each for each in years}
    columns = {name: {"curve": "home", "maturity": each, "forward": rule} | keys for name, each in maturities.items()}
    return tl.ArimaGarch.fit(made_up_curve(maturities, level), columns, step=step, **PLAIN | (fit or {}))


def worst_gain(lattice, process, prices):
    """Over all nodes, of a bond's expected price over the price at its forward rate."""
    steps = enumerate(zip(lattice.transitions, lattice.nodes, lattice.nodes[1:], strict=False))
    return max(
        float((arcs @ prices(to) / prices(process.forwards(at, t)) - 1).detach().abs().max())
        for t, (arcs, at, to) in steps
    )


def annual(years):
    return lambda rates: (1 + rates / 100) ** -tensor(years)


def in_home_money(values):
    spot, bonds = values[:, :1], 1 / (1 + values[:, 1:] / 100 * tensor([1 / 12, 1 / 2, 365 / 360 / 4]))
    return torch.cat([spot, bonds[:, :2], spot * bonds[:, 2:]], 1)


@cache
def currencies():
    process = tl.ArimaGarch.fit(market(), BONDS, step="quarter", **PLAIN)
    return process, tl.build(process, 3, 20, **SMALL)


@settings(max_examples=10)
@given(
    st.sampled_from([[2], [1, 10], [0.5, 5, 10]]),
    st.sampled_from(list(GROWTH)),
    st.sampled_from([-0.5, 3.0, 15.0]),
    st.sampled_from([1, 4, 15]),
    st.integers(0, 9),
)
def test_every_bond_has_its_forward_price(years, compounding, level, nodes, seed):
    process = curve_model(years, level=level, compounding=compounding)
    with pytest.warns() if nodes == 1 else torch.no_grad():
        lattice = tl.build(process, 3, nodes, seed=seed, **SMALL)
    assert worst_gain(lattice, process, lambda x: 1 / GROWTH[compounding](x / 100, tensor(years))) < 1e-13
    for arcs, nodes, forwards in zip(lattice.transitions, lattice.nodes[1:], lattice.forwards, strict=True):
        torch.testing.assert_close(arcs @ nodes, forwards, rtol=1e-13, atol=1e-13)
    assert set(tl.check(lattice).verdicts) == {"arbitrage-free"}


def test_thirty_years_over_yearly_steps_keep_the_models_variance():
    process = curve_model([2, 10, 30], step="year")
    lattice = tl.build(process, 8, 30, **SMALL)
    report = tl.check(lattice, process)
    assert worst_gain(lattice, process, annual([2, 10, 30])) < 1e-13
    others = [tl.check(tl.build(process, 8, 30, seed=seed, **SMALL), process) for seed in (1, 2)]
    assert report.ok and np.median([float(each.model.std_error.abs().max()) for each in (report, *others)]) < 0.05
    np.testing.assert_allclose(
        stage_moments(lattice, 2)[0][-1], fresh_paths(process, 8, 20_000, 0)[:, -1, 2].mean(), 0.02
    )


def test_a_foreign_bond_is_fair_in_home_money_on_the_lattice_and_on_fresh_paths():
    process, lattice = currencies()
    assert worst_gain(lattice, process, in_home_money) < 1e-13
    paths = fresh_paths(process, 2, 5000, 0)
    gains = in_home_money(paths[:, 2]) / in_home_money(process.forwards(paths[:, 1], 1)) - 1
    assert gains.mean(0).abs().max() < 2e-5


@pytest.mark.parametrize(
    ("years", "options"),
    [
        ([10], {"lower": 7.0, "upper": 9.0}),
        ([1, 10], {"upper": 11.0}),
        ([1, 2, 5, 10], {"fit": {"components": 1}}),  # which leaves the nodes no room but among the prices
    ],
)
def test_bounds_and_few_factors(years, options):
    process = curve_model(years, compounding="annual", **options)
    lattice = tl.build(process, 5, 20, **SMALL)
    assert worst_gain(lattice, process, annual(years)) < 1e-11 and tl.check(lattice).ok


@pytest.mark.parametrize("bound", [{"upper": -0.3}, {"lower": -0.5}])
def test_a_bound_on_a_foreign_rate(bound):
    process = tl.ArimaGarch.fit(market(), BONDS | {"abroad": BONDS["abroad"] | bound}, step="quarter", **PLAIN)
    lattice = tl.build(process, 5, 20, **SMALL)
    assert worst_gain(lattice, process, in_home_money) < 1e-11 and tl.check(lattice).ok


def test_a_bonds_derivative_in_todays_rates_is_that_of_its_forward_price():
    process = curve_model([1, 10], compounding="annual")
    start, hidden = process.initial()
    start.requires_grad_()
    process.initial = lambda: (start, hidden)
    lattice = tl.build(process, 3, 20, **SMALL)
    for t, arcs in enumerate(lattice.transitions):
        gains = arcs @ annual([1, 10])(lattice.nodes[t + 1]) / annual([1, 10])(process.forwards(lattice.nodes[t], t))
        assert torch.autograd.grad(gains[len(gains) // 2].sum(), start, retain_graph=True)[0].abs().max() < 1e-8
    (slope,) = torch.autograd.grad(lattice.probabilities[3] @ lattice.nodes[3][:, 1], start)
    assert slope.sum().item() == pytest.approx(1, abs=0.1)  # a parallel move stays one


def test_a_resumed_build_is_the_same(tmp_path):
    process = curve_model([1, 2, 5, 10], fit={"components": 1})
    first, again = (tl.build(process, 3, 12, checkpoint=tmp_path, **SMALL) for _ in range(2))
    assert all(map(torch.equal, first.nodes, again.nodes))


def test_check_finds_the_profit_under_the_curve_rule_from_a_file_too(tmp_path):
    process = curve_model([1, 10], "curve", compounding="annual")
    tl.build(process, 4, 15, **SMALL).save(tmp_path / "file")
    lattice = tl.load(tmp_path / "file")
    report = tl.check(lattice)
    gains = lattice.transitions[0] @ annual([1, 10])(lattice.nodes[1]) / annual([1, 10])(lattice.forwards[0]) - 1
    assert report.bond_profit[0].tolist() == pytest.approx((1e4 * gains[0]).tolist()) and report.bond_profit[0, 1] > 10
    assert report.verdicts == ["arbitrage-free"] * 2 and "bond profit" in str(report)
    assert [text for text in report.warnings if "'y10' earns" in text and "forward: bond" in text]
    assert not tl.check(lattice, curve_model([1, 10], compounding="annual")).ok


def test_a_short_rate_under_the_curve_rule_is_not_warned_of():
    assert not tl.check(tl.build(curve_model([0.25], "curve"), 4, 15)).warnings


def test_check_tests_the_bonds_and_not_only_the_stored_means(tmp_path):
    _, lattice = currencies()
    nodes = [*lattice.nodes[:-1], lattice.nodes[-1] + tensor([0, 0, 1e-4, 0])]
    forwards = [arcs @ successors for arcs, successors in zip(lattice.transitions, nodes[1:], strict=True)]
    replace(lattice, nodes=nodes, forwards=forwards).save(tmp_path / "file")
    report = tl.check(tl.load(tmp_path / "file"))
    assert [verdict == "arbitrage-free" for verdict in report.verdicts] == [True, True, False, True]


def test_an_export_is_checked_again_with_its_process(tmp_path):
    process, lattice = currencies()
    lattice.export(tmp_path / "lattice.json")
    assert set(tl.check(tl.import_lattice(tmp_path / "lattice.json", forwards=process)).verdicts) == {"arbitrage-free"}


def test_bond_prices_and_discount_factors():
    _, lattice = currencies()
    nodes, prices = lattice.nodes[2], in_home_money(lattice.nodes[2])
    torch.testing.assert_close(lattice.bond_price(nodes, 2, ["1M", 0.5]), prices[:, 1:3])
    torch.testing.assert_close(lattice.bond_price(nodes, 2, "3M", "abroad"), prices[:, 3])
    torch.testing.assert_close(lattice.bond_price(nodes, 2, 0, "abroad"), nodes[:, 0])
    today = lattice.bond_price(lattice.nodes[0], 0, 0.5, "abroad").item()
    held = tl.european(
        lattice, lambda x, t: lattice.bond_price(x, t, 0.25, "abroad"), discount=lattice.discount, stage=1
    )
    assert held.item() == pytest.approx(today, rel=1e-13)


def test_the_market_follows_new_names_but_not_other_variables():
    _, lattice = currencies()
    assert replace(lattice, names=list("abcd")).discount(lattice.nodes[0], 0) == lattice.discount(lattice.nodes[0], 0)
    with pytest.raises(tl.InputError, match="knows of no interest rates"):
        replace(lattice, names=lattice.names[::-1]).discount(lattice.nodes[0], 0)


def test_a_lattice_that_was_saved_with_its_market_still_prices_its_bonds():
    lattice = tl.load(Path(__file__).parent.parent / "lattice" / "format1_bonds.safetensors")
    assert lattice.rules == ["parity", "bond", "bond", "bond"] and tl.check(lattice).ok
    assert lattice.bond_price(lattice.nodes[1], 1, "3M", "abroad").tolist() == pytest.approx(
        in_home_money(lattice.nodes[1])[:, 3].tolist()
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"other": {"forward": "parity", "domestic": "home", "foreign": "abroad"}}, r"'abroad'.*several prices"),
        ({"other": {"forward": "parity", "domestic": "abroad", "foreign": "home"}}, r"'home_1m'.*itself foreign"),
        ({"other": {"forward": "bond", "kind": "price"}}, r"'other'.*need kind: rate"),
        (
            {"abroad": {"forward": "bond", "maturity": 30, "compounding": "simple", "unit": "fraction"}},
            "'abroad'.*no price",
        ),
    ],
)
def test_a_curve_that_the_rule_cannot_serve_is_named(changes, words):
    history = market().assign(other=lambda table: table["spot"] / 2)
    with pytest.raises(tl.InputError, match=words):
        tl.ArimaGarch.fit(history, BONDS | changes, **PLAIN)
