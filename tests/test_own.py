"""A user's own solver and process, through every public door."""

import inspect
from dataclasses import replace

import pytest
import torch

import torchlattice as tl
from tests.construction.processes import Clustering, assert_sound, last_covariance
from tests.own import Inflow, Lloyd
from tests.quantization.kinds import KINDS, assert_solves, clouds, kind

CASE = clouds(4, 2, 7)


def test_a_solver_of_under_40_lines_builds_a_lattice():
    assert len(inspect.getsourcelines(Lloyd)[0]) < 40
    process = tl.GeometricBrownian([100.0, 50.0], 0.2, dt=0.25)
    lattice = tl.build(process, 4, 15, samples=128, solver=Lloyd(iterations=5))
    assert_sound(lattice)
    assert lattice.config["solver"] == "Lloyd(iterations=5)"
    assert last_covariance(lattice).diagonal() == pytest.approx([408.1, 102.0], rel=0.05)  # S^2 (exp(0.04) - 1)


def test_a_process_builds_a_lattice():
    lattice = tl.build(Inflow(), 3, 12)
    assert tl.check(lattice, Inflow()).ok and list(lattice.names) == ["inflow"]
    assert float(lattice.probabilities[-1] @ lattice.nodes[-1][:, 0]) == pytest.approx(10.5, rel=1e-10)
    assert last_covariance(lattice).item() == pytest.approx(1 + 1 / 4 + 1 / 16, rel=0.01)


def test_a_process_may_be_a_module_too():
    class Learned(Inflow, torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.level = torch.nn.Parameter(torch.tensor([14.0]))

    assert len(list(Learned().parameters())) == 1


def test_a_solver_serves_a_hidden_state_paths_and_the_papers_construction():
    assert_sound(tl.build(Clustering(), 3, 6, samples=64, solver=Lloyd()))
    assert_sound(tl.build(Clustering(), 3, 6, samples=64, solver=Lloyd(), construction="paper"))
    assert_sound(tl.from_paths(tl.build(Inflow(), 3, 12).simulate(500), 6, solver=Lloyd()))


@pytest.mark.parametrize("name", KINDS)
def test_a_completed_solution_holds_every_constraint(name):
    assert_solves(kind(name), tl.quantize(**kind(name), solver=Lloyd()))


def test_a_solver_in_a_layer_gets_gradients():
    forwards = torch.tensor(CASE["forwards"], requires_grad=True)
    nodes, transitions, _ = tl.Quantizer(7, solver=Lloyd())(CASE["samples"][None], forwards[None])
    (transitions @ nodes).sum().backward()
    assert forwards.grad.numpy() == pytest.approx(1, abs=1e-3)


def test_build_calls_the_solve_of_a_subclass_of_the_default():
    calls = []

    class Counting(tl.AugmentedLagrangian):
        def solve(self, *arguments):
            calls.append(1)
            return super().solve(*arguments)

    tl.build(Inflow(), 2, 5, samples=32, construction="means", solver=Counting())
    assert len(calls) == 2


def test_a_solver_may_use_autograd():
    def solve(self, problem):
        found = problem.samples[:, 0].clone().requires_grad_()
        (found - problem.forwards).square().sum().backward()
        return self.complete(problem, found - found.grad / 2)

    assert tl.quantize(**CASE, solver=solver_that(solve)).residual < 1e-11
    assert_sound(tl.build(Inflow(), 2, 5, samples=32, solver=solver_that(solve)))


def test_a_checkpoint_tells_solvers_apart_by_a_private_setting(tmp_path):
    for setting in (1, 2, 2):
        solver = Lloyd()
        solver._setting = setting
        tl.build(Inflow(), 1, 5, samples=32, solver=solver, checkpoint=tmp_path)
    assert len(list(tmp_path.iterdir())) == 2


def test_a_rule_named_forward_gets_a_warning():
    misspelt = type("Misspelt", (Clustering,), {"forward": lambda self, values, t: 1.01 * values})
    with pytest.warns(UserWarning, match="rename it to forwards"):
        tl.build(misspelt(), 1, 3)


def solver_that(solve):
    return type("Faulty", (tl.Solver,), {"solve": lambda self, problem, *_: solve(self, problem)})()


@pytest.mark.parametrize(
    ("solve", "message"),
    [
        (lambda self, problem: self.complete(problem.forwards, problem), "the problem first"),
        (lambda self, problem: problem.forwards, "returned a Tensor, not a Solution"),
        (lambda self, problem: self.complete(problem, problem.samples[:, :9].flatten(0, 1)), "may use at most 7"),
        (lambda self, problem: self.complete(problem, problem.forwards[:, 0]), r"must have shape \(n, 2\)"),
        (lambda self, problem: self.complete(problem, problem.forwards / 0), "nodes from Faulty"),
        (lambda self, problem: self.complete(problem, problem.forwards, "done"), "status must be"),
        (lambda self, problem: tl.quantize(problem.samples, nodes=7), "another problem"),
        (lambda self, problem: self.complete(problem, problem.forwards.add_(1)), "in place"),
    ],
)
def test_a_faulty_solver_is_refused_with_its_fault(solve, message):
    with pytest.raises(tl.InputError, match=message):
        tl.quantize(**clouds(4, 2, 7), solver=solver_that(solve))


def test_a_solution_that_was_tampered_with_is_refused():
    def solve(self, problem):
        return replace(self.complete(problem, problem.forwards), nodes=problem.forwards + 1)

    with pytest.raises(tl.ConvergenceError, match="Faulty solver ended at an infeasible point"):
        tl.quantize(**CASE, solver=solver_that(solve))
