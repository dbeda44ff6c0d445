"""Seeded forecasts of many kinds, all with their axes in the right order."""

import numpy as np

WALKS = ("walk", "prices", "heavy")
KINDS = (*WALKS, "cauchy", "reverting", "white", "seasonal", "jagged", "levels", "constant", "sticky", "rain", "total")
ARRANGEMENTS = ("drawn", "sorted", "quantiles", "antithetic", "repeated", "flat first")


def forecast(kind, count, steps, dim, seed, arrangement="drawn", alike=False):
    """Return the future (count, steps, dim) and today (dim,). With `alike`, all variables start at one value."""
    random = np.random.default_rng(seed)
    today = np.full(dim, 100.0) if alike else 10 ** random.uniform(-1, 3, dim)
    shared = random.choice([0.0, 0.3, 0.9])
    shocks = random.normal(size=(count, steps, dim))
    shocks = shared**0.5 * random.normal(size=(count, steps, 1)) + (1 - shared) ** 0.5 * shocks
    if arrangement == "antithetic":
        shocks[1::2] = -shocks[: count - 1 : 2]
    future = today * (1 + random.uniform(0.01, 0.03, dim) * _moves(kind, shocks, random))
    if kind == "prices":
        future = today * np.exp(future / today - 1)
    if arrangement == "sorted":
        future = future[future[:, :, 0].mean(1).argsort()]
    elif arrangement == "quantiles":
        future = np.sort(future, 0)
    elif arrangement == "repeated":
        future = future.repeat(3, 0)[:count]
    elif arrangement == "flat first":
        future[0] = today
    return future, today


def _moves(kind, shocks, random):
    count, steps, dim = shocks.shape
    time = np.arange(1, steps + 1)[:, None]
    if kind in ("heavy", "cauchy"):
        freedom = 3 if kind == "heavy" else 1
        return (shocks / np.sqrt(random.chisquare(freedom, (count, steps, 1)) / freedom)).cumsum(1)
    if kind == "reverting":
        keeps = random.uniform(-0.5, 0.95)
        for t in range(1, steps):
            shocks[:, t] += keeps * shocks[:, t - 1]
        return shocks
    return {
        "walk": lambda: (shocks + random.normal(0, 0.5)).cumsum(1),
        "prices": lambda: shocks.cumsum(1),
        "white": lambda: shocks,
        "seasonal": lambda: shocks + 10 * np.sin(2 * np.pi * time / random.choice([3, 4, 7, 12, 24])),
        "jagged": lambda: shocks + 3 * random.normal(size=(steps, dim)),
        "levels": lambda: shocks * random.lognormal(0, 0.5, (count, 1, 1)) + random.normal(0, 2, (count, 1, dim)),
        "constant": lambda: shocks.cumsum(1) * (np.arange(dim) % 2),
        "sticky": lambda: np.where(abs(shocks) > 1.3, np.sign(shocks), 0).cumsum(1),
        "rain": lambda: 20 * np.maximum(shocks - 0.5, 0),
        "total": lambda: np.exp(shocks).cumsum(1),
    }[kind]()
