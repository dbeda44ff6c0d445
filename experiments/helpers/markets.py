"""The processes that the command fits, for experiments that build their own lattices on them."""

from typing import Any

from torchlattice.cli.job_inputs import DEFAULT_STEPS, make_process
from torchlattice.cli.settings import defaults


def market_process(market: str = "bundled", path: Any = None, *, rates: str | None = None, **data: Any) -> Any:
    """The process that `torchlattice market=... data.path=...` fits. `data` takes the other `data.` keys.

    `rates` replaces the forward rule of the market's interest rates.
    """
    settings = defaults(market=market)
    for column in (settings["market"]["columns"] or {}).values():
        column |= {"forward": rates} if rates and "curve" in column else {}
    settings["data"] |= {"path": path, **data}
    return make_process(settings, DEFAULT_STEPS, lambda text: None)
