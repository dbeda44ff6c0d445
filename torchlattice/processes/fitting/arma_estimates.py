"""The estimators behind `arima.py`: a unit-root test, and the coefficients of ar(B) series = ma(B) shock.

They are the textbook ones, and the tests hold them to statsmodels', which takes longer to load than a fit takes.
"""

import math

import numpy as np
from scipy.linalg import solve_discrete_lyapunov, toeplitz
from scipy.optimize import minimize

from torchlattice.processes.fitting.lags import divided, lagged, multiplied

# MacKinnon's 0.1% point of the statistic: strict, since a false rejection would pull a price back to its old mean.
UNIT_ROOT_BOUND = -4.0916
MOST_ITERATIONS = 50  # of the likelihood's search; one that needs more is drifting along a ridge of equal fits

Polynomials = tuple[np.ndarray, np.ndarray]


def is_stationary(levels: np.ndarray) -> bool:
    """Whether the augmented Dickey-Fuller test, with a constant, rejects a unit root."""
    changes = np.diff(levels)
    lags = round(len(levels) ** (1 / 3))
    rows = len(changes) - lags
    design = np.column_stack([levels[-rows - 1 : -1], lagged(changes, lags, rows), np.ones(rows)])
    inverse = np.linalg.pinv(design)
    slopes = inverse @ changes[-rows:]
    variance = np.sum((changes[-rows:] - design @ slopes) ** 2) / (rows - design.shape[1])
    return bool(slopes[0] < UNIT_ROOT_BOUND * math.sqrt(variance) * np.linalg.norm(inverse[0]))


def by_regression(series: np.ndarray, p: int, q: int) -> Polynomials:
    """Hannan and Rissanen's estimate, which is fast enough to try on every order.

    The residuals of a long autoregression stand in for the shocks, and the series is regressed on the lags of both.
    """
    long = max(int(math.log(len(series)) ** 2), 2 * max(p, q))
    rows = len(series) - (long + q if q else p)
    slopes = np.zeros(p + q)
    if p + q and rows > 0:
        shocks = multiplied(series, _autoregression(series, long)) if q else series
        design = np.column_stack([lagged(series, p, rows), lagged(shocks, q, rows)])
        slopes = np.linalg.lstsq(design, series[-rows:], rcond=None)[0]
    return np.append(1.0, -slopes[:p]), np.append(1.0, slopes[p:])


def _autoregression(series: np.ndarray, lags: int) -> np.ndarray:
    """Yule and Walker's estimate of the polynomial."""
    centred = series - series.mean()
    products = np.array([centred[lag:] @ centred[: len(centred) - lag] for lag in range(lags + 1)])
    return np.append(1.0, -np.linalg.lstsq(toeplitz(products[:-1]), products[1:], rcond=None)[0])


def by_likelihood(series: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> Polynomials:
    """Refine stable polynomials by the exact normal likelihood. They stay stable, and a failure returns them."""

    def polynomials(free: np.ndarray) -> Polynomials:
        return _stable(free[: len(ar) - 1]), _stable(free[len(ar) - 1 :])

    try:
        found = minimize(
            lambda free: deviance(series, *polynomials(free)) / (2 * len(series)),
            np.concatenate([_free(ar), _free(ma)]),
            method="L-BFGS-B",
            options={"maxiter": MOST_ITERATIONS},
        )
    except (ValueError, np.linalg.LinAlgError):
        return ar, ma
    return polynomials(found.x) if np.isfinite([*found.x, found.fun]).all() else (ar, ma)


def deviance(series: np.ndarray, ar: np.ndarray, ma: np.ndarray) -> float:
    """-2 times the exact log likelihood at the best variance of the shocks, less a constant.

    What came before the series adds an unknown u to its first rows, so the shocks are e - Z u, where e are those found
    from rest. In units of the shocks' variance u has a covariance C. With M = I + C Z'Z, integrating u out leaves the
    sum of squares e'e - e'Z M^-1 C Z'e, and the determinant of M.
    """
    size = max(len(ar) - 1, len(ma))
    transition = np.eye(size, k=1)
    transition[: len(ar) - 1, 0] = -ar[1:]
    impact = transition @ np.pad(ma, (0, size - len(ma)))
    covariance = solve_discrete_lyapunov(transition, np.outer(impact, impact))
    columns = divided(np.column_stack([multiplied(series, ar), np.eye(len(series), size)]), ma)
    products = columns.T @ columns
    matrix = np.eye(size) + covariance @ products[1:, 1:]
    squares = products[0, 0] - products[0, 1:] @ np.linalg.solve(matrix, covariance @ products[0, 1:])
    return float(len(series) * np.log(squares / len(series)) + np.linalg.slogdet(matrix)[1])


def _stable(free: np.ndarray) -> np.ndarray:
    """Map any numbers to partial autocorrelations in (-1, 1), and those to a stable polynomial (Monahan, 1984)."""
    polynomial = np.ones(1)
    for partial in free / np.hypot(1, free):
        polynomial = np.append(polynomial, 0.0)
        polynomial = polynomial + partial * polynomial[::-1]
    return polynomial


def _free(polynomial: np.ndarray) -> np.ndarray:
    """The inverse of `_stable`."""
    partials = np.zeros(len(polynomial) - 1)
    for lag in reversed(range(len(partials))):
        partials[lag] = polynomial[-1]
        polynomial = (polynomial - partials[lag] * polynomial[::-1])[:-1] / (1 - partials[lag] ** 2)
    return partials / np.sqrt(1 - partials**2)
