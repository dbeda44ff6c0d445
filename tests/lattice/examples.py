"""Small lattices for the tests of storage, exports and the report, made without the solver."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from hypothesis import strategies
from scipy.spatial import KDTree

from torchlattice.lattice.lattice import Lattice, with_context
from torchlattice.lattice.transitions import SparseStep, held
from torchlattice.tensors.arcs import Arcs

AWKWARD_NAMES = ["<script>alert(1)</script>", 'курс "ЦБ", $a_b$', "=1+2", "probability", "_hidden"]


def uneven():
    """Two variables whose forwards are their own values, with a missing arc and uneven branching."""
    nodes = [[[100, 2]], [[90, 1], [110, 3]], [[80, 0], [100, 2], [110, 3], [130, 5]]]
    transitions = [[[0.5, 0.5]], [[0.5, 0.5, 0, 0], [0, 0.5, 0.25, 0.25]]]
    return Lattice(nodes=nodes, transitions=transitions, forwards=nodes[:-1], names=["spot", "rate"])


def random_lattice(seed=0, widths=(3, 4, 2), dim=2, **fields):
    random = np.random.default_rng(seed)
    widths = [1, *widths]
    nodes = [random.normal(size=(width, dim)) * 10.0 ** random.integers(-3, 4, dim) for width in widths]
    transitions = []
    for parents, successors in pairwise(widths):
        weights = random.random((parents, successors)) ** 4 * (random.random((parents, successors)) < 0.6)
        for arc in range(max(parents, successors)):  # every node leads somewhere and is reached
            weights[arc % parents, arc % successors] += 0.1
        transitions.append(weights / weights.sum(1, keepdims=True))
    return Lattice(nodes=nodes, transitions=transitions, **fields)


def full(names=("spot", "курс")):
    """A lattice with every optional field set."""
    base = uneven()
    lattice = Lattice(
        nodes=base.nodes,
        transitions=base.transitions,
        forwards=base.forwards,
        names=names,
        rules=["parity", "mean"],
        lower=[0, None],
        upper=[None, 9],
        scale=[[1, 1], [10, 1], [[400, 5], [5, 4]]],
        distortion=[0.25, 0.125],
        notes=["A cap was applied."],
        dates=["2020-01-31", "2020-02-29", "2020-03-31"],
        config={"steps": 2, "data": {"path": "ставки.csv", "columns": None}},
        seed=7,
    )
    days = pd.to_datetime(["2019-11-29", "2019-12-31", "2020-01-31"])
    history = pd.DataFrame([[96, 1.5], [103, 2.5], [100, 2]], index=days, columns=names)
    paths = [[[100, 2], [90, 1], [80, 0]], [[100, 2], [110, 3], [120, 4]]]
    model = {"model": "ARIMA-GARCH", "components": [{"order": "(1, 1, 0)", "persistence": 0.97}]}
    return with_context(lattice, history=history, paths=paths, model=model, audit={"distortion": [0.3, 0.2]})


lattices = strategies.builds(
    random_lattice,
    seed=strategies.integers(0, 10_000),
    widths=strategies.lists(strategies.integers(1, 12), min_size=1, max_size=4),
    dim=strategies.integers(1, 3),
)


def wide(seed=0, widths=(330, 340, 320), dim=2, reach=9, graph=False):
    """A lattice with large steps given as arcs, in no order and with padding, and those arcs."""
    random = np.random.default_rng(seed)
    nodes = [100 + (1 + t) * random.normal(size=(width, dim)) for t, width in enumerate([1, *widths])]
    steps = []
    for parents, successors in pairwise(nodes):
        count = len(successors) if len(parents) == 1 else reach
        distances, targets = KDTree(successors).query(parents, count)
        weights = np.exp(-distances / distances[:, -1:]) * (random.random(targets.shape) < 0.8)
        weights[:, 0] += 0.1
        chances = torch.tensor(weights / weights.sum(1, keepdims=True), requires_grad=graph)
        steps.append(Arcs(chances, torch.from_numpy(targets).int(), len(successors)))
    return Lattice(nodes=nodes, transitions=steps), steps


def dense_twin(lattice, steps):
    return replace(lattice, transitions=[arcs.dense().detach() for arcs in steps])


def has_no_matrix(lattice):
    """Whether its large steps are still only lists of arcs."""
    return all(isinstance(item, SparseStep) for item in held(lattice.transitions)[1:])
