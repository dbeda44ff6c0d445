"""A lattice's interest rates: checking what is asked of them, and reading their market from a file.

The markets themselves are in `processes/market/`, and load only when a lattice has one.
"""

from typing import Any

from torch import Tensor

from torchlattice.errors import InputError
from torchlattice.tensors.inputs import as_tensor, whole_number


def describes(market: Any, names: list[str]) -> bool:
    """Whether the market is of these variables. They may have been renamed, but not dropped or reordered."""
    known = getattr(market, "names", [])
    return len(known) == len(names) and all(
        new == old or new not in known for new, old in zip(names, known, strict=True)
    )


def market_of(market: Any) -> Any:
    if market is None:
        raise InputError(
            "This lattice knows of no interest rates. Build it from HullWhite, or from ArimaGarch with its rates "
            "described, as in {'r6m': {'curve': 'home', 'maturity': '6M', 'forward': 'bond'}}."
        )
    return market


def bond_prices(market: Any, values: Any, t: Any, maturity: Any, curve: str | None) -> Tensor:
    from torchlattice.processes.market.rates import maturities_in_years

    rows = as_tensor(values, "values")
    if rows.ndim != 2 or rows.shape[1] != len(market.names):
        raise InputError(
            f"values must have shape (n, {len(market.names)}), as lattice.nodes[t] has; got {tuple(rows.shape)}."
        )
    prices = market.bond_prices(rows, whole_number(t, "t", 0), maturities_in_years(maturity), curve)
    several = not isinstance(maturity, str) and hasattr(maturity, "__iter__") and getattr(maturity, "ndim", 1) > 0
    return prices if several else prices[:, 0]


def market_from(record: dict[str, Any] | None) -> Any:
    if record is None:
        return None
    from torchlattice.processes.market.forward_rules import ForwardRules
    from torchlattice.processes.market.hull_white_curve import HullWhiteCurve

    kinds: dict[str, Any] = {"curves": ForwardRules, "hull_white": HullWhiteCurve}
    return kinds[record["kind"]].from_record(record)
