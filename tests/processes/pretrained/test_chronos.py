"""`Chronos` on a stand-in for the network, so these need neither the extra nor a download."""

import copy
import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.special import ndtri

import torchlattice as tl
from tests.construction.processes import assert_sound
from tests.processes.histories import MARKET, dated, market, normals, one_step, power, reverting
from tests.processes.pretrained.networks import Autoregression
from torchlattice.processes.fitting.history_sample import checked_sample
from torchlattice.processes.fresh import fresh_paths
from torchlattice.processes.noise import Noise
from torchlattice.processes.pretrained import chronos
from torchlattice.processes.pretrained.chronos import step_values

WALK = dated({"x": normals(200).cumsum()}, "MS")
PRICE = dated({"x": 50 * np.exp(0.1 * normals(200).cumsum())}, "MS")
DECILES = [0.1, 0.5, 0.9]


@pytest.fixture
def fit(monkeypatch):
    def fit(history, columns=None, network=None, **options):
        monkeypatch.setattr(chronos, "load_bolt", lambda source: network or Autoregression(0.02))
        return tl.Chronos.fit(history, columns, **options)

    return fit


def paths_of(process, steps):
    return fresh_paths(process, steps, 20_000, seed=0).numpy()


@pytest.mark.parametrize(("leads", "slack"), [(64, 0.05), (3, 0.12)])  # pooling spreads the long tails inwards
def test_a_known_process_keeps_its_quantiles_and_its_memory(fit, leads, slack):
    history = dated({"x": np.r_[reverting(99, 0.7), 3.0]}, "MS")
    paths = paths_of(fit(history, network=Autoregression(memory=0.7, leads=leads)), 8)[:, :, 0]
    for t in (1, 4, 8):
        deviation = np.sqrt((1 - 0.49**t) / 0.51)
        assert np.quantile(paths[:, t], DECILES) == pytest.approx(3 * 0.7**t + deviation * ndtri(DECILES), abs=slack)
    assert np.corrcoef(paths[:, 7], paths[:, 8])[0, 1] == pytest.approx(0.7, abs=0.03)


def test_steps_that_would_explode_are_held_to_the_forecast_from_today(fit):
    history = dated({"x": np.r_[normals(98), 0.0, 0.0]}, "MS")
    last = paths_of(fit(history, network=Autoregression(trend=1.5)), 16)[:, -1, 0]
    assert np.quantile(last, DECILES) == pytest.approx(4 * ndtri(DECILES), abs=0.2) and np.abs(last).max() < 4 * 4.6


def test_the_network_is_asked_about_few_paths_and_only_once(fit):
    network = Autoregression()
    process = fit(WALK, network=network, probes=20)
    assert tl.check(tl.build(process, 4, 10), process).ok
    assert network.asked == 2 + 3 * 20  # today's forecast and first step; then the probes of three stages
    assert process.regression_error(4).shape == (4, 1) and process.regression_error(4).max().item() < 1e-9


def test_a_rows_step_does_not_depend_on_the_other_rows(fit):
    process = fit(PRICE)
    values, changes = torch.linspace(5, 9, 50).double()[:, None], torch.linspace(-0.1, 0.1, 50).double().view(-1, 1, 1)

    def first(rows):
        noise = Noise(rows, np.random.default_rng(0), torch.device("cpu"))
        start = values[:rows] / 7 * PRICE["x"].iloc[-1]
        return process.step(start, (start.log(), changes[:rows]), 1, noise)[0][:3]

    assert torch.allclose(first(3), first(50), rtol=1e-12)


def test_the_same_seed_gives_the_same_lattice_whatever_was_asked_before(fit):
    network = Autoregression(0.1)
    used = fit(PRICE, network=network)
    with torch.inference_mode():
        paths_of(used, 5)
    with torch.device("meta"):
        fresh = tl.build(fit(PRICE, network=network), 3, 8, seed=1)
    for process in (used, copy.deepcopy(used)):
        assert all(map(torch.equal, tl.build(process, 3, 8, seed=1).nodes, fresh.nodes))
    assert not torch.equal(tl.build(used, 3, 8, seed=2).nodes[3], fresh.nodes[3])


def test_variables_take_the_correlation_of_the_networks_errors(fit):
    first, second = normals(400, 2)
    history = dated({"a": first.cumsum(), "b": (-0.8 * first + 0.6 * second).cumsum(), "twin": first.cumsum()}, "W")
    process = fit(history, network=Autoregression(), step="week")
    correlation = np.corrcoef(one_step(process).T)
    assert correlation[0, 1] == pytest.approx(-0.8, abs=0.08) and correlation[0, 2] == pytest.approx(1)
    assert json.loads(json.dumps(process.summary))["correlation"][0]["b"] == pytest.approx(correlation[0, 1], abs=0.02)


