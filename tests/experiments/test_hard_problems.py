import numpy as np
import pandas as pd

from experiments import hard_problems, harness


def test_a_seed_gives_one_problem_with_more_parents_than_nodes():
    for seed in range(20):
        one, again = (hard_problems.hard_problem(seed)[1] for _ in range(2))
        np.testing.assert_equal(one, again)
        parents, _, dim = one["samples"].shape
        assert dim < one["nodes"] <= dim + 4 < parents
        assert (one.get("lower", -np.inf) <= one["forwards"]).all()
        assert (one["forwards"] <= one.get("upper", np.inf)).all()


def test_the_experiment_counts_the_statuses(tmp_path):
    arguments = ["first_seed=81", "problems=1", f"output={tmp_path}"]
    assert harness.run(hard_problems.experiment, "hard_problems", arguments) == 0
    assert pd.read_csv(tmp_path / "statuses.csv").to_dict("records") == [{"bounds": "lower", "converged": 1}]
