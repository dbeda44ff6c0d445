import numpy as np
import pytest
from scipy.stats import norm

import torchlattice as tl
from tests.processes.histories import dated, garch, reverting
from torchlattice.processes.choice import backtest
from torchlattice.processes.choice.contest import MODELS
from torchlattice.processes.fitting.history_sample import checked_sample
from torchlattice.processes.fresh import fresh_paths

FITS = {name: model._of for name, model in MODELS.items()}


def prices(rows=400):
    season = 0.3 * np.cos(np.arange(rows) * np.pi / 6)
    return dated({"x": np.exp(season + 0.2 * reverting(rows, 0.8) + 0.05 * garch(rows, 0.2, 0.7, 6))}, "MS", "1980")


@pytest.mark.parametrize("name", FITS)
def test_a_forecast_does_not_see_the_future(name):
    history = prices()
    changed = history.copy()
    changed.iloc[301:] *= 3
    plan = backtest.BacktestPlan(np.array([250, 300, 350]), np.array([1, 4]))
    one, other = (
        backtest.forecasts(FITS[name], checked_sample(each, None, "month"), plan, 1) for each in (history, changed)
    )
    np.testing.assert_array_equal(one[:2], other[:2])
    assert (other[2, 0] > 1.2 * one[2, 0]).all()


@pytest.mark.parametrize("fit", [*FITS.values(), lambda sample: tl.ArimaGarch(sample=sample, lags=(2, 1, 1))])
def test_a_replay_from_the_last_row_is_the_model_itself(fit):
    sample = checked_sample(prices(), None, "month")
    model, leads = fit(sample), np.array([1, 2, 6])
    replayed = backtest.simulate(model, sample, np.array([399]), leads, paths=20_000)[0, :, :, 0]
    fresh = fresh_paths(model, 6, 20_000, 0)[:, leads, 0].numpy()
    levels = [0.1, 0.5, 0.9]
    np.testing.assert_allclose(np.quantile(replayed, levels, 1), np.quantile(fresh, levels, 0), rtol=0.02)


def test_the_score_is_the_ranked_probability_score_and_truth_scores_best():
    outcomes = np.random.default_rng(0).standard_normal((20_000, 1, 1))

    def score(mean, deviation):
        quantiles = np.broadcast_to(norm.ppf(backtest.LEVELS, mean, deviation)[:, None], (20_000, 1, 20, 1))
        return 1e6 * backtest.scores(quantiles, outcomes, np.array([1e6])).mean()

    assert score(0, 1) == pytest.approx(1 / np.sqrt(np.pi), rel=0.02)
    assert score(0, 1) < min(score(0.2, 1), score(0, 0.8), score(0, 1.25))


def test_origins_leave_room_for_every_lead():
    sample = checked_sample(dated({"x": reverting(3000, 0.9)}, "D"), None, "month")
    plan = backtest.plan_for(sample, 12)
    assert sample.index[plan.origins].is_month_end.all() and (sample.stages[plan.origins] + 12 < 0).all()
    assert backtest.plan_for(sample.part(slice(1000)), 12) is None
