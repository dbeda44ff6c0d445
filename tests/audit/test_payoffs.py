import json
import math
import re

import pytest
import torch

import torchlattice as tl
from experiments.helpers.baselines import black_scholes
from torchlattice.audit.model_errors import ModelErrors
from torchlattice.tensors.tally import Tally


def assets(count, volatility=0.25):
    return tl.GeometricBrownian([100.0] * count, volatility, dt=1 / 3)


def call(values, t):
    return (values[:, 0] - 100).relu()


def test_a_payoffs_error_is_the_true_one_at_every_stage():
    lattice = tl.build(assets(1), 3, 2)
    model = tl.check(lattice, assets(1), payoffs={"call": call}).model
    true = [tl.european(lattice, call, stage=t) / black_scholes(100, 100, 0, 0.25, t / 3) - 1 for t in (1, 2, 3)]
    assert list(model.payoff_error) == ["call"] and max(map(abs, true)) > 0.03
    assert model.payoff_error["call"].tolist() == pytest.approx([float(each) for each in true], abs=0.01)
    assert float(model.payoff_noise["call"].max()) < 0.004


@pytest.mark.parametrize(("count", "nodes"), [(1, 20), (2, 60)])
def test_an_accurate_lattice_gets_no_warning(count, nodes):
    assert tl.check(tl.build(assets(count), 3, nodes), assets(count)).warnings == []


def test_the_nodes_that_a_warning_advises_are_enough():
    warnings = tl.check(tl.build(assets(2), 3, 10), assets(2)).warnings
    advised = max(int(count) for count in re.findall(r"About (\d+) nodes a stage, in place of 10", str(warnings)))
    assert 20 < advised < 300 and tl.check(tl.build(assets(2), 3, advised), assets(2)).warnings == []


def test_many_variables_are_told_that_nodes_alone_will_not_do():
    report = tl.check(tl.build(assets(8), 2, 20), assets(8))
    assert report.ok and "use fewer variables" in report.warnings[-1] and "price error" in str(report)


def test_constant_and_identical_variables_have_no_options_to_misprice():
    same = [[1, 1, 0], [1, 1, 0], [0, 0, 1]]
    process = tl.GeometricBrownian([100.0, 50.0, 7.0], [0.2, 0.2, 0.0], dt=0.5, correlation=same)
    assert tl.check(tl.build(process, 2, 30), process).warnings == []


def test_a_payoff_that_pays_at_one_stage_or_never_is_judged_where_it_pays():
    payoffs = {"once": lambda values, t: call(values, t) * (t == 1), "never": lambda values, t: 0.0}
    report = tl.check(tl.build(assets(1), 3, 2), assets(1), payoffs=payoffs)
    assert report.model.payoff_error["never"].tolist() == [0, 0, 0]
    assert re.search(r'"once" is \+\d+\.\d% off the model\'s at stage 1\.', report.warnings[-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"payoffs": {"call": call}}, "against a process"),
        ({"process": assets(1), "payoffs": [call]}, "give a name to each function"),
        ({"process": assets(1), "payoffs": {"bad": lambda values, t: values[:, 3]}}, r"payoffs\['bad'\].*IndexError"),
        ({"process": assets(1), "payoffs": {"bad": lambda values, t: math.nan}}, "must be finite"),
    ],
)
def test_bad_payoffs_are_refused(options, message):
    with pytest.raises(tl.InputError, match=message):
        tl.check(tl.build(assets(1), 1, 3), **options)


def test_a_saved_audit_keeps_its_prices_and_one_without_any_still_opens():
    model = tl.check(tl.build(assets(2), 2, 6), assets(2), paths=500).model
    data = json.loads(json.dumps(model.to_dict()))
    assert all(map(torch.equal, ModelErrors.from_dict(data, 2, 2).by_payoff(), model.by_payoff()))
    plain = ModelErrors.from_dict({key: row for key, row in data.items() if not re.match("payoff|body", key)}, 2, 2)
    assert plain.payoff_error == {} and torch.equal(plain.body_std_error, model.std_error)


@pytest.mark.parametrize("seed", range(5))
def test_a_tally_of_batches_is_that_of_the_whole(seed):
    draws = 1e9 + torch.randn(100, 3, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    tally = Tally()
    for batch in draws.split(1 + 11 * seed):
        tally.add(batch)
    assert torch.allclose(tally.mean, draws.mean(0), rtol=1e-14) and torch.allclose(tally.error, draws.std(0) / 10)
