"""`LatticeView`: a lattice's arrays and statistics in NumPy, computed once for all its pictures and tables."""

import numpy as np
import pandas as pd

from torchlattice.lattice.context import LEVELS
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.moments import moments, quantiles
from torchlattice.lattice.transitions import arcs_of

LOW, HIGH = LEVELS.index(0.05), LEVELS.index(0.95)

_ROUNDING = 1e-10  # a variable whose standard deviation is this share of its mean is constant


class LatticeView:
    def __init__(self, lattice: Lattice) -> None:
        self.lattice = lattice
        self.nodes = [nodes.numpy(force=True) for nodes in lattice.nodes]
        self.transitions = arcs_of(lattice.transitions)
        self.probabilities = [reached.numpy(force=True).clip(min=0) for reached in lattice.probabilities]
        # Their shapes are (steps + 1, d), (steps + 1, d, d) and (steps + 1, len(LEVELS), d).
        self.means, self.covariances = (moment.numpy(force=True) for moment in moments(lattice))
        self.quantiles = quantiles(lattice, LEVELS)
        dates = parse_dates(lattice.dates or [])
        self.dated = dates is not None
        self.times = np.arange(lattice.steps + 1) if dates is None else dates
        # A lattice under audit may hold NaN, or rows so far from probabilities that its moments overflow.
        self.drawable = bool(np.isfinite(self.covariances).all())

    def arcs(self, step: int) -> tuple[np.ndarray, ...]:
        """The parent, the successor and the chance of each arc."""
        lengths, successors, chances = (part.numpy(force=True) for part in self.transitions[step].detach().rows())
        return np.repeat(np.arange(len(lengths)), lengths), successors, chances

    def deviations(self, covariances: np.ndarray) -> np.ndarray:
        """Standard deviations (steps + 1, d): NaN where a variable is constant, but for rounding."""
        spread = np.sqrt(covariances.diagonal(axis1=1, axis2=2).clip(min=0))
        return np.where(spread > _ROUNDING * abs(self.means), spread, np.nan)

    def last_correlations(self, covariances: np.ndarray) -> np.ndarray:
        spread = self.deviations(covariances)[-1]
        return covariances[-1] / spread / spread[:, None]

    def deviation_ratios(self) -> np.ndarray | None:
        """The lattice's standard deviations over the model's, where the model is known."""
        model = self.lattice.context.covariances
        return None if model is None else np.nan_to_num(self.deviations(self.covariances)) / self.deviations(model)


def parse_dates(texts: list[str], today: int = 0) -> np.ndarray | None:
    """Return None unless these are ISO dates in rising order.

    Times are on the clock of the entry `today`, so that a clock change leaves neither a gap nor a fold.
    """
    dates = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=True)
    if dates.empty or dates.hasnans or not (dates.is_monotonic_increasing and dates.is_unique):
        return None
    offset = pd.Timestamp(texts[today]).utcoffset() or pd.Timedelta(0)
    return (dates.tz_localize(None) + offset).to_numpy("datetime64[s]")
