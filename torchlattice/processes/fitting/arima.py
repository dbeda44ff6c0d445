"""Fitting an ARIMA model to one principal component. It gives the component's expected change from its past.

Every order is tried by a fast regression, and the best is refined by likelihood. `arma_estimates.py` has both.
"""

import itertools
import math
import warnings
from dataclasses import dataclass

import numpy as np

from torchlattice.processes.fitting.arma_estimates import by_likelihood, by_regression, is_stationary
from torchlattice.processes.fitting.lags import divided, multiplied

MOST_LAGS = 2  # that the criterion tries, of each kind
STABLE = 0.9999  # the largest root allowed: just inside the unit circle, so that every effect fades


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
        shocks = _shocks(series, self.ar, self.ma) - centre * _shocks(np.ones(len(series)), self.ar, self.ma)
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
        polynomial = self.ar
        for _ in range(self.differences):
            polynomial = np.convolve(polynomial, [1.0, -1.0])
        lagged = np.cumsum(polynomial[::-1])[::-1][2:]  # the error-correction form
        lags = len(lagged)
        shocks = len(self.ma) - 1
        change = np.concatenate([[-polynomial.sum(), self.ar.sum() * self.mean], lagged, self.ma[1:]])
        matrix = np.eye(len(change), k=-1)
        impact = np.zeros(len(change))
        matrix[0] = change
        matrix[1] = 0.0
        impact[0] = 1.0
        matrix[0, 0] += 1
        matrix[1, 1] = 1.0
        if lags:
            matrix[2], impact[2] = change, 1.0
        if shocks:
            matrix[2 + lags], impact[2 + lags] = 0.0, 1.0
        return matrix, impact, np.concatenate([[0.0, 1.0], changes[::-1][:lags], self.residuals[::-1][:shocks]])


def fit_arima(changes: np.ndarray, order: tuple[int, int, int] | None, penalty: float, persistence: float) -> Arima:
    """Fit the given order, or the one with the least deviance plus `penalty` for each coefficient."""
    levels = np.concatenate([[0.0], changes.cumsum()]) - changes.sum()
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # every estimate is judged by its residuals below
        differences = order[1] if order else int(not is_stationary(levels))
        series = np.diff(levels, differences)
        drifts = differences == 1 and len(series) * series.mean() ** 2 > penalty * series.var()
        mean = float(series.mean()) if drifts or differences == 0 else 0.0
        centred = series - series.mean()

        def model(ar: np.ndarray, ma: np.ndarray) -> Arima:
            limited = _limit_roots(ar, persistence if differences else STABLE)
            ma = _limit_roots(ma, STABLE)
            return Arima(limited, ma, differences, mean, _shocks(centred, limited, ma)[1:], limited is not ar)

        def score(fitted: Arima) -> float:
            deviance = len(series) * math.log(max(float(np.mean(fitted.residuals**2)), 1e-300))
            return deviance + penalty * (len(fitted.ar) + len(fitted.ma))

        orders = [(order[0], order[2])] if order else itertools.product(range(MOST_LAGS + 1), repeat=2)
        best = min((model(*by_regression(centred, *lags)) for lags in orders), key=score)
        return min(best, model(*by_likelihood(centred, best.ar, best.ma)), key=score) if len(best.ma) > 1 else best


def _shocks(series: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> np.ndarray:
    return divided(multiplied(series, ar), ma)


def _limit_roots(polynomial: np.ndarray, most: float) -> np.ndarray:
    """Shrink the polynomial so that no effect fades slower than `most` to the power of the lag."""
    largest = np.abs(np.roots(polynomial)).max(initial=0.0)
    return polynomial if largest <= most else polynomial * (most / largest) ** np.arange(len(polynomial))
