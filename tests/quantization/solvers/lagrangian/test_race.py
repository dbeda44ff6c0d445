import numpy as np
import pytest

import torchlattice as tl
from experiments.studies.hard_problems import hard_problem
from torchlattice.quantization.solvers.lagrangian import solver, starts


def easy(seed):
    random = np.random.default_rng(seed)
    return {"samples": random.normal(size=(8, 1, 2)) + random.normal(size=(8, 200, 2)), "nodes": 16}


@pytest.mark.parametrize(("case", "finished"), [(easy(0), 1), (hard_problem(103)[1], 3)])
def test_only_a_hard_problem_finishes_all_its_starts(monkeypatch, case, finished):
    calls, finish = [], solver.anneal_and_finish
    monkeypatch.setattr(starts, "_MOST_STARTS", 3)
    monkeypatch.setattr(starts, "_PAIRS_FOR_RACING", 2 * case["samples"][..., 0].size * case["nodes"])
    monkeypatch.setattr(solver, "anneal_and_finish", lambda *given: calls.append(1) or finish(*given))
    tl.quantize(**case)
    assert len(calls) == finished


def test_a_race_ends_lower_than_its_first_start_alone(monkeypatch):
    raced = [float(tl.quantize(**easy(seed)).objective) for seed in range(8)]
    monkeypatch.setattr(starts, "_PAIRS_FOR_RACING", 0)
    alone = [float(tl.quantize(**easy(seed)).objective) for seed in range(8)]
    assert np.mean(np.divide(raced, alone)) < 0.999
