"""A gas store as a problem for `optimize`: its terms, checked, and its stage function.

The command and the worked example share it. conf/store/gas.yaml explains each term. Every stage but the last trades
for the step that it begins, at its own price.
"""

import math
import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from typing import Any

import cvxpy as cp
import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.lattice.lattice import Lattice

DAYS_A_YEAR = 365
_BENT = 1e-9  # of the largest rate; a ratchet that bends upwards by less is straight but for rounding


@dataclass(frozen=True)
class GasStore:
    price: str | None
    capacity: float
    initial: float
    final: float
    least: list[tuple[int | str, float]]
    injection: np.ndarray  # (points, 2): the level, and the most a day
    withdrawal: np.ndarray
    injection_loss: float
    withdrawal_loss: float
    daily_loss: float
    injection_cost: float
    withdrawal_cost: float
    interest: float

    @classmethod
    def of(cls, terms: Mapping[str, Any]) -> "GasStore":
        capacity = _number(terms["capacity"], "capacity", math.ulp(0), math.inf, "above 0")
        within = f"from 0 to the capacity, {capacity:g}"
        ranges: dict[str, tuple[float, float, str]] = dict.fromkeys(("initial", "final"), (0, capacity, within))
        ranges |= dict.fromkeys(("injection_loss", "withdrawal_loss", "daily_loss"), (0, 0.5, "a share up to 0.5"))
        ranges |= dict.fromkeys(("injection_cost", "withdrawal_cost"), (0, math.inf, "at least 0"))
        ranges |= {"interest": (-0.5, 0.99, "a fraction a year, such as 0.03")}
        pairs = _pairs(terms["least"] or [], "least", "[when, amount]")
        return cls(
            price=None if terms["price"] is None else str(terms["price"]),
            capacity=capacity,
            least=[(_when(when), _number(amount, "least", 0, capacity, within)) for when, amount in pairs],
            injection=_ratchet(terms["injection"], "injection", capacity),
            withdrawal=_ratchet(terms["withdrawal"], "withdrawal", capacity),
            **{key: _number(terms[key], key, *limits) for key, limits in ranges.items()},
        )

    def discount(self, days: np.ndarray) -> np.ndarray:
        return np.exp(-self.interest * days / DAYS_A_YEAR)

    def price_in(self, names: list[str]) -> str:
        if self.price not in names and (self.price is not None or len(names) > 1):
            raise InputError(f"store.price must name the gas price, one of {names}; got {self.price!r}.")
        return self.price or names[0]

    def stage(self, lattice: Lattice, days: np.ndarray) -> Callable[[Any], cp.Problem]:
        """The stage function. `days` are the lengths of the lattice's steps."""
        name = self.price_in(lattice.names)
        least = [(at, amount) for when, amount in self.least for at in _times(when, lattice)]

        def stage(s: Any) -> cp.Problem:
            level = s.state("level", initial=self.initial, lower=0, upper=self.capacity)
            if s.last:
                return cp.Problem(cp.Maximize(0), [level.before >= self.final])
            injected, withdrawn = (cp.Variable(nonneg=True, name=flow) for flow in ("injected", "withdrawn"))
            kept = (1 - self.daily_loss) ** days[s.t]
            limits = [level.after == kept * level.before + injected - withdrawn]
            for flow, (levels, rates) in ((injected, self.injection.T), (withdrawn, self.withdrawal.T)):
                slopes = np.diff(rates) / np.diff(levels)
                limits.append(flow <= days[s.t] * (rates[:-1] + cp.multiply(slopes, level.before - levels[:-1])))
            # Gas flows evenly through a step, so a date within it sees a level between its two ends.
            shares = [(at - s.t, amount) for at, amount in least if max(math.ceil(at) - 1, 0) == s.t]
            limits += [(1 - share) * level.before + share * level.after >= amount for share, amount in shares]
            sold = (1 - self.withdrawal_loss) * withdrawn - injected / (1 - self.injection_loss)
            fees = self.injection_cost * injected + self.withdrawal_cost * withdrawn
            return cp.Problem(cp.Maximize(s.value(name) * sold - fees), limits)

        return stage


def days_between(dates: list[str]) -> np.ndarray:
    return np.diff(pd.to_datetime(dates, format="ISO8601", utc=True).tz_localize(None)) / np.timedelta64(1, "D")


def _number(value: Any, key: str, least: float, most: float, meaning: str) -> float:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if not (is_number and least <= value <= most):
        raise InputError(f"store.{key} must be a number, {meaning}; got {value!r}.")
    return float(value)


def _pairs(value: Any, key: str, each: str) -> list[list[Any]]:
    if not isinstance(value, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in value):
        raise InputError(f"store.{key} must be a list of pairs {each}; got {value!r}.")
    return value


def _ratchet(value: Any, key: str, capacity: float) -> np.ndarray:
    pairs = _pairs([[0, value], [1, value]] if isinstance(value, numbers.Real) else value, key, "[share, rate]")
    shares = np.array([_number(share, key, 0, 1, "with shares from 0 to 1") for share, _ in pairs])
    rates = np.array([_number(rate, key, 0, math.inf, "with rates of at least 0") for _, rate in pairs])
    if len(pairs) < 2 or shares[0] != 0 or shares[-1] != 1 or (np.diff(shares) <= 0).any():
        raise InputError(f"The shares in store.{key} must rise from 0 to 1; got {shares.tolist()}.")
    bends = np.flatnonzero(np.diff(np.diff(rates) / np.diff(shares)) > _BENT * rates.max())
    if len(bends):
        raise InputError(
            f"store.{key} bends upwards at the share {shares[bends[0] + 1]:g}, as a stepped ratchet does, and no "
            "linear program can hold that. Give a line that only bends downwards; one beneath the steps is safe."
        )
    return np.column_stack([capacity * shares, rates])


def _when(when: Any) -> int | str:
    if type(when) is int and when >= 0:
        return when
    try:
        date.fromisoformat(f"2001-{when}" if _is_yearly(str(when)) else str(when))
    except ValueError:
        raise InputError(
            f"store.least cannot read {when!r}. Write a date such as 2027-11-01, a day of every year such as 11-01, "
            "or a stage's number."
        ) from None
    return str(when)


def _is_yearly(when: str) -> bool:
    return bool(re.fullmatch(r"\d\d-\d\d", when))


def _times(when: int | str, lattice: Lattice) -> list[float]:
    """In stages, with a fraction for a date within a step."""
    if isinstance(when, int):
        found, span = [float(when)] * (when <= lattice.steps), f"stages 0 to {lattice.steps}"
    elif lattice.dates is None:
        raise InputError(f"store.least has the date {when}, but this lattice has no dates. Give a stage's number.")
    else:
        # On the local clock, where an hour that comes twice counts from its first time.
        dates = pd.DatetimeIndex(
            np.maximum.accumulate([pd.Timestamp(text).tz_localize(None) for text in lattice.dates])
        )
        years = range(dates[0].year, dates[-1].year + 1)
        days = pd.to_datetime([f"{year}-{when}" for year in years] if _is_yearly(when) else [when])
        days = days[(days >= dates[0]) & (days <= dates[-1])]
        found = np.interp(days.to_julian_date(), dates.to_julian_date(), np.arange(len(dates))).tolist()
        span = f"{lattice.dates[0]} to {lattice.dates[-1]}"
    if not found:
        raise InputError(f"store.least has {when}, which is outside the lattice's {span}. Remove it, or add steps.")
    return found
