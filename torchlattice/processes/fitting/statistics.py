"""The sample statistics that several models are fitted from.

Each accepts a constant column, which has no variance to divide by.
"""

import numpy as np

LEAST_FACTOR = 0.1  # an outcome counts as at least this share of its mean, since a zero has no log


def ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    """top / bottom, and 0 where there is nothing to divide by."""
    return np.divide(top, bottom, out=np.zeros(np.broadcast(top, bottom).shape), where=bottom != 0)


def exact_mean(values: np.ndarray) -> np.ndarray:
    """The mean of the rows. That of a constant column has no rounding, which a fit would take for a signal."""
    return values[0] + (values - values[0]).mean(0)


def shocks_of(outcomes: np.ndarray, means: np.ndarray, positive: np.ndarray) -> np.ndarray:
    """The shocks that took conditional `means` to `outcomes`. They are logs of factors where `positive`."""
    logs = np.log(np.maximum(1 + ratio(outcomes - means, means), LEAST_FACTOR))
    return np.where(positive, logs, outcomes - means)


def correlation_of(shocks: np.ndarray) -> np.ndarray:
    centred = shocks - exact_mean(shocks)
    standard = ratio(centred, np.linalg.norm(centred, axis=0))
    correlation = standard.T @ standard
    np.fill_diagonal(correlation, 1.0)
    return correlation
