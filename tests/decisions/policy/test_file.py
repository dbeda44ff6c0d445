"""A policy's file in each format, and its pickle."""

import copy
import json
import multiprocessing
import pickle
import threading
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from operator import methodcaller
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch

import torchlattice as tl
from tests.decisions.problems import RandomProblem, gas, independent, prices, store, three_hubs, tree_optimum
from torchlattice.decisions.policy.file import FILE


def test_a_loaded_policy_decides_as_the_saved_one_did(tmp_path):
    problem = RandomProblem(9)
    policy = problem.solve(tl.CVaR(0.3, 0.5), discount=lambda values, t: 1 - values[:, 0] / 10)
    policy.save(tmp_path / "policy")
    loaded = tl.load_policy(tmp_path / "policy", problem.lattice, problem.stage)
    paths = problem.lattice.simulate(30) * 1.02
    assert loaded.simulate(paths).equals(policy.simulate(paths)) and loaded.history.equals(policy.history)
    assert (loaded.value, loaded.status) == (policy.value, policy.status)
    with pytest.warns(UserWarning, match="discount was a function"):
        loaded.evaluate(paths)


def test_a_policy_with_lambdas_and_gradients_goes_to_a_worker():
    weight = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    scale, network = 2 * weight, torch.nn.Linear(1, 1).double()

    class Worst(tl.RiskMeasure):
        def adjust(self, probabilities, costs):
            return np.eye(costs.shape[1])[costs.argmax(1)], 0.0

    def stage(s):
        level, sold = (
            s.state("level", initial=20, lower=0, upper=200 * weight),
            cp.Variable(bounds=[-9, 9], name="sold"),
        )
        price = s.value(lambda values, t: scale * values[:, 0] + s.t + 0 * network(values)[:, 0])
        return cp.Problem(cp.Maximize(price * sold), [level.after == level.before - sold])

    policy = tl.optimize(
        prices(), stage, risk=Worst(), discount=lambda values, t: 1 - values[:, 0] / 1000, solver="highs"
    )
    trial = methodcaller("evaluate", (prices().simulate(5) * 1.1).numpy())
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert pool.submit(trial, policy).result() == trial(policy)
    assert not pickle.loads(pickle.dumps(policy)).value.requires_grad and copy.copy(policy).value is policy.value


def test_a_long_horizon_can_be_pickled_and_copied():
    lattice = tl.Lattice(nodes=[[30.0 + t % 3] for t in range(201)], transitions=[[[1.0]]] * 200, names=["gas"])
    policy = tl.optimize(lattice, store, iterations=1)
    for other in (pickle.loads(pickle.dumps(policy)), copy.deepcopy(policy)):
        assert other.simulate(lattice.simulate(1)).equals(policy.simulate(lattice.simulate(1)))


def test_a_function_that_holds_a_lock_is_refused_with_a_remedy():
    lock = threading.Lock()
    policy = tl.optimize(prices(), store, discount=lambda values, t: 0.9 + lock.locked())
    with pytest.raises(tl.InputError, match=r"no process can send.*load_policy"):
        pickle.dumps(policy)


@pytest.mark.parametrize("name", ["format1_cvxpy1.7", "format1_cvxpy1.9", "format2"])
def test_each_format_opens_and_trains_on_under_any_cvxpy(name, tmp_path):
    """CVXPY 1.7 and 1.9 hold a vector's scalar bounds in different shapes. The files differ in just that."""
    path, lattice, risk = tmp_path / "policy", independent(), [None, tl.CVaR(0.5, 0.4), None]
    path.write_bytes(Path(__file__).with_name(f"policy_{name}.safetensors").read_bytes())
    policy, optimum = tl.load_policy(path, lattice, three_hubs), tree_optimum(lattice, three_hubs, 0.99, risk)
    assert (policy.status, len(policy.history), policy.value.item()) == ("converged", 4, pytest.approx(optimum))
    fresh, paths = (
        tl.optimize(lattice, three_hubs, discount=0.99, risk=risk, tolerance=1e-8),
        lattice.simulate(20) + 0.5,
    )
    pd.testing.assert_frame_equal(policy.simulate(paths), fresh.simulate(paths), atol=1e-8)
    with pytest.raises(tl.InputError, match="another stage 0"):
        tl.load_policy(path, lattice, partial(three_hubs, most=9.5))
    further = tl.optimize(lattice, three_hubs, discount=0.99, risk=risk, tolerance=1e-10, checkpoint=path)
    assert len(further.history) > 4 and tl.load_policy(path, lattice, three_hubs).value.item() == pytest.approx(optimum)


