"""The grid of volumes on which a swing or storage contract is valued: the coarsest that holds all its limits.

The value is concave and piecewise linear in the volume taken so far, with kinks only at sums of the limits. So
dynamic programming on that grid is exact.
"""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

from torchlattice.errors import InputError

MOST_LEVELS = 100_000  # of the grid; the valuation holds a value for each node and level
MOST_DENOMINATOR = 10**6  # of the simple fraction that a float is taken for: 0.1 * 3 means 3/10
ROUNDING = 1e-12  # relative; a float further than this from that fraction is taken at 12 digits


@dataclass(frozen=True)
class VolumeLimits:
    """A contract's limits on volume, in whole numbers of `unit`."""

    unit: float
    moves: list[tuple[int, int]]  # per stage, the least and the most that may be taken
    totals: list[tuple[int, int]]  # before each stage and after the last, the totals that keep every limit in reach


def volume_limits(stages: Sequence[int], volume: Any, total: Any, capacity: Any, inventory: Any) -> VolumeLimits:
    """Check the limits that `swing` was given, and return them on their grid."""
    least, most = _range(volume, "volume")
    if least is None or most is None:
        raise InputError(f"volume must be two finite numbers, the least and the most at one stage; got {volume!r}.")
    room = _amount(capacity, "capacity")
    stock = _amount(inventory, "inventory")
    running: tuple[Fraction | None, Fraction | None] = (None, None)
    if room is not None or stock is not None:
        stock = stock or Fraction(0)
        if stock < 0 or (room is not None and stock > room):
            raise InputError(f"inventory must lie between 0 and capacity ({capacity}); got {float(stock):g}.")
        running = (None if room is None else stock - room, stock)
    final = _range(total, "total")
    given = [amount for amount in (least, most, *running, *final) if amount]
    denominator = math.lcm(*(amount.denominator for amount in given))
    unit = Fraction(math.gcd(*(int(amount * denominator) for amount in given)) or 1, denominator)

    def within(low: int, high: int, limits: tuple[Fraction | None, Fraction | None]) -> tuple[int, int]:
        floor, ceiling = limits
        low = low if floor is None else max(low, int(floor / unit))
        high = high if ceiling is None else min(high, int(ceiling / unit))
        if low > high:
            raise InputError(
                f"No schedule keeps the limits: over {len(stages)} stages, volume={volume} cannot meet total={total}"
                + (f" with capacity={capacity} and inventory={inventory or 0}" if stock is not None else "")
                + ". Relax one of them."
            )
        return low, high

    chosen = set(stages)
    move = (int(least / unit), int(most / unit))
    moves = [move if t in chosen else (0, 0) for t in range(stages[-1] + 1)]
    totals = [(0, 0)]
    for low, high in moves:
        totals.append(within(totals[-1][0] + low, totals[-1][1] + high, running))
    totals[-1] = within(*totals[-1], final)
    for t, (low, high) in reversed(list(enumerate(moves))):
        totals[t] = max(totals[t][0], totals[t + 1][0] - high), min(totals[t][1], totals[t + 1][1] - low)
    if (levels := max(high - low + 1 for low, high in totals)) > MOST_LEVELS:
        raise InputError(
            f"The limits are multiples of {float(unit):g} only, which makes {levels:,} levels of volume; the most is "
            f"{MOST_LEVELS:,}. Round volume, total, capacity and inventory to a coarser unit."
        )
    return VolumeLimits(float(unit), moves, totals)


def _range(pair: Any, name: str) -> tuple[Fraction | None, Fraction | None]:
    if pair is None:
        return None, None
    pair = pair.tolist() if hasattr(pair, "tolist") else pair  # an array or a tensor
    if not isinstance(pair, Sequence) or len(pair) != 2:
        raise InputError(f"{name} must be a pair (least, most); got {pair!r}.")
    low = None if pair[0] == -math.inf else _amount(pair[0], name)
    high = None if pair[1] == math.inf else _amount(pair[1], name)
    if low is not None and high is not None and low > high:
        raise InputError(f"{name} must be (least, most), in that order; got {pair!r}.")
    return low, high


def _amount(value: Any, name: str) -> Fraction | None:
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} takes plain, finite numbers; got {value!r}.")
    exact = Fraction(float(value))
    simple = exact.limit_denominator(MOST_DENOMINATOR)
    return simple if abs(simple - exact) <= ROUNDING * abs(exact) else Fraction(f"{float(value):.12g}")
