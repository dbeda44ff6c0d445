"""Splitting a series into a fast and a slow mean-reverting factor, with one between them for steps under a week.

The factors are fitted to the variogram: how far the series moves over one step, two, and so on up to years. A
regression on the step before would fit the first of these alone, and a lattice looks far ahead. It would also find
reversion in any random walk, since it must estimate the mean; the variogram needs none.

Only the factors' sum is observed. Kalman's filter then turns them into an equivalent model with a single shock, of
which each factor takes a fixed share.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.signal import lfilter

LAG_RATIO = 1.4  # from one lag of the variogram to the next
LONGEST_LAG = 0.2  # of the history; at longer lags it holds too few changes
LAG_EMPHASIS = 0.25  # a lag weighs the number of its changes that do not overlap, to this power
SHORTEST_HALF_LIFE = 0.2  # steps
LONGEST_HALF_LIFE = 2.0  # times the history; such a factor is a random walk at any horizon that it can speak of
HALF_LIVES = 24  # that are tried between those two
_RIDGE = 1e-12


@dataclass(frozen=True)
class Factors:
    """factors' = persistence * factors + shares * shock, from the fastest to the slowest."""

    persistence: np.ndarray
    shares: np.ndarray  # these sum to 1
    deviation: float  # of the shock
    variances: np.ndarray  # in the long run

    def filter(self, series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the factors (rows, k) and the shocks behind a series that has no gaps."""
        split = self.variances / self.variances.sum() if self.deviation else self.shares
        fading = series[0] * split * self.persistence ** np.arange(len(series))[:, None]
        moving_average = sum(
            share * np.poly(np.delete(self.persistence, index)) for index, share in enumerate(self.shares)
        )
        shocks = lfilter(np.poly(self.persistence), np.atleast_1d(moving_average), series - fading.sum(1))
        driven = [
            lfilter([share], [1, -kept], shocks) for share, kept in zip(self.shares, self.persistence, strict=True)
        ]
        return fading + np.stack(driven, 1), shocks


def variogram_lags(rows: int) -> np.ndarray:
    longest = max(LONGEST_LAG * rows, 2)
    return np.unique((LAG_RATIO ** np.arange(np.log(longest) / np.log(LAG_RATIO) + 1)).clip(max=longest).astype(int))


def fit_factors(series: np.ndarray, most: int) -> Factors:
    """Fit at most `most` factors to a series that has NaN for gaps."""
    lags, spreads, counts = _variogram(series)
    if len(lags) == 0:
        return Factors(np.zeros(1), np.ones(1), 0.0, np.zeros(1))
    tried = 0.5 ** (1 / np.geomspace(SHORTEST_HALF_LIFE, LONGEST_HALF_LIFE * len(series), HALF_LIVES))
    emphasis = (counts / lags) ** LAG_EMPHASIS
    curves = 1 - tried ** lags[:, None]
    # Errors are relative. Relative to the data they would favour a low fit, so the second round uses the first's.
    fitted = spreads
    for _ in range(2):
        design = curves * (emphasis / fitted)[:, None]
        chosen, variances = _best_subset(design, spreads * emphasis / fitted, min(most, max(len(lags) // 2, 1)))
        fitted = curves[:, chosen] @ variances
    persistence = tried[chosen]
    noise = variances * (1 - persistence**2)
    ones = np.ones((len(chosen), 1))
    ahead = noise.sum() * solve_discrete_are(np.diag(persistence), ones, np.diag(noise / noise.sum()), [[_RIDGE]])
    return Factors(persistence, ahead.sum(1) / ahead.sum(), float(np.sqrt(ahead.sum())), variances)


def _variogram(series: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The lags at which the series moves, half its mean squared change over each, and how many changes told that."""
    found = []
    for lag in variogram_lags(len(series)):
        changes = series[lag:] - series[:-lag]
        changes = changes[np.isfinite(changes)]
        if changes.any():
            found.append((lag, changes @ changes / (2 * len(changes)), len(changes)))
    lags, spreads, counts = np.array(found).reshape(-1, 3).T
    return lags, spreads, counts


def _best_subset(design: np.ndarray, target: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The columns, at most `most`, whose positive combination is nearest to `target`, and their coefficients."""
    norms = np.linalg.norm(design, axis=0)
    gram, moments = (design / norms).T @ (design / norms), target @ design / norms
    best = []
    for size in range(1, most + 1):
        subsets = np.array(list(itertools.combinations(range(len(gram)), size)))
        systems = gram[subsets[:, :, None], subsets[:, None]] + _RIDGE * np.eye(size)
        slopes = np.linalg.solve(systems, moments[subsets][:, :, None])[:, :, 0]
        explained = np.where((slopes > 0).all(1), (slopes * moments[subsets]).sum(1), -np.inf)
        winner = explained.argmax()
        best.append((explained[winner], subsets[winner], slopes[winner] / norms[subsets[winner]]))
    return max(best, key=lambda entry: entry[0])[1:]
