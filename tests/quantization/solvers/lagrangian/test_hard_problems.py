"""Problems whose nodes can hardly surround the forwards."""

from itertools import islice

import pytest

import torchlattice as tl
from experiments.studies.hard_problems import hard_problem
from tests.construction.processes import Clustering, assert_sound
from tests.quantization.kinds import assert_solves, clouds
from torchlattice.quantization.solvers.lagrangian import starts
from torchlattice.quantization.solvers.lagrangian.annealing import Annealing


@pytest.fixture(autouse=True)
def one_start(monkeypatch):
    monkeypatch.setattr(starts, "_MOST_STARTS", 1)


# Each limit lies between what the solver reaches and what merely feasible nodes cost.
@pytest.mark.parametrize(("seed", "limit"), [(20, 3.0), (92, 30.0), (103, 8.5)])
def test_a_hard_problem_converges(seed, limit):
    case = hard_problem(seed)[1]
    solution = tl.quantize(**case)
    assert_solves(case, solution)
    assert solution.status == "converged" and solution.objective < limit
    assert solution.transitions[solution.transitions > 0].min() > 1e-6


def skip_endings(monkeypatch, count):
    endings = Annealing.endings
    monkeypatch.setattr(Annealing, "endings", lambda *arguments: islice(endings(*arguments), count, None))


@pytest.mark.parametrize(
    ("skipped", "status", "loss"), [(1, "converged", 0.1), (7, "converged", 0.1), (99, "stalled", 0.2)]
)
def test_each_later_ending_serves(monkeypatch, skipped, status, loss):
    case = clouds(9, 2, 5)
    usual = tl.quantize(**case)
    skip_endings(monkeypatch, skipped)
    solution = tl.quantize(**case)
    assert_solves(case, solution)
    assert (solution.status, solution.solver) == (status, "lagrangian")
    assert solution.objective < (1 + loss) * usual.objective
    assert_sound(tl.build(Clustering(), 2, 5, samples=64))


@pytest.mark.parametrize("temperature", [None, 0.5])
def test_too_few_nodes_are_refused_before_any_round(monkeypatch, temperature):
    monkeypatch.delattr(Annealing, "follow")
    with pytest.raises(tl.InfeasibleError, match="takes 6 nodes"):
        tl.quantize(**clouds(30, 5, 5), temperature=temperature)
