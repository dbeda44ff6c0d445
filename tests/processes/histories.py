"""Synthetic histories whose true parameters are known."""

import numpy as np
import pandas as pd
import torch
from scipy.signal import lfilter

from torchlattice.lattice.moments import moments
from torchlattice.processes.protocol import CheckedProcess
from torchlattice.tensors.nested import each_tensor

MARKET = {
    "spot": {"forward": "parity", "domestic": "home", "foreign": "abroad"},
    "home_1m": {"curve": "home", "maturity": "1M"},
    "home_6m": {"curve": "home", "maturity": "6M"},
    "abroad": {"kind": "rate", "maturity": "3M", "day_count": 360, "forward": "curve"},
}


def dated(columns, frequency="B", start="2010-01-04"):
    table = pd.DataFrame(columns)
    return table.set_axis(pd.date_range(start, periods=len(table), freq=frequency))


def normals(rows, columns=1, seed=0):
    return np.random.default_rng(seed).standard_normal((columns, rows)).squeeze()


def garch(rows, alpha, beta, freedom, seed=0):
    shocks = np.random.default_rng(seed).standard_t(freedom, rows) * np.sqrt(1 - 2 / freedom)
    variance = 1.0
    for row in range(rows):
        shocks[row] *= np.sqrt(variance)
        variance = max(1 - alpha - beta, 1e-3) + alpha * shocks[row] ** 2 + beta * variance
    return shocks


def market(rows=600):
    spot, level, slope, abroad = normals(rows, 4).cumsum(1)
    home = 6 + 0.05 * (level - level[-1])
    columns = {"spot": 60 * np.exp(0.007 * spot), "home_1m": home, "home_6m": home + 0.4 + 0.005 * slope}
    return dated(columns | {"abroad": -0.4 + 0.01 * (abroad - abroad[-1])})


def one_step(process, values=None, count=8192, t=0):
    """A Sobol cloud from `values` (by default the start), as NumPy."""
    random = np.random.default_rng(0)
    checked = CheckedProcess(process, "cpu", random)
    start = checked.start if values is None else tensor(values)
    hidden = each_tensor(lambda part: part.expand(count, *part.shape[1:]), checked.hidden)
    return checked.step(start.expand(count, -1), hidden, t, random, count)[0].numpy()


def tensor(values, **options):
    return torch.tensor(values, dtype=torch.float64, device="cpu", **options)


def reverting(rows, memory, seed=0):
    """A first-order autoregression of variance 1."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], normals(rows + 500, seed=seed))[500:]


def power_shape(times):
    return np.asarray(60 + 25 * np.sin((times.hour - 9) * np.pi / 12) - 15 * (times.dayofweek >= 5))


def power(end="2023-05-21 23:00", days=140, frequency="h", zone=None, seed=0):
    times = pd.date_range(end=end, periods=days * {"h": 24, "D": 1}[frequency], freq=frequency, tz=zone)
    return pd.DataFrame({"price": power_shape(times) + 12 * reverting(len(times), 0.8, seed)}, times)


def stage_moments(lattice, variable=0):
    """The means and standard deviations of stages 1 and on."""
    means, covariances = moments(lattice)
    return means[1:, variable].numpy(force=True), covariances[1:, variable, variable].sqrt().numpy(force=True)
