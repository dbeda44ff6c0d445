import pandas as pd
import pytest

from experiments.benchmarks import frontier
from experiments.helpers import harness
from experiments.helpers.published import MAX_CALLS, PUTS
from experiments.helpers.rival_pricers import finite_differences, longstaff_schwartz, quadrature


@pytest.mark.parametrize("put", [PUTS[0], PUTS[-1]], ids=lambda put: put.name)
def test_quadrature_and_quantlib_agree_more_closely_than_the_published_put(put):
    truth = quadrature(put, 2**12)
    assert finite_differences(put, 600) == pytest.approx(truth, rel=2e-5)
    assert put.published == pytest.approx(truth, rel=2e-3)


@pytest.mark.parametrize("call", MAX_CALLS, ids=lambda call: call.name)
def test_the_regression_earns_nearly_the_published_price(call):
    assert longstaff_schwartz(call, 10_000, 100_001, seed=0) == pytest.approx(call.published, rel=0.01)


def test_a_run_gives_the_median_and_the_worst_of_each_rung(small_run):
    folder = small_run("frontier")
    rungs = pd.read_csv(folder / "frontier.csv", index_col="method")
    assert rungs.loc[frontier.DIFFERENCES, "worst_error"].is_monotonic_decreasing
    runs = pd.read_csv(folder / "runs.csv", index_col="method").loc[frontier.REGRESSION]
    misses = (runs["price"] / [8.075, 21.345] - 1).abs()
    found = rungs.loc[frontier.REGRESSION, ["median_error", "worst_error"]]
    assert found.tolist() == pytest.approx([misses.median(), misses.max()])
    assert (folder / "frontier.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("argument", ["puts=[[41,0.2,1]]", "max_calls=[3]", "put_nodes=5", "seeds=0"])
def test_bad_settings_are_refused(tmp_path, argument):
    assert harness.run(frontier.experiment, "frontier", ["puts=[]", argument, f"output={tmp_path}"]) == 2
