"""Run each tutorial as it stands, and hold it to what its text claims. The margins hold for other seeds too."""

import re
import warnings
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import pandas as pd
import pytest
import torch
from pytest import approx

import torchlattice as tl
from experiments.examples import samples
from experiments.helpers.harness import Output
from tests.docs.snippets import ROOT, blocks, compiled

TUTORIALS = ROOT / "docs" / "tutorials"
NUMBER = re.compile(r"(?<!± )(?<![\d.,])-?\d[\d,]*\.?\d*")  # but for standard errors


def numbers(text):
    return [float(number.replace(",", "")) for number in NUMBER.findall(text)]


@pytest.fixture
def follow(tmp_path, monkeypatch, capsys):
    """Run a page and return its names. It must give no warning, print about what it shows, and save its pictures."""

    def follow(name):
        page = TUTORIALS / f"{name}.md"
        namespace = {"__name__": "__main__"}
        shown = ""
        with torch.device("cpu"), torch.random.fork_rng([]), warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            for block in blocks(page):
                assert block.kind in ("python", "text") and not block.mark, "a notebook could not run this block"
                if block.kind == "python":
                    exec(compiled(page, block), namespace)
                else:
                    shown += block.code
        assert numbers(capsys.readouterr().out) == approx(numbers(shown), rel=0.05, abs=0.02)
        pictures = re.findall(r"\(\.\./images/tutorial-(.*?)\)", page.read_text(encoding="utf-8"))
        assert pictures and sorted(pictures) == sorted(path.name for path in tmp_path.iterdir())
        return SimpleNamespace(**namespace)

    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)
    yield follow
    plt.close("all")


def test_every_tutorial_is_run_here():
    assert {page.stem for page in TUTORIALS.glob("*.md")} == {"treasurer", "gas-store", "hydro", "generator"}


def test_the_samples_are_what_their_script_makes(tmp_path):
    samples.experiment(SimpleNamespace(seed=0), Output(tmp_path))
    shipped = sorted((ROOT / "torchlattice" / "samples").glob("*.csv"))
    assert [path.name for path in shipped] == sorted(path.name for path in tmp_path.iterdir())
    for path in shipped:
        pd.testing.assert_frame_equal(pd.read_csv(path), pd.read_csv(tmp_path / path.name), rtol=1e-3)


def test_the_treasurer_buys_safety_for_the_fees_alone(follow):
    page = follow("treasurer")
    assert page.findings.ok and set(page.findings.verdicts) == {"arbitrage-free"}
    hedges = [policy.decide(0, page.today)["hedge"] for policy in page.policies.values()]
    assert hedges == approx([0, 6_000, 10_000], abs=100)

    neutral, careful, very_careful = (1000 * page.outcomes[name] for name in page.risks)
    assert neutral.mean() == approx(page.policies["neutral"].value.item(), abs=1)
    assert neutral.mean() - careful.mean() == approx(7, abs=2)
    assert careful.mean() - very_careful.mean() == approx(24, abs=3)
    assert page.trial.promised < page.trial.earned == approx(very_careful.mean(), abs=2)

    assert neutral.quantile(0.05) == approx(10_600, abs=100)
    assert careful.std() / neutral.std() == approx(0.4, abs=0.04)
    assert very_careful.std() / neutral.std() < 0.06

    spots = page.lattice.simulate(20_000)[:, 1, 0].sort().values
    assert 1e6 * (spots.mean() - spots[:4000].mean()).item() == approx(34_000, rel=0.1)  # a bad month's loss


def test_the_gas_store_earns_more_than_its_intrinsic_value(follow):
    page = follow("gas-store")
    assert page.findings.ok and page.findings.verdicts == ["arbitrage-free"]
    assert page.policy.status == page.plan.status == "converged"
    assert abs(page.trial.earned - page.trial.promised) < 3 * page.trial.error
    assert page.trial.promised - page.plan.value.item() == approx(1_100, abs=100)
    assert page.trial.earned > page.plan.value.item() + 5 * page.trial.error

    stock = page.stocks.mean(axis=1).set_axis(page.dates)
    assert stock["2026-10"].min() > 850 and stock["2027-03"].max() < 250
    assert page.stocks.iloc[-1].to_numpy() == approx(200)
    years = page.policy.simulate(page.lattice.simulate(200)).groupby("path")["objective"].sum()
    assert years.min() < 0

    assert abs(page.worth - page.forwards[0].item()) < 0.25
    assert page.policy.decide(0, page.forwards[0])["stock"] == approx(200)
    july = [page.policy.decide(13, [price], {"stock": 500})["stock"] for price in (26, 34, 42)]
    assert page.dates[13].month == 7 and july == approx([560, 500, 400], abs=25)


def test_the_reservoir_beats_the_rule_of_thumb(follow):
    page = follow("hydro")
    assert page.findings.ok and page.findings.verdicts == ["mean-preserving"]
    assert abs(page.trial.earned - page.trial.promised) < 3 * page.trial.error
    assert page.policy.decide(0, page.history.iloc[-1])["released"] == approx(100)

    assert 0.07 < page.saved.mean() / page.yearly["rule of thumb"].mean() < 0.13
    assert 0.65 < (page.saved > 0).mean() < 0.85
    assert page.saved[page.yearly["rule of thumb"].idxmax()] < 0

    worth = {line.get_label(): line.get_ydata() for line in plt.figure(1).axes[0].lines}
    assert worth["September"][0] > 250 and worth["December"][0] < 150
    assert all(values[-1] < min(values[0], 60) for values in worth.values())
    assert 40 < page.policy.marginal_value(0, page.history.iloc[-1])["water"] < 90


def test_the_generator_learns_decides_and_differentiates(follow):
    page = follow("generator")
    constant, average, network = (
        page.surprise(forecast, page.returns[page.split :]).item() for forecast in page.forecasts.values()
    )
    assert network < constant - 0.1 and network == approx(average, abs=0.015)

    assert page.findings.ok and page.findings.verdicts == ["arbitrage-free"]
    assert page.trial.promised - page.trial.earned == approx(0.05, abs=3 * page.trial.error)
    assert not page.put.exercise[0].item()
    assert 0.6 < page.trial.earned - (page.STRIKE - page.prices.iloc[-1]) < 1.2
    highest = [page.lattice.nodes[day][page.put.exercise[day]].max().item() for day in (10, 35, 55)]
    assert highest == sorted(highest) and highest[0] == approx(40, abs=1.5)

    def value(spot):
        lattice = tl.build(page.Oil(page.network, spot, page.memories[-1]), steps=60, nodes=20)
        return tl.bermudan(lattice, page.gain).value.item()

    with torch.no_grad():
        delta = (value(page.prices.iloc[-1] + 1) - value(page.prices.iloc[-1] - 1)) / 2
    assert delta == approx(-0.75, abs=0.02)
    assert page.oil.spot.grad.item() == approx(delta, abs=0.05)
