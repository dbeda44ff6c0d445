"""The lags of a series, and filters that are polynomials in the lag. A polynomial has its constant term first."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg.lapack import dtbtrs


def lagged(series: np.ndarray, lags: int, rows: int) -> np.ndarray:
    """For each of the last `rows` entries, the `lags` entries before it, the latest first."""
    return sliding_window_view(series, lags + 1)[-rows:, -2::-1] if lags else np.zeros((rows, 0))


def multiplied(series: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
    """polynomial(B) series, where the series is 0 before it begins."""
    return np.convolve(series, polynomial)[: len(series)]


def divided(series: np.ndarray, polynomial: np.ndarray) -> np.ndarray:
    """The x that starts from rest and has polynomial(B) x = series, for a polynomial that begins with 1.

    Time runs along the first axis. This is a banded triangular system; `scipy.signal` would take a second to load.
    """
    band = np.tile(polynomial, (len(series), 1)).T
    return dtbtrs(band, series.reshape(len(series), -1), uplo="L", diag="U")[0].reshape(series.shape)
