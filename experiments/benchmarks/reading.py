"""Do time and memory grow in step with a file's rows, and is a file past a limit refused quickly, in little memory?"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import pandas as pd

from experiments.helpers import harness
from experiments.helpers.isolation import isolated, machine
from experiments.helpers.large_files import FORMATS, OVERSIZED, history, power_prices
from torchlattice.errors import InputError, LatticeError


def experiment(config: Any, output: harness.Output) -> None:
    limits = list(OVERSIZED) if config.limits is None else config.limits
    for key, chosen, known in (("formats", config.formats, FORMATS), ("limits", limits, OVERSIZED)):
        if not isinstance(chosen, list) or not set(chosen) <= set(known):
            raise InputError(f"{key} must be a list of {', '.join(known)}; got {chosen!r}.")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "history")
        if config.formats:
            output.table("scaling", _scaling(config, file))
        if config.years:
            output.table("quarter_hours", _quarter_hours(config, file))
        if limits:
            output.table("limits", [_refusal(name, file, int(config.cap_gb * 1e9)) for name in limits])
    output.table("machine", [machine()], show=False)


def _scaling(config: Any, file: Path) -> pd.DataFrame:
    rows, small = [], file.with_name("small")
    for name in config.formats:
        FORMATS[name](history(50), small)
        for count in config.rows:
            FORMATS[name](history(count), file)
            rows.append(_timed(name, file, small, count, config.repeats))
    return _with_growth(rows)


def _quarter_hours(config: Any, file: Path) -> pd.DataFrame:
    small = file.with_name("small")
    FORMATS["csv"](history(50), small)
    return _with_growth(
        [_timed("local time", file, small, power_prices(years, file), config.repeats) for years in config.years]
    )


def _timed(name: str, file: Path, warm_up: Path, count: int, repeats: int) -> dict[str, Any]:
    found = isolated(
        "experiments.helpers.large_files:read", {"path": str(file), "warm_up": str(warm_up), "repeats": repeats}
    )
    if found["rows"] != count:
        raise LatticeError(f"Of {count} rows saved as {name}, {found['rows']} were read.")
    return {"format": name, **found}


def _with_growth(rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    figures = table.set_index("format")[["rows", "seconds", "added_mb"]]
    growth = figures / figures.groupby(level=0).shift()
    return table.join(growth.reset_index(drop=True).add_prefix("times_"))


def _refusal(name: str, file: Path, cap: int) -> dict[str, Any]:
    write, reader = OVERSIZED[name]
    write(file)
    return {"limit": name} | isolated(
        "experiments.helpers.large_files:refuse", {"path": str(file), "reader": reader}, cap=cap
    )


if __name__ == "__main__":
    sys.exit(harness.run(experiment, "reading"))
