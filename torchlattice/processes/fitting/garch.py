"""Fitting a GARCH model to one principal component. It gives the variance of the next shock from the past shocks.

The shocks follow Student's t. `garch_estimates.py` makes the estimates, and they are then capped: fits to market data
often have a persistence of 1 and shocks with no fourth moment, which describe tomorrow well but explode when simulated
for a year. docs/guides/models.md lists the caps.
"""

import math
import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from torchlattice.processes.fitting.garch_estimates import estimate

ORDERS = ((0, 0), (1, 0), (1, 1))
HALF_LIFE = 0.25  # years: the longest that a disturbance may take to halve
LEAST_PERSISTENCE_CAP = 0.9  # a row; in monthly or coarser data, the half-life alone would allow little clustering
MOST_REACTION = 0.2  # alpha, the weight of the latest shock in the next variance
LEAST_FREEDOM = 4.0  # degrees of freedom; the fourth moment ends here
MOST_SHOCK = 5.0  # standard deviations
MOST_VARIANCE = 9.0  # times the history's
GRID = np.linspace(-6.0, 6.0, 513)  # normal scores at which the shocks are tabulated

RESCALINGS = 20  # bounding the shocks lowers their variance and rescaling moves the bound, so the two alternate


@dataclass(frozen=True)
class Garch:
    """variance' = 1 - alpha - beta + (alpha shock^2 + beta) variance, in units of the history's variance."""

    order: tuple[int, int]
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


def most_persistence(per_year: float) -> float:
    """Return the cap on persistence for a history with `per_year` rows a year."""
    return max(0.5 ** (1 / (HALF_LIFE * per_year)), LEAST_PERSISTENCE_CAP)


def fit_garch(residuals: np.ndarray, order: tuple[int, int] | None, penalty: float, most: float) -> Garch:
    """Fit residuals of variance 1. The persistence, alpha + beta, is held to `most`."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # an optimiser that stops at a bound is what the caps are for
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


def variance_path(residuals: np.ndarray, alpha: float, beta: float) -> np.ndarray:
    """The variance of the shock that follows each of the residuals."""
    variance, path = 1.0, []
    for square in (residuals**2).tolist():
        variance = min(1 - alpha - beta + alpha * square + beta * variance, MOST_VARIANCE)
        path.append(variance)
    return np.array(path)
