"""The usual ways to price the published options: finite differences for a put, and regression for a max-call.

A slow and nearly exact quadrature for the puts stands beside them.
"""

import math

import numpy as np
from scipy.signal import fftconvolve

from experiments.helpers.published import Option

QUADRATURE_WIDTH = 8.0  # standard deviations on each side; the density beyond them is below rounding


def finite_differences(option: Option, points: int) -> float:
    """QuantLib's price of a Bermudan put, by its default scheme on `points` prices and as many times."""
    import QuantLib as ql

    # QuantLib's dates are whole days. So a step becomes one day, and the rates and the variance are scaled to suit.
    speed = 365 * option.years / option.steps
    today, count = ql.Settings.instance().evaluationDate, ql.Actual365Fixed()
    dividend, rate = (
        ql.YieldTermStructureHandle(ql.FlatForward(today, speed * value, count))
        for value in (option.dividend, option.rate)
    )
    volatility = ql.BlackConstantVol(today, ql.NullCalendar(), math.sqrt(speed) * option.volatility, count)
    spot = ql.QuoteHandle(ql.SimpleQuote(option.spot))
    process = ql.BlackScholesMertonProcess(spot, dividend, rate, ql.BlackVolTermStructureHandle(volatility))
    exercise = ql.BermudanExercise([today + day for day in range(1, option.steps + 1)])
    put = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Put, option.strike), exercise)
    put.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, points, points))
    return float(put.NPV())


def quadrature(option: Option, points: int) -> float:
    """A Bermudan put by the exact density of each step, on `points` log prices to each side of the spot.

    Its only error is from the kinks between two points, and falls with the square of their distance.
    """
    dt = option.years / option.steps
    deviation = option.volatility * math.sqrt(dt)
    drift = (option.rate - option.dividend) * dt - deviation**2 / 2
    gap = QUADRATURE_WIDTH * deviation * math.sqrt(option.steps) / points
    exercised = np.maximum(option.strike - option.spot * np.exp(gap * np.arange(-points, points + 1)), 0)
    reach = math.ceil(QUADRATURE_WIDTH * deviation / gap)
    weights = np.exp(-(((gap * np.arange(reach, -reach - 1, -1) - drift) / deviation) ** 2) / 2)
    weights *= math.exp(-option.rate * dt) / weights.sum()
    held = np.zeros_like(exercised)
    for _ in range(option.steps):
        held = fftconvolve(np.maximum(held, exercised), weights, "same")
    return float(held[points])


def longstaff_schwartz(option: Option, paths: int, fresh: int, seed: int) -> float:
    """What a max-call earns on `fresh` paths, under the rule that a regression on `paths` others gives.

    As in Longstaff and Schwartz (2001), the paths are antithetic and only those in the money are regressed.
    """
    random = np.random.default_rng(seed)
    discount = math.exp(-option.rate * option.years / option.steps)
    stages = [np.full((option.assets, paths), option.spot / option.strike)]  # in units of the strike
    for _ in range(option.steps):
        stages.append(_stepped(option, stages[-1], random))
    cash = np.maximum(stages[-1].max(0) - 1, 0)
    slopes = {}
    for t in range(option.steps - 1, 0, -1):
        cash *= discount
        gain = stages[t].max(0) - 1
        rows = np.flatnonzero(gain > 0)
        basis = _basis(stages[t][:, rows])
        slopes[t] = np.linalg.lstsq(basis @ basis.T, basis @ cash[rows], rcond=None)[0]
        stop = rows[gain[rows] > slopes[t] @ basis]
        cash[stop] = gain[stop]

    prices = np.full((option.assets, fresh), option.spot / option.strike)
    alive = np.ones(fresh, dtype=bool)
    earned = 0.0
    for t in range(1, option.steps + 1):
        prices = _stepped(option, prices, random)
        gain = prices.max(0) - 1
        stop = np.flatnonzero(alive & (gain > 0))
        if t in slopes:
            stop = stop[gain[stop] > slopes[t] @ _basis(prices[:, stop])]
        earned += discount**t * gain[stop].sum()
        alive[stop] = False
    return option.strike * earned / fresh


def _stepped(option: Option, prices: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """The prices (assets, paths) a step later. The second half of the paths mirrors the first."""
    dt = option.years / option.steps
    paths = prices.shape[1]
    factors = np.exp(option.volatility * math.sqrt(dt) * random.standard_normal((option.assets, (paths + 1) // 2)))
    growth = math.exp((option.rate - option.dividend - option.volatility**2 / 2) * dt)
    return growth * prices * np.hstack([factors, 1 / factors])[:, :paths]


def _basis(prices: np.ndarray) -> np.ndarray:
    """Longstaff and Schwartz's functions for a max-call, of which five assets have 19, as rows.

    They are the powers of the highest price up to the fifth, the other prices in order, their squares, the products of
    neighbours, and the product of all. The highest is counted from the strike, which conditions the regression.
    """
    ranked = np.sort(prices, 0)
    powers = [np.ones(prices.shape[1])]
    for _ in range(5):
        powers.append(powers[-1] * (ranked[-1] - 1))
    product = [ranked.prod(0)] if len(prices) > 2 else []  # of two prices, it is the neighbours'
    return np.vstack([*powers, ranked[:-1], ranked[:-1] ** 2, ranked[:-1] * ranked[1:], *product])
