"""Stage problems of every kind, as keyword arguments of `quantize`, and a judge that shares no code with it."""

from functools import cache

import numpy as np
import pytest
import torch

from torchlattice.quantization.problem import make_problem
from torchlattice.quantization.solvers.paper.common import starting_point
from torchlattice.quantization.solvers.paper.qpth_layer import has_qpth
from torchlattice.tensors.inputs import random_source

needs_qpth = pytest.mark.skipif(not has_qpth(), reason="qpth is not installed")
BACK_ENDS = ["torch", pytest.param("qpth", marks=needs_qpth)]


def clouds(parents, dim, nodes, count=30, seed=0):
    random = np.random.default_rng([seed, parents, dim])
    forwards = 10 + random.normal(size=(parents, dim))
    samples = forwards[:, None] + 0.1 + random.normal(size=(parents, count, dim))
    return {"samples": samples, "forwards": forwards, "nodes": nodes}


def covariance(dim):
    spread = np.arange(1.0, dim + 1)
    return (0.7 + 0.3 * np.eye(dim)) * spread * spread[:, None]


def bounded(case, margin=0.2):
    return case | {"lower": case["forwards"].min(0) - margin, "upper": case["forwards"].max(0) + margin}


def _mapped(case, matrix, offset=0.0):
    return case | {name: case[name] @ np.array(matrix) + offset for name in ("samples", "forwards")}


def _kinds(seed):
    def draw(parents, dim, nodes):
        return clouds(parents, dim, nodes, seed=seed)

    base, many = draw(4, 2, 7), draw(9, 2, 5)
    on_a_line = 10 + np.outer(np.linspace(-1, 1, 4), [1.0, 0.5])
    two_values = base["samples"][:1, :2].repeat(4, 0).repeat(15, 1)
    return {
        "fewer parents than nodes": base,
        "as many parents as nodes": draw(6, 2, 6),
        "more parents than nodes": many,
        "a simplex of nodes": draw(8, 3, 4),
        "more variables than nodes": draw(2, 6, 4),
        "one parent": draw(1, 3, 6),
        "one node": draw(1, 2, 1),
        "one variable": draw(5, 1, 6),
        "one sample": clouds(5, 2, 4, count=1, seed=seed),
        "active bounds": bounded(base),
        "active bounds, more parents": many | {"lower": many["forwards"].min(0) - 0.3},
        "forwards on the bounds": bounded(base, 0.0),
        "equal bounds": _mapped(base, [[1, 0], [0, 0]], [0, 3]) | {"lower": [None, 3], "upper": [None, 3]},
        "full metric": base | {"scale": covariance(2)},
        "full metric and bounds": bounded(draw(3, 3, 8)) | {"scale": covariance(3)},
        "unlike units": _mapped(base, [[1e6, 0], [0, 1e-4]]) | {"scale": [1e6, 1e-4]},
        "unlike units, unscaled": _mapped(base, [[1e3, 0], [0, 1e-2]]),
        "a high level": _mapped(base, np.eye(2), 1e6),
        "zero weights": base | {"weights": [1.0, 0.0, 2.0, 0.0]},
        "a rare parent": many | {"weights": [1e-9] + [1.0] * 8},
        "dependent rows": base | {"forwards": on_a_line},
        "duplicate parents": base | {name: base[name][[0, 1, 0, 1, 2]] for name in ("samples", "forwards")},
        "a constant variable": _mapped(base, [[1, 0, 0], [0, 0, 1]], [0, 5, 0]),
        "identical variables": _mapped(base, [[1, 1, 0], [0, 0, 1]]),
        "few distinct samples": {"samples": two_values, "forwards": two_values.mean(1), "nodes": 5},
        "few distinct samples, other forwards": base | {"samples": two_values},
        "all constant": {"samples": np.full((3, 8, 2), 2.0), "forwards": np.full((3, 2), 2.0), "nodes": 3},
    }


KINDS = list(_kinds(0))


def kind(name, seed=0):
    return _kinds(seed)[name]


def problem_of(case):
    return make_problem(**{key: value for key, value in case.items() if key != "nodes"})


def started(case):
    """The problem, and feasible nodes and assignments for it."""
    problem = problem_of(case)
    return problem, *starting_point(problem, case["nodes"], None, "kmeans", random_source(0))[:2]


@cache
def started_kind(name):
    return started(kind(name))


def array(tensor):
    return tensor.detach().cpu().numpy()


def tensor(values):
    return torch.from_numpy(np.array(values, dtype=float))


def limits(case):
    dim = case["samples"].shape[2]
    lower, upper = (np.array(case.get(name, [None] * dim), dtype=float) for name in ("lower", "upper"))
    return np.where(np.isnan(lower), -np.inf, lower), np.where(np.isnan(upper), np.inf, upper)


def metric(case):
    scale = np.array(case.get("scale", np.ones(case["samples"].shape[2])))
    return np.linalg.inv(scale) if scale.ndim == 2 else np.diag(scale**-2.0)


def weights(case):
    given = np.array(case.get("weights", np.ones(len(case["samples"]))))
    return given / given.sum()


def distortion(case, nodes, assignments):
    gaps = case["samples"][:, :, None] - nodes
    return weights(case) @ (assignments * (gaps @ metric(case) * gaps).sum(3)).sum(2).mean(1)


def assert_feasible(case, nodes, transitions):
    lower, upper = limits(case)
    assert len(nodes) <= case["nodes"]
    assert (nodes >= lower).all() and (nodes <= upper).all()
    assert (transitions >= 0).all()
    np.testing.assert_allclose(transitions.sum(1), 1, rtol=0, atol=1e-12)
    assert (abs(transitions @ nodes - case["forwards"]) <= 1e-10 * abs(case["forwards"]).max(0)).all()


def assert_solves(case, solution):
    nodes, assignments = array(solution.nodes), array(solution.assignments)
    assert assignments.min() >= 0
    np.testing.assert_allclose(assignments.sum(2), 1, rtol=0, atol=1e-12)
    np.testing.assert_allclose(assignments.mean(1), array(solution.transitions), rtol=0, atol=1e-12)
    assert_feasible(case, nodes, assignments.mean(1))
    assert solution.objective.item() == pytest.approx(distortion(case, nodes, assignments), rel=1e-9, abs=1e-12)
    assert (assignments.sum((0, 1)) > 0).all()
    assert len(np.unique(nodes, axis=0)) == len(nodes)
