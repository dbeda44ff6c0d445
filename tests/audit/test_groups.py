"""Stages that are audited together get the figures that each gets alone."""

from dataclasses import replace

import pytest
import torch
from hypothesis import given, settings, strategies

import torchlattice as tl
from tests.lattice.examples import random_lattice
from torchlattice.audit.verdicts import model_warnings
from torchlattice.lattice import groups


@settings(max_examples=10)
@given(
    seed=strategies.integers(0, 1000),
    widths=strategies.lists(strategies.sampled_from([3, 5]), min_size=4, max_size=9),
    dim=strategies.integers(1, 3),
)
def test_the_size_of_the_groups_changes_nothing(seed, widths, dim):
    lattice = random_lattice(seed, widths, dim)
    lattice = replace(lattice, forwards=[1.05 * forwards for forwards in lattice.forwards])
    process = tl.MeanReverting(lattice.nodes[0][0], 1.0, 2.0, dt=0.1)
    together = tl.check(lattice, process, paths=200)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(groups, "_GROUP_ENTRIES", 1)
        alone = tl.check(lattice, process, paths=200)
    assert repr(together) == repr(alone)
    torch.testing.assert_close(vars(together.model), vars(alone.model))
    for name in ("forward_error", "phantom_profit", "conditional_variance", "riskless", "interior"):
        torch.testing.assert_close(getattr(together, name), getattr(alone, name))


def test_a_fault_deep_in_a_long_lattice_is_placed():
    lattice = random_lattice(widths=[4, 4, 3] * 100)
    lattice.transitions[217][2] *= 1.5
    findings = tl.check(lattice)
    assert "stage 217, node 2," in findings.problems[0]
    assert (findings.row_error > 1e-9).nonzero().tolist() == [[217]]


def test_the_noise_of_few_paths_is_no_warning():
    lattice = random_lattice(dim=1)
    model = tl.check(lattice, tl.MeanReverting(0.0, 1.0, 2.0, dt=0.1), paths=200).model
    gaps = torch.full_like(model.std_error, 0.06)
    model = replace(model, std_error=gaps, body_std_error=gaps)
    assert "+6.0% off" in model_warnings(["x"], model, paths=20_000)[0]
    assert not model_warnings(["x"], model, paths=2_000)