def test_prices_stay_positive_and_bounds_hold(fit):
    history = PRICE.assign(flow=np.abs(normals(200)))
    process = fit(
        history, {"x": {"kind": "price"}, "flow": {"kind": "level", "lower": 0, "upper": 4}}, Autoregression()
    )
    price, flow = paths_of(process, 6).T
    assert price.min() > 0 and (flow.min(), flow.max()) == (0, 4)


def test_under_a_rule_the_forward_replaces_the_networks_drift(fit):
    process = fit(PRICE, {"x": {"forward": "carry", "rate": 0.12}}, Autoregression(0.1, memory=0.9))
    stepped = one_step(process)[:, 0]
    assert stepped.mean() == pytest.approx(PRICE["x"].iloc[-1] * np.exp(0.01), rel=1e-4)
    assert np.ptp(np.quantile(np.log(stepped), DECILES)) == pytest.approx(0.2 * ndtri(0.9), rel=0.01)
    assert "wider than its own forecast" in process.notes[-1]


@pytest.mark.parametrize("rule", ["curve", "bond"])
def test_a_market_of_rates_is_free_of_arbitrage(fit, rule):
    columns = {name: each | ({} if name == "spot" else {"forward": rule}) for name, each in MARKET.items()}
    process = fit(market(), columns, Autoregression(0.05), step="week")
    findings = tl.check(tl.build(process, 3, 12, samples=128), process, paths=2000)
    assert findings.ok and set(findings.verdicts) == {"arbitrage-free"}


def test_the_last_guard_warns_of_an_absurd_forecast(fit):
    with pytest.warns(UserWarning, match="far outside its history"):
        tl.build(fit(PRICE, {"x": {"kind": "price"}}, Autoregression(1.0)), 6, 20)


@pytest.mark.parametrize(
    ("history", "step", "first"),
    [
        (power("2023-10-29 01:00", days=10, zone="Etc/GMT-2"), "hour", "2023-10-29T02:00:00+02:00"),
        (power("2023-11-05 23:00", days=40, zone="Europe/Berlin"), "4h", "2023-11-06T03:00:00+01:00"),
        (power("2023-11-05 23:00", days=40, zone="Europe/Berlin"), "day", "2023-11-06"),
        (dated({"x": normals(200).cumsum()}), "day", "2010-10-11"),
        (dated({"x": normals(400).cumsum()}), "10D", "2011-07-25"),
        (dated({"x": normals(80).cumsum()}, "W"), "10D", "2011-07-27"),
        (WALK, "quarter", "2026-12-01"),
    ],
)
@pytest.mark.parametrize("average", [False, True])
@pytest.mark.filterwarnings("ignore:The standard deviation")
def test_every_kind_of_step_gives_a_dated_lattice(fit, history, step, first, average):
    lattice = tl.build(fit(history, step=step, average=average), 2, 5)
    assert_sound(lattice)
    assert lattice.dates[1][:10] == first[:10]
    if not average:
        assert lattice.dates[1] == first and lattice.nodes[0].item() == history.iloc[-1, 0]


def test_rows_that_swing_are_averaged(fit):
    history = power(days=40)
    process = fit(history, step="day")
    assert process.initial()[0].item() == pytest.approx(history["price"].iloc[-24:].mean())
    assert any("averaged" in note for note in process.notes)


def test_the_network_reads_whole_steps_back_from_the_last_row_and_is_told_of_gaps():
    days = pd.date_range("2020-01-01", "2020-06-10")
    history = pd.DataFrame({"x": 100.0 * days.month + days.day}, days).drop(pd.date_range("2020-02-20", "2020-03-31"))
    values = step_values(checked_sample(history, None, "month"), 5)[:, 0]
    assert values == pytest.approx([210, np.nan, 410, 510, 610], nan_ok=True)


@pytest.mark.parametrize(
    ("history", "options", "words"),
    [
        (WALK[:20], {}, "too short"),
        (WALK[:60], {"step": "quarter"}, "values for 2[01] of the last 512 steps of 3M, and needs 30"),
        (WALK, {"context": 4096}, "reads 2048 at most"),
        (WALK, {"context": 5}, "context must be a whole number, at least 30"),
        (WALK, {"probes": 2}, "probes must be"),
        (WALK, {"average": "yes"}, "true or false"),
        (PRICE, {"average": True, "columns": {"x": {"forward": "carry", "rate": 0.0}}}, "not for an average"),
    ],
)
def test_what_cannot_be_done_is_refused(fit, history, options, words):
    with pytest.raises(tl.InputError, match=words):
        fit(history, **options)
