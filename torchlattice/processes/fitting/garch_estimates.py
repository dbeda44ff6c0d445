"""The estimator behind `garch.py`: the likelihood of GARCH with Student's t shocks, its gradient, and its maximum.

    variance' = omega + alpha shock^2 + beta variance

The model, its bounds and its start are those of the `arch` package, to which the tests hold it. That package takes
longer to load than a fit takes, and has no gradient.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import digamma

from torchlattice.processes.fitting.lags import divided

# The variance before the first row is a mean of the first squares, with RiskMetrics' weights.
EARLY_ROWS = 75
EARLY_DECAY = 0.94
OMEGA_BOUNDS = (1e-8, 10.0)  # for residuals of variance 1; above 0, so that no variance vanishes
FREEDOM_BOUNDS = (2.05, 500.0)  # the variance ends at 2, and at 500 the shocks are as good as normal
# The search starts from the likeliest of these, which span what markets show.
FIRST_ALPHAS = (0.01, 0.05, 0.1, 0.2)
FIRST_PERSISTENCES = (0.5, 0.7, 0.9, 0.98)
FIRST_FREEDOM = 8.0
TOLERANCE = 1e-11  # in the log likelihood of a row, which leaves the parameters good to about five digits
MOST_ITERATIONS = 200  # a search takes about 20


class Estimate(NamedTuple):
    deviance: float  # -2 times the log likelihood
    alpha: float
    beta: float
    freedom: float


def estimate(residuals: np.ndarray, order: tuple[int, int]) -> Estimate:
    """The likeliest parameters for residuals of variance 1. A 0 in `order` holds alpha, or beta, at 0."""
    likelihood = _Likelihood(residuals)
    alphas = FIRST_ALPHAS if order[0] else (0.0,)
    pairs = itertools.product(alphas, FIRST_PERSISTENCES) if order[1] else zip(alphas, alphas, strict=True)
    starts = [
        np.array([1 - persistence, alpha, persistence - alpha, 1 / FIRST_FREEDOM]) for alpha, persistence in pairs
    ]
    start = min(starts, key=lambda parameters: likelihood(parameters)[0])
    found = minimize(
        likelihood,
        start,
        jac=True,
        method="SLSQP",
        bounds=[OMEGA_BOUNDS, (0, order[0]), (0, order[1]), (1 / FREEDOM_BOUNDS[1], 1 / FREEDOM_BOUNDS[0])],
        constraints={"type": "ineq", "fun": lambda x: 1 - x[1] - x[2], "jac": lambda x: np.array([0.0, -1, -1, 0])},
        options={"ftol": TOLERANCE, "maxiter": MOST_ITERATIONS},
    )
    best = min(start, found.x, key=lambda parameters: likelihood(parameters)[0])  # a search that fails may end anywhere
    _, alpha, beta, tail = best.clip(0).tolist()
    return Estimate(2 * len(residuals) * likelihood(best)[0], alpha, beta, 1 / tail)


class _Likelihood:
    """The negative log likelihood of a row and its gradient, in omega, alpha, beta and 1 / freedom.

    In the inverse of the degrees of freedom, the likelihood is about as curved as in the others.
    """

    def __init__(self, residuals: np.ndarray) -> None:
        self.squares = residuals**2
        early = self.squares[:EARLY_ROWS]
        self.first = np.average(early, weights=EARLY_DECAY ** np.arange(len(early)))
        self.earlier = np.append(self.first, self.squares[:-1])

    def __call__(self, parameters: np.ndarray) -> tuple[float, np.ndarray]:
        omega, alpha, beta, tail = parameters
        freedom = 1 / tail
        half = (freedom + 1) / 2
        fading = np.array([1.0, -beta])
        driving = omega + alpha * self.earlier
        driving[0] += beta * self.first
        variances = divided(driving, fading)
        ratios = self.squares / ((freedom - 2) * variances)
        surprise = np.log1p(ratios).mean()
        constant = math.lgamma(freedom / 2) - math.lgamma(half) + math.log(math.pi * (freedom - 2)) / 2
        value = constant + np.log(variances).mean() / 2 + half * surprise

        weights = 0.5 - half * ratios / (1 + ratios)
        # What drives one variance reaches all the later ones, so its effect is the same filter run backwards.
        effects = divided((weights / variances)[::-1], fading)[::-1] / len(variances)
        by_beta = effects @ np.append(self.first, variances[:-1])
        by_freedom = (digamma(freedom / 2) - digamma(half) + surprise) / 2 + weights.mean() / (freedom - 2)
        return float(value), np.array([effects.sum(), effects @ self.earlier, by_beta, -(freedom**2) * by_freedom])
