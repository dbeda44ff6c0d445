import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

import torchlattice as tl
from tests.decisions.problems import gas, prices, reservoir, store
from torchlattice.decisions.training import gap, loop, passes, stopping
from torchlattice.decisions.training.sampling import MonteCarlo


@pytest.fixture(autouse=True)
def few_paths(monkeypatch):
    """So that these small problems take several iterations."""
    monkeypatch.setattr(loop, "PATHS", 4)


@pytest.fixture(scope="module")
def lattice():
    return tl.build(gas(), 10, 6)


def test_the_status_tells_convergence_from_a_limit(lattice, monkeypatch):
    done = tl.optimize(lattice, reservoir)
    assert done.status == "converged" and done.history["gap"].iloc[-1] <= 0.01
    assert done.history["bound"].is_monotonic_increasing and done.history["bound"].iloc[-1] == done.value.item()
    short = tl.optimize(lattice, reservoir, iterations=1)
    assert (short.status, len(short.history)) == ("iteration_limit", 1) and short.history["gap"].iloc[-1] > 0.01
    assert tl.optimize(lattice, reservoir, seconds=1e-9).status == "time_limit"
    monkeypatch.setattr(stopping, "DEFAULT_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="has not converged"):
        assert tl.optimize(lattice, reservoir).status == "iteration_limit"


def test_a_sampled_gap_agrees_with_the_exact_one_and_that_with_plain_simulation():
    lattice = tl.build(gas(), 6, 4)
    policy = tl.optimize(lattice, reservoir, discount=0.9, iterations=1)
    exact, sampled = (
        gap.exact_gap(policy._graph),
        gap.sampled_gap(policy._graph, MonteCarlo(2000, np.random.default_rng(0))),
    )
    trial = policy.evaluate(lattice.simulate(20_000))
    assert exact.size > 10 * trial.error
    assert sampled.size == pytest.approx(exact.size, abs=3 * sampled.error)
    assert trial.earned == pytest.approx(policy.value.item() + exact.size, abs=3 * trial.error)


@pytest.mark.parametrize("risk", [None, tl.CVaR(0.3, 0.5)])
def test_a_stop_by_sampling_leaves_the_true_gap_within_the_tolerance(risk, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(gap, "MOST_VISITS", 0)
        policy = tl.optimize(tl.build(gas(), 6, 4), reservoir, risk=risk, tolerance=1e-3)
    assert policy.status == "converged" and gap.exact_gap(policy._graph).size <= 1e-3 * policy.value.item()


def test_a_converged_policy_is_feasible_on_a_path_too_rare_to_be_drawn(monkeypatch):
    monkeypatch.setattr(gap, "MOST_VISITS", 0)
    monkeypatch.setattr(loop, "trial_states", lambda visits, _: [(visit.stage, visit.states) for visit in visits])
    rows = [[1e-3, 1 - 1e-3]]
    lattice = tl.Lattice(nodes=[[10.0], *[[0.0, 10.0]] * 4], transitions=[rows, *[rows * 2] * 3], names=["rain"])

    def stage(s):
        water, used = s.state("water", initial=[20, 20]), cp.Variable(2, bounds=[0, 5 * (s.t == 0)])
        limits = [water.after == water.before + s.value("rain") - used] + [cp.sum(water.after) >= 55] * s.last
        return cp.Problem(cp.Maximize(cp.sum(used)), limits)

    assert tl.optimize(lattice, stage).value.item() == pytest.approx(5)


def test_a_backward_pass_returns_its_cuts_and_adds_none(lattice):
    graph = tl.optimize(lattice, reservoir, iterations=1)._graph
    bound, random = passes.lower_bound(graph), np.random.default_rng(0)
    cuts = list(passes.backward(passes.trial_states(passes.forward(graph, MonteCarlo(8, random)), random)))
    assert [stage.t for stage, _ in cuts] == list(range(9, -1, -1)) and passes.lower_bound(graph) == bound
    passes.add_cuts(cuts)
    assert bound < passes.lower_bound(graph) <= tl.optimize(lattice, reservoir, tolerance=1e-4).value.item() * 1.001


def test_too_many_cuts_end_a_run(lattice, monkeypatch):
    monkeypatch.setattr(stopping, "MAX_CUT_BYTES", 1)
    with pytest.warns(UserWarning, match="stopped after 1 iterations"):
        assert tl.optimize(lattice, reservoir, seconds=100).status == "iteration_limit"


def test_the_seed_decides_the_policy(lattice):
    bounds = [tl.optimize(lattice, reservoir, iterations=3, seed=seed).value.item() for seed in (1, 1, 2)]
    assert bounds[0] == bounds[1] != bounds[2]


def test_ctrl_c_keeps_the_cuts_and_the_checkpoint_goes_on_from_them(lattice, tmp_path):
    def interrupt(row):
        if row.iteration == 2:
            raise KeyboardInterrupt

    with pytest.warns(UserWarning, match="interrupted"):
        policy = tl.optimize(lattice, reservoir, progress=interrupt, checkpoint=tmp_path)
    whole, rows = tl.optimize(lattice, reservoir), []
    assert (policy.status, policy.value.item()) == ("interrupted", whole.history["bound"][1])
    resumed = tl.optimize(lattice, reservoir, checkpoint=tmp_path, progress=rows.append)
    assert rows[0].iteration == 3 and resumed.history["bound"].equals(whole.history["bound"])
    again = tl.optimize(lattice, reservoir, checkpoint=tmp_path, progress=pytest.fail)
    assert again.status == "converged" and again.value == whole.value
    assert len(tl.optimize(lattice, reservoir, checkpoint=tmp_path, tolerance=1e-5).history) > len(whole.history)


def test_a_killed_run_resumes_to_the_same_policy(lattice, tmp_path):
    lattice.save(tmp_path / "lattice")
    code = f"""
import os, torchlattice as tl
from tests.decisions.problems import reservoir
from torchlattice.decisions.policy import file
from torchlattice.decisions.training import loop
loop.PATHS, file._CHECKPOINT_SECONDS, file._CHECKPOINT_SHARE = 4, 0, 1e9
kill = lambda row: row.iteration == 3 and os._exit(9)
tl.optimize(tl.load({str(tmp_path / "lattice")!r}), reservoir, checkpoint={str(tmp_path / "cuts")!r}, progress=kill)
"""
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 9
    assert len(tl.load_policy(tmp_path / "cuts", lattice, reservoir).history) == 3
    resumed, whole = tl.optimize(lattice, reservoir, checkpoint=tmp_path / "cuts"), tl.optimize(lattice, reservoir)
    paths = lattice.simulate(20) * 1.03
    assert resumed.simulate(paths).equals(whole.simulate(paths))


def test_the_checkpoint_of_another_problem_is_refused_and_kept(tmp_path):
    path = tmp_path / "cuts"
    tl.optimize(prices(), store, checkpoint=path)
    saved = path.read_bytes()
    for other in ({"discount": 0.99}, {"risk": tl.CVaR(0.5)}):
        with pytest.raises(tl.InputError, match=f"another {next(iter(other))}"):
            tl.optimize(prices(), store, checkpoint=path, **other)
    assert path.read_bytes() == saved


def test_cuts_that_rest_on_a_wrong_bound_do_not_converge_under_a_right_one(tmp_path):
    def stage(s):
        held = s.state("held", initial=1, lower=1)
        return cp.Problem(cp.Maximize(cp.minimum(3 * held.before, 2e6 + held.before / 2) if s.last else -held.after))

    lattice = tl.Lattice(nodes=[[1.0], [1.0]], transitions=[[[1.0]]])
    assert tl.optimize(lattice, stage, bound=1e7).value.item() == pytest.approx(1.6e6)
    for bound in (0, 1e7):
        with pytest.raises(tl.InputError, match=r"beats bound=0 .*new file"):
            tl.optimize(lattice, stage, bound=bound, checkpoint=tmp_path)


def test_progress_is_shown_when_asked_for(capsys):
    tl.optimize(prices(), store)
    assert capsys.readouterr().out == ""
    policy = tl.optimize(prices(), store, progress=True)
    head, *_, last = capsys.readouterr().out.splitlines()
    assert head.split() == ["iteration", "seconds", "bound", "simulated", "error", "gap"] == list(policy.history)
    assert float(last.split()[2]) == pytest.approx(policy.value.item())
