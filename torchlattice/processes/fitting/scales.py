"""Choosing the scale on which a price moves evenly: asinh(price / bend).

Far above the bend this is a logarithm, and near zero it is the price itself. So one family runs from a price whose
moves are in proportion to it, as gas is, to one whose moves are not, and it passes smoothly through negative prices.
"""

import numpy as np

from torchlattice.processes.market.columns import ModelColumn

# The bends that are tried, in units of the usual price. The first makes the scale the price's own.
BENDS = (1e3, 2.0, 1.0, 0.5)
POSITIVE_BENDS = (0.25, 0.06)  # these would give a price that may be negative far too long a tail below zero
LOGARITHM = 1e-9


def choose_bend(values: np.ndarray, column: ModelColumn, lag: int) -> float:
    """The bend under which changes over `lag` rows are likeliest. `values` have NaN for gaps.

    The likelihood is Laplace's, so that a few spikes do not decide.
    """
    usual = _usual(values)
    if column.kind == "price" and not column.guessed:
        return LOGARITHM * usual
    bends = [*BENDS, *(POSITIVE_BENDS if column.lower >= 0 else ())]
    bends += [LOGARITHM] if column.lower >= 0 and np.nanmin(values) > 0 else []
    pairs = np.stack([values[:-lag], values[lag:]])
    pairs = pairs[:, np.isfinite(pairs).all(0)] / usual
    if (pairs[0] == pairs[1]).all():
        return BENDS[0] * usual

    def deviance(bend: float) -> float:
        before, after = np.arcsinh(pairs / bend)
        return float(np.log(np.abs(after - before).mean()) + np.log(np.hypot(pairs, bend)).mean())

    return min(bends, key=deviance) * usual


def scale_name(bend: float, values: np.ndarray) -> str:
    names = {BENDS[0] * _usual(values): "levels", LOGARITHM * _usual(values): "logs"}
    return names.get(bend, f"logs above {bend:.3g}, levels below")


def _usual(values: np.ndarray) -> float:
    sizes = np.abs(values[np.isfinite(values)])
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0
