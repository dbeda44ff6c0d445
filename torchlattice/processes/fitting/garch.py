"""Fitting a GARCH model to one principal component. It gives the variance of the next shock from the past shocks.

The shocks follow Student's t, and the likelihood is that of the `arch` package. The estimates are then capped: fits to
market data often have a persistence of 1 and shocks with no fourth moment, which describe tomorrow well but explode
when simulated for a year. docs/guides/models.md lists the caps.
"""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.optimize import minimize

ORDERS = ((0, 0), (1, 0), (1, 1))
HALF_LIFE = 0.25  # years: the longest that a disturbance may take to halve
LEAST_PERSISTENCE_CAP = 0.9  # a row; in monthly or coarser data, the half-life alone would allow little clustering
MOST_REACTION = 0.2  # alpha, the weight of the latest shock in the next variance
LEAST_FREEDOM = 4.0  # degrees of freedom; the fourth moment ends here
MOST_SHOCK = 5.0  # standard deviations
MOST_VARIANCE = 9.0  # times the history's
GRID = np.linspace(-6.0, 6.0, 513)  # normal scores at which the shocks are tabulated

RESCALINGS = 20  # bounding the shocks lowers their variance and rescaling moves the bound, so the two alternate

# The search starts from the likeliest of these, which span what markets show.
FIRST_ALPHAS = (0.01, 0.05, 0.1, 0.2)
FIRST_PERSISTENCES = (0.5, 0.7, 0.9, 0.98)
FIRST_FREEDOM = 8.0
TOLERANCE = 1e-11  # in the log likelihood of a row, which leaves the parameters good to about five digits
MOST_ITERATIONS = 200  # a search takes about 20


@dataclass(frozen=True)
class Garch:
    """variance' = 1 - alpha - beta + (alpha shock^2 + beta) variance, in units of the history's variance."""

    order: tuple[int, ...]
    alpha: float
    beta: float
    freedom: float
    variance: float  # of the next shock
    caps: tuple[str, ...] = ()

    def shocks(self) -> np.ndarray:
        """The bounded shock, of variance 1, that has the same rank as each normal score in GRID."""
        quantiles = -np.sign(GRID) * special.stdtrit(self.freedom, special.ndtr(-np.abs(GRID)))
        density = np.exp(-(GRID**2) / 2)
        for _ in range(RESCALINGS):
            quantiles = quantiles / math.sqrt(density @ quantiles**2 / density.sum())
            quantiles = quantiles.clip(-MOST_SHOCK, MOST_SHOCK)
        return quantiles


class GarchEstimate(NamedTuple):
    deviance: float  # -2 times the log likelihood
    alpha: float
    beta: float
    freedom: float


def most_persistence(per_year: float) -> float:
    """Return the cap on persistence for a history with `per_year` rows a year."""
    return max(0.5 ** (1 / (HALF_LIFE * per_year)), LEAST_PERSISTENCE_CAP)


def fit_garch(residuals: np.ndarray, order: tuple[int, ...], penalty: float, most: float) -> Garch:
    """Fit residuals of variance 1; an empty `order` tries all. The persistence, alpha + beta, is held to `most`."""
    # A search that stops at a bound is what the caps are for.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        fits = {candidate: estimate(residuals, candidate) for candidate in ([order] if order else ORDERS)}
    order = min(fits, key=lambda candidate: fits[candidate].deviance + penalty * sum(candidate))
    _, alpha, beta, freedom = fits[order]
    caps = []
    persistence = min(alpha + beta, most)
    if alpha + beta > most:
        caps.append(f"persistence {alpha + beta:.4f} to {most:.4f}")
        alpha *= most / (alpha + beta)
    if alpha > MOST_REACTION and beta > 0:
        caps.append(f"alpha {alpha:.3f} to {MOST_REACTION:g}")
        alpha = MOST_REACTION
    if freedom < LEAST_FREEDOM:
        caps.append(f"degrees of freedom {freedom:.2f} to {LEAST_FREEDOM:g}")
    beta = max(persistence - alpha, 0.0)
    variance = float(variance_path(residuals, alpha, beta)[-1])
    if variance == MOST_VARIANCE:
        caps.append(f"today's variance to {MOST_VARIANCE:g} times the history's")
    return Garch(order, alpha, beta, max(freedom, LEAST_FREEDOM), variance, tuple(caps))


def estimate(residuals: np.ndarray, order: tuple[int, ...]) -> GarchEstimate:
    """The likeliest parameters for residuals of variance 1. A 0 in `order` holds alpha, or beta, at 0.

    The model, its likelihood and its bounds are arch's. Its own `fit` differences each linear constraint at each
    iteration, which makes a whole `ArimaGarch.fit` up to five times as slow, so SciPy is called directly. The search is
    in omega, alpha, beta and 1 / freedom, in which the likelihood is about equally curved.
    """
    from arch.univariate import GARCH, StudentsT  # slow to load

    volatility, shocks = GARCH(), StudentsT(seed=0)
    backcast, variance_bounds = volatility.backcast(residuals), volatility.variance_bounds(residuals)
    variances = np.empty_like(residuals)

    def loss(parameters: np.ndarray) -> float:
        volatility.compute_variance(parameters[:3], residuals, variances, backcast, variance_bounds)
        return -float(shocks.loglikelihood(1 / parameters[3:], residuals, variances)) / len(residuals)

    alphas = FIRST_ALPHAS if order[0] else (0.0,)
    pairs = itertools.product(alphas, FIRST_PERSISTENCES) if order[1] else zip(alphas, alphas, strict=True)
    start = min((np.array([1 - total, alpha, total - alpha, 1 / FIRST_FREEDOM]) for alpha, total in pairs), key=loss)
    least_freedom, most_freedom = shocks.bounds(residuals)[0]
    found = minimize(
        loss,
        start,
        method="SLSQP",
        bounds=[volatility.bounds(residuals)[0], (0, order[0]), (0, order[1]), (1 / most_freedom, 1 / least_freedom)],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[1] - x[2], "jac": lambda x: np.array([0.0, -1, -1, 0])},
        options={"ftol": TOLERANCE, "maxiter": MOST_ITERATIONS},
    )
    best = min(start, found.x, key=loss)  # a search that fails may end anywhere
    _, alpha, beta, tail = best.clip(0).tolist()
    return GarchEstimate(2 * len(residuals) * loss(best), alpha, beta, 1 / tail)


def variance_path(residuals: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """The variance of the shock that follows each of the residuals."""
    variance, path = 1.0, []
    for square in (residuals**2).tolist():
        variance = min(1 - alpha - beta + alpha * square + beta * variance, MOST_VARIANCE)
        path.append(variance)
    return np.array(path)
