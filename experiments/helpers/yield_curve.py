"""A made-up history of a yield curve, and the model that is fitted to such a history."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import torchlattice as tl

MADE_UP_MATURITIES = {"1Y": 1.0, "5Y": 5.0, "10Y": 10.0}
_MADE_UP_WEEKS = 600


def made_up_curve(maturities: dict[str, float] = MADE_UP_MATURITIES, level: float = 8.0) -> pd.DataFrame:
    """Weekly zero rates in percent, from a level, a slope and a hump that each revert slowly."""
    shocks = np.random.default_rng(0).standard_normal((_MADE_UP_WEEKS, 3)) * [0.2, 0.2, 0.15]
    factors = lfilter([1.0], [1.0, -0.998], shocks, axis=0)
    fading = np.exp(-np.array(list(maturities.values())) / 3)
    rates = level - fading + (factors - factors[-1]) @ [np.ones_like(fading), fading, 4 * fading * (1 - fading)]
    return pd.DataFrame(rates, pd.date_range(end="2026-06-26", periods=_MADE_UP_WEEKS, freq="7D"), list(maturities))


def fitted(history: pd.DataFrame, maturities: dict[str, float], rule: str, step: str) -> Any:
    described = {"curve": "home", "compounding": "annual", "forward": rule}
    columns = {name: described | {"maturity": years} for name, years in maturities.items()}
    return tl.ArimaGarch.fit(history, columns, step=step)
