"""What each column of a history is: a price, a rate or a level, with its bounds and its forward rule.

The user describes columns in plain mappings, the same in YAML and in Python; docs/guides/forwards.md lists the keys.
`describe` checks one such mapping and fills in the defaults.
"""

import math
import numbers
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from torchlattice.errors import InputError
from torchlattice.processes.market.schedule import parse_period
from torchlattice.processes.protocol import OWN_MEAN

BOND = "bond"
RATE_RULES = ("curve", BOND)
UNITS = {"percent": 1e-2, "fraction": 1.0, "basis_points": 1e-4}
PAYMENTS = {"simple": 0.0, "annual": 1.0, "semiannual": 2.0, "continuous": math.inf}  # of interest, in a year
CALM = 0.3  # a volatility below which logs and levels differ little

NEAR_SHARE = 1 / 3  # of the history's changes, those at levels nearest to today's, against which logs are judged
OVERSTATEMENT = 1.5  # logs are kept unless they overstate those changes by this factor
LONGEST_MATURITY = 100  # years; a larger number is surely days or months

_RATE_KEYS = ("curve", "maturity", "unit", "compounding", "day_count")
_RULE_KEYS = {"parity": ("domestic", "foreign"), "carry": ("rate", "dividend"), BOND: (), "curve": (), OWN_MEAN: ()}
_KEYS = ("kind", "forward", "lower", "upper", *_RATE_KEYS, *_RULE_KEYS["parity"], *_RULE_KEYS["carry"])


@dataclass(frozen=True)
class Quote:
    """How an interest rate is quoted."""

    curve: str | None
    maturity: float | None  # years
    unit: str
    compounding: str
    day_count: float

    @property
    def scale(self) -> float:
        """Turns the quote into a fraction for a year of 365 days."""
        return UNITS[self.unit] * 365 / self.day_count


@dataclass(frozen=True)
class ModelColumn:
    """One variable of a model, as the user described it or as its history suggests."""

    name: str
    kind: str  # price (modelled in logs), rate or level
    rule: str
    lower: float
    upper: float
    quote: Quote | None = None
    funding: str | float = 0.0  # a price's forward grows at `funding - income`: names of rates, or constants
    income: str | float = 0.0
    guessed: bool = False  # whether the kind was guessed from the history


def describe(name: str, description: Any, values: np.ndarray, per_year: float) -> ModelColumn:
    """Check one column's description against its history, and fill in the defaults."""
    try:
        column = _column(name, _given_keys(description), values, per_year)
        if column.kind == "price" and values.min() <= 0:
            raise InputError(f"a price must be positive, but its history reaches {values.min():g}. Use kind: level.")
        if not (column.lower <= values[-1] <= column.upper and column.lower < column.upper):
            raise InputError(
                f"its last value, {values[-1]:g}, must lie between lower ({column.lower:g}) and upper "
                f"({column.upper:g}). Widen the bounds."
            )
    except InputError as error:
        raise InputError(f"Column {name!r}: {error}") from None
    return column


def _given_keys(description: Any) -> dict[str, Any]:
    if description is not None and not isinstance(description, Mapping):
        raise InputError(f"its description must be a mapping such as {{kind: price}}; got {description!r}.")
    for key in description or {}:
        if key not in _KEYS:
            raise InputError(f"unknown key {key!r}. The keys are {', '.join(_KEYS)}.")
    return {key: value for key, value in (description or {}).items() if value is not None}


