from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import torchlattice as tl
from tests.lattice.examples import full, uneven
from torchlattice.lattice.lattice import with_context
from torchlattice.lattice.moments import moments, quantiles


def test_nodes_and_transitions_are_enough():
    lattice = tl.Lattice(nodes=[[1], np.float32([0, 4])], transitions=[[[0.75, 0.25]]])
    assert (lattice.names, lattice.rules, lattice.steps) == (["x0"], ["mean"], 1)
    assert lattice.nodes[1].dtype == torch.float64
    assert lattice.forwards[0].tolist() == [[1.0]]
    assert (lattice.lower.item(), lattice.upper.item()) == (-np.inf, np.inf)


def test_a_faulty_lattice_can_be_made_for_auditing():
    lattice = tl.Lattice(nodes=[[1], [-1, np.nan]], transitions=[[[-0.5, 2]]], forwards=[[7]], lower=0)
    assert lattice.probabilities[1].tolist() == [-0.5, 2]
    assert lattice.rules == ["given"]


def test_replace_keeps_the_other_fields_and_renews_probabilities():
    lattice = full()
    assert lattice.probabilities[2].tolist() == [0.25, 0.5, 0.125, 0.125]
    changed = replace(lattice, transitions=[[[1, 0]], lattice.transitions[1]])
    assert changed.probabilities[2].tolist() == [0.5, 0.5, 0, 0]
    assert changed.forwards[0].tolist() == [[100, 2]]
    assert (changed.rules, changed.seed, changed.context) == (lattice.rules, 7, lattice.context)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"nodes": None}, "must be a list"),
        ({"nodes": [[[1, 2]]]}, "at least two stages"),
        ({"nodes": [[[1], [2]], [[1]], [[1]]]}, "Stage 0 must have one node"),
        ({"nodes": [[[1, 2]], [[1]], [[1]]]}, r"nodes\[1\] must have shape \(1, 2\)"),
        ({"nodes": [[[1, 2]], [], [[1]]]}, "neither empty"),
        ({"transitions": [[[1]], [[1]], [[1]]]}, r"leading \[\[1\]\]"),
        ({"transitions": [[[0.5], [0.5]], [[1]]]}, r"transitions\[0\] must have shape \(1, 2\)"),
        ({"forwards": [[[1, 2]]]}, "one entry per step"),
        ({"forwards": [[[1, 2]], [[1, 2]]]}, r"forwards\[1\] must have shape \(2, 2\)"),
        ({"names": ["a"]}, "one entry per variable"),
        ({"names": ["a", "a"]}, "'a' occurs 2 times"),
        ({"scale": [[1, 1], [1, 1], [1, 1, 1]]}, r"scale\[2\]"),
        ({"dates": ["2020-01-01"]}, "one entry per stage"),
        ({"distortion": [1.0]}, "one number per step"),
        ({"config": "steps=2"}, "dictionary"),
        ({"context": "none"}, "context must"),
    ],
)
def test_wrong_shapes_are_named(change, message):
    with pytest.raises(tl.InputError, match=message):
        replace(uneven(), **change)


def test_context_must_fit():
    with pytest.raises(tl.InputError, match="context=None"):
        tl.Lattice(nodes=[[[1, 2]], [[1, 2]]], transitions=[[[1]]], context=full().context)
    with pytest.raises(tl.InputError, match="no columns named 'rate'"):
        with_context(uneven(), history=pd.DataFrame({"spot": [1.0]}))


def test_context_holds_the_statistics_of_the_paths():
    context = full().context
    assert context.covariances[2].tolist() == [[400, 40], [40, 4]]
    assert context.quantiles[2, 3].tolist() == [100, 2]
    assert context.history_dates[-1] == "2020-01-31"


def test_probabilities_keep_gradients_after_a_first_use_without():
    up = torch.tensor(0.25, dtype=torch.float64, device="cpu", requires_grad=True)
    lattice = tl.Lattice(nodes=[[1], [0, 4]], transitions=[[[1 - up, up]]])
    with torch.no_grad():
        assert lattice.probabilities[1][1] == 0.25
    (lattice.probabilities[1] @ lattice.nodes[1]).sum().backward()
    assert up.grad == 4


def test_moments_and_quantiles():
    means, covariances = moments(uneven())
    assert means.tolist() == [[100, 2]] * 3
    assert covariances[2].tolist() == [[225, 22.5], [22.5, 2.25]]
    assert quantiles(uneven(), (0.1, 0.5, 0.875, 0.99))[2, :, 0].tolist() == [80, 100, 120, 130]


def test_repr_is_one_short_line():
    lattice = replace(uneven(), dates=pd.date_range("2020-01-01", periods=3))
    assert repr(lattice) == (
        "Lattice(steps=2, names=['spot', 'rate'], nodes=7 (at most 4 a stage), arcs=7, dates=2020-01-01..2020-01-03)"
    )