def test_rows_that_rounding_has_parted_or_joined_still_find_their_cuts(tmp_path):
    lattice = independent()
    nudged = lattice.transitions[2] + torch.tensor([[0, 0], [1e-15, -1e-15], [0, 0]], dtype=torch.float64)
    lattices = [lattice, replace(lattice, transitions=[*lattice.transitions[:2], nudged])]
    for saved_on, loaded_on in (lattices, lattices[::-1]):
        policy = tl.optimize(saved_on, three_hubs, tolerance=1e-8)
        policy.save(tmp_path / "policy")
        loaded = tl.load_policy(tmp_path / "policy", loaded_on, three_hubs)
        assert loaded.evaluate(lattice.simulate(30)).earned == pytest.approx(
            policy.evaluate(lattice.simulate(30)).earned
        )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"needs": ["cycle"]}, r"needs \['cycle'\].*Upgrade"),
        ({"risk": [{"name": "os.system", "arguments": {"command": "true"}}] * 3}, "damaged"),
        ({"solver": ["highs"]}, "damaged"),
    ],
)
def test_a_file_with_what_this_release_does_not_know_is_refused(tmp_path, change, message):
    path = tmp_path / "policy"
    tl.optimize(prices(), store).save(path)
    record, arrays = FILE.read(path)
    extra = arrays | {"later.0": np.ones(2)}
    FILE.write(path, FILE.sealed(record | {"later": 1}, extra), extra)
    assert tl.load_policy(path, prices(), store).status == "converged"
    FILE.write(path, FILE.sealed(record | change, arrays), arrays)
    with pytest.raises(tl.InputError, match=message):
        tl.load_policy(path, prices(), store)


def test_format_1_opens():
    policy = tl.load_policy(Path(__file__).with_name("policy_format1.safetensors"), prices(), store)
    fresh = tl.optimize(prices(), store, discount=0.99, risk=tl.CVaR(0.6, 0.25), tolerance=1e-8)
    assert policy.status == "converged" and policy.value.item() == pytest.approx(fresh.value.item())
    assert policy.decide(1, [26.0], {"level": 20}) == pytest.approx(fresh.decide(1, [26.0], {"level": 20}))


def kinked(s, kink=80, sign=1, upper=100, **attributes):
    level, sold = s.state("level", initial=20, lower=0, upper=upper), cp.Variable(**attributes)
    gain = s.value(lambda values, t: sign * values[:, 0]) * sold - cp.pos(level.after - kink)
    return cp.Problem(cp.Maximize(gain), [level.after == level.before - sold])


@pytest.mark.parametrize("change", [{"kink": 81}, {"sign": -1}, {"upper": 99}, {"nonneg": True}, {"bounds": [-5, 5]}])
def test_a_file_refuses_another_stage(tmp_path, change):
    tl.optimize(prices(), kinked).save(tmp_path / "policy")
    with pytest.raises(tl.InputError, match="another problem, with another stage 0"):
        tl.load_policy(tmp_path / "policy", prices(), partial(kinked, **change))


def test_a_file_refuses_another_lattice_and_is_refused_when_damaged_or_too_new(tmp_path):
    path, lattice = tmp_path / "policy", prices()
    tl.optimize(lattice, store).save(path)
    transitions = [torch.tensor([[0.499, 0.501]], dtype=torch.float64), *lattice.transitions[1:]]
    for other in (replace(lattice, transitions=transitions), tl.build(gas(), 2, 3)):
        with pytest.raises(tl.InputError, match="another lattice"):
            tl.load_policy(path, other, store)
    path.write_bytes(path.read_bytes()[:-1] + b"\1")
    with pytest.raises(tl.InputError, match="damaged"):
        tl.load_policy(path, lattice, store)
    FILE.write(path, json.dumps({"format": 3}), {})
    with pytest.raises(tl.InputError, match="policy format 3, newer"):
        tl.load_policy(path, lattice, store)
    lattice.save(path)
    with pytest.raises(tl.InputError, match="not a policy"):
        tl.load_policy(path, lattice, store)
