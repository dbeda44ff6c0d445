"""Fitting an ARIMA model to one principal component. It gives the component's expected change from its past.

Every order is tried by a fast regression, and the best is refined by likelihood. The estimators are statsmodels'.
They are imported on first use, since they are slow to load.
"""

import itertools
import math
import warnings
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.signal import lfilter

MOST_LAGS = 2  # that the criterion tries, of each kind
STABLE = 0.9999  # the largest root allowed: just inside the unit circle, so that every effect fades
UNIT_ROOT_LEVEL = 1e-3  # strict, since a false rejection would pull a price back to its old mean
MOST_ITERATIONS = 50  # of the likelihood's search; one that needs more is drifting along a ridge of equal fits

Polynomials = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Arima:
    """ar(B) (x - mean) = ma(B) shock, where x is the component's level differenced `differences` times."""

    ar: np.ndarray  # polynomials in the lag B, constant term first
    ma: np.ndarray
    differences: int
    mean: float
    residuals: np.ndarray
    capped: bool = False

    @property
    def order(self) -> tuple[int, int, int]:
        return len(self.ar) - 1, self.differences, len(self.ma) - 1

    def follow(self, levels: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The shock at each of any `levels`, and at some `rows` the recent changes and shocks that `system` keeps."""
        series = np.diff(levels, self.differences)
        # A fit centres changes on their mean, drift or not. The mean so far does that without seeing ahead.
        centre = series.cumsum() / np.arange(1, len(series) + 1) if self.differences else self.mean
        shocks = lfilter(self.ar, self.ma, series) - centre * lfilter(self.ar, self.ma, np.ones(len(series)))
        shocks = np.pad(shocks, (self.differences, 0))
        shocks[0] = 0.0  # a level's first gap from its mean is no shock
        changes = np.diff(levels, prepend=levels[0])
        recent = [changes[rows - lag] for lag in range(len(self.ar) + self.differences - 2)]
        recent += [shocks[rows - lag] for lag in range(len(self.ma) - 1)]
        return shocks, np.array(recent).reshape(-1, len(rows)).T

    def system(self, changes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return A, b and today's state, where state' = A state + b shock.

        The state is the level less today's, a constant 1, recent changes and recent shocks. The level stands apart
        from its lags, so that a lattice node can replace it.
        """
        polynomial = np.convolve(self.ar, np.poly(np.ones(self.differences)))  # times (1 - B) for each difference
        lagged = np.cumsum(polynomial[::-1])[::-1][2:]  # the error-correction form
        lags = len(lagged)
        shocks = len(self.ma) - 1
        change = np.concatenate([[-polynomial.sum(), self.ar.sum() * self.mean], lagged, self.ma[1:]])
        matrix, impact = np.eye(len(change), k=-1), np.eye(len(change))[0]
        matrix[:2] = np.eye(2, len(change))
        matrix[0] += change
        if lags:
            matrix[2], impact[2] = change, 1.0
        if shocks:
            matrix[2 + lags], impact[2 + lags] = 0.0, 1.0
        return matrix, impact, np.concatenate([[0.0, 1.0], changes[::-1][:lags], self.residuals[::-1][:shocks]])


def fit_arima(changes: np.ndarray, order: tuple[int, ...], penalty: float, persistence: float) -> Arima:
    """Fit the order (p, d, q), or for () the one with the least deviance plus `penalty` for each coefficient."""
    levels = np.concatenate([[0.0], changes.cumsum()]) - changes.sum()
    # Every estimate is judged by its residuals below. Loading statsmodels turns its warnings on; `record` holds those.
    with warnings.catch_warnings(record=True, action="ignore"), np.errstate(all="ignore"):
        differences = order[1] if order else int(not _is_stationary(levels))
        series = np.diff(levels, differences)
        drifts = differences == 1 and len(series) * series.mean() ** 2 > penalty * series.var()
        mean = float(series.mean()) if drifts or differences == 0 else 0.0
        centred = series - series.mean()

        def model(ar: np.ndarray, ma: np.ndarray) -> Arima:
            limited = _limit_roots(ar, persistence if differences else STABLE)
            ma = _limit_roots(ma, STABLE)
            return Arima(limited, ma, differences, mean, lfilter(limited, ma, centred)[1:], limited is not ar)

        def score(fitted: Arima) -> float:
            deviance = len(series) * math.log(max(float(np.mean(fitted.residuals**2)), 1e-300))
            return deviance + penalty * (len(fitted.ar) + len(fitted.ma))

        orders = [(order[0], order[2])] if order else itertools.product(range(MOST_LAGS + 1), repeat=2)
        best = min((model(*_by_regression(centred, *lags)) for lags in orders), key=score)
        return min(best, model(*_by_likelihood(centred, best)), key=score) if len(best.ma) > 1 else best


def _is_stationary(levels: np.ndarray) -> bool:
    """Whether the augmented Dickey-Fuller test, with a constant, rejects a unit root."""
    from statsmodels.tsa.stattools import adfuller

    return bool(adfuller(levels, maxlag=round(len(levels) ** (1 / 3)), autolag=None)[1] < UNIT_ROOT_LEVEL)


def _by_regression(series: np.ndarray, p: int, q: int) -> Polynomials:
    """Hannan and Rissanen's estimate, which is fast enough to try on every order. A failure gives white noise."""
    from statsmodels.tsa.arima.estimators.hannan_rissanen import hannan_rissanen

    with suppress(ValueError, np.linalg.LinAlgError):
        found = hannan_rissanen(series, p, q, demean=False, unbiased=False)[0]
        if np.isfinite(found.params).all():
            return found.ar_poly.coef, found.ma_poly.coef
    return np.eye(p + 1)[0], np.eye(q + 1)[0]


def _by_likelihood(series: np.ndarray, start: Arima) -> Polynomials:
    """Refine stable polynomials by the exact normal likelihood. They stay stable, and a failure returns them.

    The likelihood is statsmodels', and SciPy searches it. `ARIMA.fit` and `innovations_mle` take some three times as
    long for that, and stop at other points where the start is near the unit circle.
    """
    from statsmodels.tsa.innovations.api import arma_innovations
    from statsmodels.tsa.statespace.tools import constrain_stationary_univariate, unconstrain_stationary_univariate

    def polynomials(free: np.ndarray) -> Polynomials:
        parts = np.split(free, [len(start.ar) - 1])
        ar, ma = (np.append(1.0, -constrain_stationary_univariate(part) if len(part) else []) for part in parts)
        return ar, ma

    def loss(free: np.ndarray) -> float:
        """The negative log likelihood of a row at the best variance of the shocks, less a constant."""
        ar, ma = polynomials(free)
        errors, variances = arma_innovations(series, -ar[1:], ma[1:])
        return float(np.log(np.mean(errors**2 / variances)) + np.log(variances).mean()) / 2

    first = [unconstrain_stationary_univariate(-part[1:]) for part in (start.ar, start.ma) if len(part) > 1]
    with suppress(ValueError, np.linalg.LinAlgError):
        # "2-point" takes relative steps. Near the unit circle, the default's would be lost in the loss's rounding.
        found = minimize(
            loss, np.concatenate(first), method="L-BFGS-B", jac="2-point", options={"maxiter": MOST_ITERATIONS}
        )
        if np.isfinite([*found.x, found.fun]).all():
            return polynomials(found.x)
    return start.ar, start.ma


def _limit_roots(polynomial: np.ndarray, most: float) -> np.ndarray:
    """Shrink the polynomial so that no effect fades slower than `most` to the power of the lag."""
    largest = np.abs(np.roots(polynomial)).max(initial=0.0)
    return polynomial if largest <= most else polynomial * (most / largest) ** np.arange(len(polynomial))
