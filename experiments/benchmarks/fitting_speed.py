"""How long does choosing a model take beside one fit, and does an intraday fit grow in step with its history?"""

import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter

import torchlattice as tl
from experiments.helpers import harness
from experiments.helpers.isolation import machine
from experiments.helpers.large_files import power_prices

WEEKLY_MEMORY = {"random walk": 1.0, "reverting": 0.985}  # the first makes `ArimaGarch` win, which costs a second fit


def weekly_prices(years: int, memory: float, seed: int) -> pd.Series:
    shocks = 0.03 * np.random.default_rng(seed).standard_t(5, 52 * years)
    weeks = pd.date_range("1990-01-05", periods=len(shocks), freq="7D")
    return pd.Series(3.5 * np.exp(lfilter([1.0], [1.0, -memory], shocks)), weeks, name="price")


def least_seconds(work: Callable[[], object], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def _choosing(config: Any) -> pd.DataFrame:
    tl.choose_model(weekly_prices(config.weekly_years, 1.0, 0))  # loads the libraries
    rows = []
    for step, steps in config.horizons.items():
        for kind, memory in WEEKLY_MEMORY.items():
            for seed in config.seeds:
                prices = weekly_prices(config.weekly_years, memory, seed)
                fit = least_seconds(partial(tl.ArimaGarch.fit, prices, step=step), config.repeats)
                choice = least_seconds(partial(tl.choose_model, prices, step=step, steps=steps), config.repeats)
                rows.append({"step": step, "prices": kind, "seed": seed, "seconds": choice, "fits": choice / fit})
    return pd.DataFrame(rows)


def _growth(config: Any, file: Path) -> pd.DataFrame:
    fits = {"energy": partial(tl.Energy.fit, step="15min"), "auto": partial(tl.choose_model, step="15min", steps=96)}
    rows = []
    for years in config.years:
        power_prices(years, file)
        for model, fit in fits.items():
            seconds = least_seconds(lambda fit=fit: fit(tl.read_history(file)), config.repeats)  # type: ignore[misc]
            rows.append({"model": model, "years": years, "seconds": seconds})
    table = pd.DataFrame(rows)
    return table.assign(times=table["seconds"] / table.groupby("model")["seconds"].transform("first"))


def experiment(config: Any, output: harness.Output) -> None:
    cases = output.table("cases", _choosing(config), show=False)
    figures = {"seconds": ("seconds", "median"), "median_fits": ("fits", "median"), "most_fits": ("fits", "max")}
    output.table("choosing", cases.groupby("step", sort=False).agg(**figures))
    if config.years:
        with tempfile.TemporaryDirectory() as folder:
            output.table("quarter_hours", _growth(config, Path(folder, "prices.csv")))
    output.table("machine", [machine()], show=False)


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "fitting_speed"))
