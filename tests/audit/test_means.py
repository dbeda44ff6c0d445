from dataclasses import replace

import pytest
import torch

import torchlattice as tl
from torchlattice.processes.fresh import fresh_paths


def reverting(level=40.0, speed=3.0, start=40.0):
    return tl.MeanReverting(start, 20.0, speed, dt=1 / 12, level=level)


class Remembering:
    """A moving average, whose last shock is hidden. It draws from torch, so its means have a full sampling error."""

    def __init__(self, drift=1.0, memory=True):
        self.drift, self.memory = drift, memory

    def initial(self):
        return [10.0], torch.zeros(1) if self.memory else None

    def step(self, values, hidden, t, noise):
        shock = torch.randn_like(values) + 50 * (noise.uniform(1) < 0.001)
        values = self.drift + 0.9 * values + shock
        return (values + 0.5 * hidden, shock) if self.memory else (values, None)


@pytest.fixture(scope="module")
def lattice():
    return tl.build(reverting(), steps=6, nodes=15)


def test_a_lattice_keeps_its_own_models_means(lattice):
    report = tl.check(lattice, reverting())
    assert report.ok and report.verdicts == ["mean-preserving"] and not report.warnings


@pytest.mark.parametrize("other", [{"level": 400.0}, {"level": 43.0}, {"speed": 7.0}, {"speed": 0.5}, {"start": 40.1}])
def test_another_models_means_fail(lattice, other):
    report = tl.check(lattice, reverting(**other), paths=2000)
    assert not report.ok and report.verdicts == ["means not preserved"]
    assert "'x0'" in report.problems[0] and "nodes a stage" not in str(report)


def test_a_price_must_start_where_the_process_does():
    lattice = tl.build(tl.GeometricBrownian(36.0, 0.2, dt=0.1), 2, 8)
    report = tl.check(lattice, tl.GeometricBrownian(360.0, 0.2, dt=0.1), paths=100)
    assert not report.ok and "starts at 36, and the process at 360" in report.problems[0]


@pytest.mark.parametrize("memory", [False, True])
@pytest.mark.parametrize(
    ("seed", "samples", "construction"), [(0, 16, "matched"), (1, None, "means"), (2, 64, "paper")]
)
def test_sampling_error_is_allowed_for_and_a_wrong_drift_is_not(memory, seed, samples, construction):
    process = Remembering(memory=memory)
    lattice = tl.build(process, 5, 8, samples=samples, construction=construction, seed=seed)
    assert tl.check(lattice, process, paths=4000, seed=seed).ok
    assert not tl.check(lattice, Remembering(3.0, memory), paths=4000, seed=seed).ok


@pytest.mark.parametrize("count", [100, 5000])
def test_a_lattice_from_few_paths_has_a_wider_allowance(count):
    lattice = tl.from_paths(fresh_paths(reverting(), 4, count, seed=count), 8)
    assert tl.check(lattice, reverting(), paths=2000).ok
    assert tl.check(lattice, reverting(45.0), paths=2000).ok == (count == 100)


def test_forwards_that_nobody_gave_earn_no_verdict(tmp_path):
    lattice = tl.Lattice(nodes=[[100], [110, 120]], transitions=[[[0.5, 0.5]]], rules=["carry"])
    lattice.save(tmp_path / "saved.safetensors")
    for same in (lattice, replace(lattice, names=["renamed"]), tl.load(tmp_path / "saved.safetensors")):
        report = tl.check(same)
        assert report.ok and report.verdicts == ["untested"] and "untested" in str(report).splitlines()[0]
    assert tl.check(replace(lattice, forwards=[[115]])).verdicts == ["arbitrage-free"]
    assert tl.check(lattice, forwards=lambda values, t: values).verdicts == ["open to arbitrage"]


def test_a_rule_without_forwards_is_not_certified_by_a_process_that_has_none(lattice):
    bare = tl.Lattice(nodes=lattice.nodes, transitions=lattice.transitions, rules=["carry"])
    assert tl.check(bare, reverting(), paths=2000).verdicts == ["mean-preserving"]