def _column(name: str, given: dict[str, Any], values: np.ndarray, per_year: float) -> ModelColumn:
    rule = _choice(given, "forward", _RULE_KEYS, "curve" if "curve" in given else OWN_MEAN)
    for other, keys in _RULE_KEYS.items():
        if other != rule and (stray := [key for key in keys if key in given]):
            raise InputError(
                f"{stray[0]!r} belongs to forward: {other}, but forward is {rule}. Set it, or drop the key."
            )
    quoted = rule in RATE_RULES or any(key in given for key in _RATE_KEYS)
    priced = rule in ("parity", "carry")
    kind = _choice(given, "kind", ("price", "rate", "level"), "rate" if quoted else "price" if priced else "")
    if quoted and kind != "rate":
        raise InputError(f"forward: curve or bond, and the keys {', '.join(_RATE_KEYS)} need kind: rate, not {kind}.")
    if priced and kind == "rate":
        raise InputError(f"forward: {rule} is for prices. A rate takes forward: bond, curve or mean.")

    positive = kind == "price" or (not kind and values.min() >= 0 and values.max() > 0)
    guessed = not kind
    kind = kind or ("price" if values.min() > 0 and _suits_logs(values, per_year) else "level")
    lower = _number(given, "lower", 0.0 if positive else -math.inf)
    bounds = (max(lower, 0.0) if kind == "price" else lower, _number(given, "upper", math.inf))
    if not priced:
        return ModelColumn(name, kind, rule, *bounds, _quote(given) if kind == "rate" else None, guessed=guessed)
    sources = {"dividend": 0.0} | given
    funding, income = (_rate_source(sources, key, rule) for key in _RULE_KEYS[rule])
    return ModelColumn(name, kind, rule, *bounds, None, funding, income)


def _suits_logs(values: np.ndarray, per_year: float) -> bool:
    """Logs suit a positive series, unless they swing widely and overstate its changes at levels like today's.

    That exception is a rate that was once near zero: its logs would put it at thousands of percent in a year.
    """
    logs = np.log(values)
    lag = max(1, min(round(per_year / 12), len(values) // 12))
    changes = logs[lag:] - logs[:-lag]
    if changes.std() * math.sqrt(per_year / lag) < CALM:
        return True
    distances = np.abs(logs[lag:] + logs[:-lag] - 2 * logs[-1])
    near_today = math.sqrt(np.mean(changes[distances <= np.quantile(distances, NEAR_SHARE)] ** 2))
    by_logs, by_levels = changes.std(), (values[lag:] - values[:-lag]).std() / values[-1]
    return bool(by_logs < OVERSTATEMENT * near_today or by_levels > by_logs or by_logs * by_levels < near_today**2)


def _quote(given: dict[str, Any]) -> Quote:
    maturity = given.get("maturity")
    if isinstance(maturity, str):
        maturity = parse_period(maturity, "maturity").years
    elif maturity is not None and not 0 < _number(given, "maturity", 0.0) <= LONGEST_MATURITY:
        raise InputError(f"maturity must be a length such as 3M, or years up to {LONGEST_MATURITY}; got {maturity!r}.")
    return Quote(
        curve=str(given["curve"]) if "curve" in given else None,
        maturity=maturity,
        unit=_choice(given, "unit", UNITS, "percent"),
        compounding=_choice(given, "compounding", PAYMENTS, "simple" if (maturity or 0) <= 1 else "annual"),
        day_count=_choice(given, "day_count", (360, 365), 365),
    )


def _rate_source(given: dict[str, Any], key: str, rule: str) -> str | float:
    if key not in given:
        raise InputError(f"forward: {rule} needs {key!r}: a curve, a rate column or a constant such as 0.03.")
    if isinstance(given[key], str):
        return given[key]
    rate = _number(given, key, 0.0)
    if abs(rate) >= 1:
        raise InputError(f"a constant {key} is a fraction a year, 0.03 for 3%; got {rate:g}.")
    return rate


def _choice(given: dict[str, Any], key: str, choices: Collection[Any], default: Any) -> Any:
    if key in given and given[key] not in list(choices):
        raise InputError(f"{key} must be one of {', '.join(map(str, choices))}; got {given[key]!r}.")
    return given.get(key, default)


def _number(given: dict[str, Any], key: str, default: float) -> float:
    value = given.get(key, default)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"{key} must be a number; got {value!r}.")
    return float(value)
