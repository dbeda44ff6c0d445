"""The estimates against the usual fits of statsmodels and arch, which take other routes to them."""

import subprocess
import sys

import numpy as np
import pytest
from arch.univariate import GARCH, ConstantVariance, StudentsT, ZeroMean
from scipy.signal import lfilter
from statsmodels.tsa.arima.model import ARIMA

from torchlattice.history.bundled import bundled_history
from torchlattice.processes.fitting.arima import fit_arima
from torchlattice.processes.fitting.garch import ORDERS, estimate


@pytest.mark.parametrize(("rows", "p", "q"), [(40, 0, 1), (300, 2, 1), (300, 1, 3), (300, 4, 1)])
def test_the_arma_likelihood_is_as_high_as_the_kalman_filters(rows, p, q):
    changes = lfilter([1, 0.6], [1, -0.5, 0.2], np.random.default_rng(rows).standard_normal(rows))
    found = fit_arima(changes, (p, 1, q), penalty=2.0, persistence=0.99)
    model = ARIMA(changes - changes.mean(), order=(p, 0, q), trend="n", concentrate_scale=True)
    assert model.loglike(np.r_[-found.ar[1:], found.ma[1:]]) >= model.fit(np.zeros(p + q)).llf - 1e-3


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


def test_the_libraries_load_with_the_first_fit_and_never_warn():
    code = """
import sys, warnings
import numpy as np, pandas as pd, torchlattice as tl
fit = tl.ArimaGarch.fit
assert not {"arch", "statsmodels"} & set(sys.modules)
warnings.simplefilter("error")
for values in np.arange(40) % 2, np.arange(40) // 39, np.arange(40) ** 2:  # singular regressions
    fit(pd.Series(values, pd.bdate_range("2020-01-01", periods=40)))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_bundled_series_are_those_that_arch_loads():
    from arch.data import wti

    ours = bundled_history("wti")["wti"].dropna()
    assert len(ours) > 5000 and (ours == wti.load()["DCOILWTICO"][ours.index]).all()
