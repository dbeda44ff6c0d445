"""Our estimators against those of statsmodels and arch."""

import numpy as np
import pytest
from arch.univariate import GARCH, ConstantVariance, StudentsT, ZeroMean
from scipy.signal import lfilter
from statsmodels.tsa.adfvalues import mackinnonp
from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import adfuller

from torchlattice.history.bundled import bundled_history
from torchlattice.processes.fitting import arma_estimates
from torchlattice.processes.fitting.garch import ORDERS
from torchlattice.processes.fitting.garch_estimates import estimate

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def arma(rows, ar=(1, -0.5, 0.2), ma=(1, 0.6)):
    series = lfilter(ma, ar, np.random.default_rng(rows).standard_normal(rows))
    return series - series.mean()


def test_the_unit_root_test_has_statsmodels_statistic_and_level(monkeypatch):
    assert mackinnonp(arma_estimates.UNIT_ROOT_BOUND) == pytest.approx(1e-3, rel=1e-3)
    levels = 5 + arma(216)
    statistic = adfuller(levels, maxlag=6, autolag=None)[0]
    for margin in (-1e-8, 1e-8):
        monkeypatch.setattr(arma_estimates, "UNIT_ROOT_BOUND", statistic + margin)
        assert arma_estimates.is_stationary(levels) == (margin > 0)


@pytest.mark.parametrize("rows", [30, 400])
@pytest.mark.parametrize(("p", "q"), [(0, 0), (2, 0), (0, 1), (1, 2), (2, 1)])
def test_the_regression_is_hannan_and_rissanens(rows, p, q):
    theirs = hannan_rissanen(arma(rows), p, q, demean=False, unbiased=False)[0]
    ar, ma = arma_estimates.by_regression(arma(rows), p, q)
    assert ar == pytest.approx(theirs.ar_poly.coef) and ma == pytest.approx(theirs.ma_poly.coef)


@pytest.mark.parametrize(("rows", "p", "q"), [(40, 0, 1), (300, 2, 1), (300, 1, 3), (300, 4, 1)])
def test_the_arma_likelihood_is_exact_and_as_high_as_statsmodels(rows, p, q):
    series = arma(rows)
    ar, ma = arma_estimates.by_likelihood(series, np.eye(p + 1)[0], np.eye(q + 1)[0])
    model = ARIMA(series, order=(p, 0, q), trend="n", concentrate_scale=True)
    ours = model.loglike(np.r_[-ar[1:], ma[1:]])
    assert arma_estimates.deviance(series, ar, ma) + rows * np.log(2 * np.pi * np.e) == pytest.approx(-2 * ours)
    assert ours >= model.fit(np.zeros(p + q)).llf - 1e-3


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(("name", "rows"), [("sp500", 2000), ("wti", 500), ("nasdaq", 60)])
def test_the_garch_likelihood_is_as_high_as_archs(name, rows, order):
    returns = np.diff(np.log(bundled_history(name, start=2010).dropna()[name].to_numpy()))[:rows]
    residuals = returns / np.sqrt(np.mean(returns**2))
    volatility = GARCH(p=order[0], q=order[1]) if order[0] else ConstantVariance()
    theirs = ZeroMean(residuals, volatility=volatility, distribution=StudentsT(), rescale=False).fit(disp="off")
    ours = estimate(residuals, order)
    assert -0.1 < ours.deviance + 2 * theirs.loglikelihood < 1e-4
    if rows > 60:  # a short series hardly tells the parameters
        expected = [theirs.params.get(key, 0.0) for key in ("alpha[1]", "beta[1]", "nu")]
        assert ours[1:] == pytest.approx(expected, rel=5e-3)


def test_the_bundled_series_are_those_that_arch_loads():
    from arch.data import wti

    ours = bundled_history("wti")["wti"].dropna()
    assert len(ours) > 5000 and (ours == wti.load()["DCOILWTICO"][ours.index]).all()
