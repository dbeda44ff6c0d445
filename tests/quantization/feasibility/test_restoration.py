import numpy as np
import pytest
import torch

from tests.quantization.kinds import array, assert_feasible, problem_of, tensor
from torchlattice.quantization.feasibility import least_change
from torchlattice.quantization.feasibility.least_change import Features, LeastChange
from torchlattice.quantization.feasibility.restoration import restore
from torchlattice.tensors.arcs import Arcs


def nearly_feasible(parents, nodes, dim):
    random = np.random.default_rng(0)
    points, transitions = random.normal(size=(nodes, dim)), random.dirichlet(np.ones(nodes), parents)
    forwards = transitions @ points
    case = {"samples": forwards[:, None] + random.normal(size=(parents, 20, dim)), "forwards": forwards, "nodes": nodes}
    return case, points + 1e-4 * random.normal(size=points.shape), transitions


@pytest.mark.parametrize("dense", [2600, 0], ids=["factor", "conjugate gradients"])
@pytest.mark.parametrize("shape", [(4, 8, 2), (20, 6, 3), (2, 3, 5)])
def test_a_small_error_takes_a_small_correction(shape, dense, monkeypatch):
    monkeypatch.setattr(least_change, "MOST_FACTORED", dense)
    case, nodes, transitions = nearly_feasible(*shape)
    found = [array(part) for part in restore(problem_of(case), tensor(nodes), tensor(transitions))]
    assert_feasible(case, *found)
    assert abs(found[0] - nodes).max() < 2e-3 and abs(found[1] - transitions).max() < 2e-3


def test_a_node_on_a_bound_may_leave_it():
    problem = problem_of({"samples": np.array([[[0.0], [0.2]], [[1.0], [3.0]]]), "lower": 0})
    nodes, _ = restore(problem, tensor([[0.0], [2.0]]), torch.eye(2, dtype=torch.float64))
    assert nodes[:, 0].tolist() == pytest.approx([0.1, 2.0])


def test_what_cannot_be_restored_is_not_returned():
    problem = problem_of({"samples": np.array([[[0.0]], [[1.0]]])})
    assert restore(problem, tensor([[0.5]]), tensor([[1.0], [1.0]])) is None


@pytest.mark.parametrize("listed", [False, True])
def test_conjugate_gradients_take_the_step_that_the_factor_does(monkeypatch, listed):
    random = np.random.default_rng(0)
    nodes, weights = tensor(random.normal(size=(30, 2))), tensor(random.dirichlet([3] * 12))
    arcs = Arcs.of(tensor(random.dirichlet([0.3] * 30, 12))).pruned(0.01)
    features = Features(nodes.square(), 2 * nodes.diag_embed())
    effects, steps = tensor(random.normal(size=26)), []
    for most in (100, 10):
        monkeypatch.setattr(least_change, "MOST_FACTORED", most)
        given = Arcs.from_rows(*arcs.rows(), 30) if listed and steps else arcs
        system = LeastChange(nodes, given, weights, torch.ones(30).double(), None, features, 1e-6)
        tilts, moves = system.change(system.solve(effects))
        steps.append((given.with_chances(given.chances * tilts).dense(), moves))
    torch.testing.assert_close(*steps, rtol=1e-4, atol=1e-5)
