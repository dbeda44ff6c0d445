import numpy as np
import pandas as pd

from experiments.studies import hard_problems


def test_a_seed_gives_one_problem_with_more_parents_than_nodes():
    for seed in range(20):
        one, again = (hard_problems.hard_problem(seed)[1] for _ in range(2))
        np.testing.assert_equal(one, again)
        parents, _, dim = one["samples"].shape
        assert dim < one["nodes"] <= dim + 4 < parents
        assert (one.get("lower", -np.inf) <= one["forwards"]).all()
        assert (one["forwards"] <= one.get("upper", np.inf)).all()


def test_the_experiment_counts_the_statuses(small_run):
    folder = small_run("hard_problems")
    assert pd.read_csv(folder / "statuses.csv").to_dict("records") == [{"bounds": "lower", "converged": 1}]
