"""Making the input of a job's build: a process, fitted to a history or given by parameters, or an array of paths.

A setting that would have no effect on the chosen input is refused.
"""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from pandas import DataFrame
from torch import Tensor

import torchlattice
from torchlattice.cli.settings import Settings, defaults, given, option
from torchlattice.errors import InputError
from torchlattice.history.bundled import bundled_history, riskfree_rate
from torchlattice.history.common.frequency import frequency
from torchlattice.history.common.messages import listed, noted, summary
from torchlattice.history.layout.headers import fold
from torchlattice.history.prepare import complete, usable_columns
from torchlattice.history.reading import read_history
from torchlattice.history.simulated_paths import read_paths
from torchlattice.processes.market.schedule import parse_period
from torchlattice.tensors.inputs import per_variable

_GIVEN = {"brownian": "GeometricBrownian", "hull_white": "HullWhite"}  # the models that read no history
_PATH_FILE_OPTIONS = ("decimal", "separator", "encoding", "sheet")
DEFAULT_STEPS = 12  # a year, at the default step of a month
LEAST_GROWTH = 0.5  # a smaller factor is surely a rate
LEAST_DAYS_FOR_MONTHS, LEAST_DAYS_FOR_DAYS = 180, 12  # of an intraday history: six steps, and a default horizon


def make_process(settings: Settings, steps: int, say: Callable[[str], None]) -> Any:
    """The process for a lattice of `steps`."""
    name = settings["model"]["name"]
    options = given(settings["model"])
    if name in _GIVEN:
        _refuse(_set("data", settings) + _described(settings), f"model={name} reads no history")
        required = {"curve": None} if name == "hull_white" else {}  # so that the model words the refusal
        model = getattr(torchlattice, _GIVEN[name])
        return model(dt=parse_period(settings["step"] or "month", "step").years, **required | options)
    history, columns = _read(settings)
    say(summary(history))
    name = _implied_model(options, columns) if name == "auto" else name
    step = settings["step"] or _default_step(history, name)
    if name == "auto":
        say(f"Choosing a model, with step={step}")
        process = torchlattice.choose_model(history, columns, step=step, steps=steps)
        say(process.notes[0].partition(":")[0])
        return process
    say(f"Fitting model={name}, with step={step}")
    model = getattr(torchlattice, name.title().replace("_", ""))  # arima_garch is ArimaGarch, and so for the others
    return model.fit(history, columns, step=step, **options)


def _implied_model(options: Settings, columns: dict[str, Any]) -> str:
    """The one model that takes these options and forward rules, or auto if there are none."""
    energy = [key for key in options if key in option("model", "energy")]
    if arima := [key for key in options if key not in energy]:
        _refuse([f"model.{key}" for key in energy], f"model.{arima[0]} selects arima_garch")
    ruled = any("forward" in column or "curve" in column for column in columns.values() if isinstance(column, dict))
    return "energy" if energy else "arima_garch" if arima or ruled else "auto"


def _read(settings: Settings) -> tuple[DataFrame, dict[str, Any]]:
    """The history, and the market's description of those of its columns that are in use."""
    data = given(settings["data"])
    market = settings["market"]
    columns = market["columns"] or {}
    if not isinstance(columns, dict):
        raise InputError("market.columns must map each column to its description, as in {usdrub: {kind: price}}.")
    columns = {str(name): column for name, column in columns.items()}
    path = data.pop("path", None)
    if path is None:
        history, columns = _read_bundled(data, market["name"], columns)
    else:
        # A market with a name lists all its variables; otherwise descriptions apply to whichever columns are read.
        wanted = data.pop("columns", None) or (list(columns) if market["name"] != "none" else None)
        history = read_history(_expanded(path), wanted, **data)
        chosen = wanted or (
            isinstance(path, list) and all(isinstance(file, dict) and "columns" in file for file in path)
        )
        history = history if chosen else usable_columns(history)
    # The reader finds a name in any case, so its description must follow it.
    spelled = {fold(name): name for name in history.columns}
    columns = {name if name in history else spelled.get(fold(name), name): column for name, column in columns.items()}
    if settings["data"]["columns"] and (path is None or market["name"] != "none"):
        optional = list(columns if path else option("market", "bundled")["columns"])
        if unused := [name for name in optional if name not in history and name in columns]:
            history = noted(history, [f"Not in data.columns, so left out: {listed(unused)}."])
        columns = {name: column for name, column in columns.items() if name not in unused}
    return complete(history), columns


def _read_bundled(data: Settings, market: str, columns: dict[str, Any]) -> tuple[DataFrame, dict[str, Any]]:
    if market not in ("none", "bundled"):
        raise InputError(f"market={market} describes a file with the columns {', '.join(columns)}. Add data.path=FILE.")
    _refuse([f"data.{key}" for key in data if key not in ("columns", "start", "end")], "There is no data.path")
    try:
        history = bundled_history(**data)
    except InputError as error:
        cause = str(error).removeprefix("DataFrame: ")
        raise InputError(f"With no data.path, the series that ship with arch are read. {cause}") from None
    columns = option("market", "bundled")["columns"] | columns
    rate = {"rate": riskfree_rate(history.index[-1])}
    carried = [
        name for name, column in columns.items() if isinstance(column, dict) and column.get("forward") == "carry"
    ]
    return history, columns | {name: rate | columns[name] for name in carried}


def _expanded(path: Any) -> Any:
    if isinstance(path, list):
        return [_expanded(file) for file in path]
    return os.path.expanduser(path) if isinstance(path, str) else path


def _default_step(history: DataFrame, model: str) -> str:
    """A month, unless the data is coarser, or is a few weeks of hours, which say nothing of the months ahead."""
    how_often = frequency(history.index)
    if how_often.name == "intraday" and model in ("auto", "energy"):
        days = (history.index[-1] - history.index[0]).days
        return "month" if days > LEAST_DAYS_FOR_MONTHS else "day" if days > LEAST_DAYS_FOR_DAYS else "hour"
    months = round(12 / how_often.per_year)
    return "month" if months <= 1 else f"{months}M"


def load_paths(settings: Settings) -> tuple[np.ndarray, Settings]:
    """Return the paths (N, steps + 1, d), and the keyword arguments of `from_paths` that describe them."""
    section = settings["paths"]
    reading = given(settings["data"])
    unused = [f"data.{key}" for key in reading if key not in _PATH_FILE_OPTIONS] + _described(settings)
    unused += [key for key in ("step", "samples", "min_probability") if settings[key] is not None]
    unused += [key for key in ("model", "construction") if settings[key] != defaults()[key]]
    _refuse(unused, "The lattice is made from paths.file")
    paths, names = read_paths(_expanded(section["file"]), section["columns"], **reading)
    keywords = {"names": names, "lower": section["lower"], "upper": section["upper"]}
    return paths, keywords | {"forwards": growth_rule(section["growth"], paths.shape[2])}


def growth_rule(growth: Any, dim: int, key: str = "paths.growth") -> Callable[[Tensor, int], Tensor] | None:
    """The rule that each forward is its node's value times `growth`."""
    if growth is None:
        return None
    factors = per_variable(growth, key, dim)
    if not bool((factors.isfinite() & (factors > LEAST_GROWTH)).all()):
        raise InputError(f"{key} is the forward over the value, such as 1.005 for 0.5% a step; got {growth}.")
    return lambda values, t: values * factors.to(values.device)


def require_no_paths(settings: Settings) -> None:
    _refuse(_set("paths", settings), "There is no paths.file")


def _set(section: str, settings: Settings) -> list[str]:
    return [f"{section}.{key}" for key in given(settings[section])]


def _described(settings: Settings) -> list[str]:
    return ["market"] if settings["market"]["columns"] else []


def _refuse(keys: list[str], reason: str) -> None:
    if keys:
        raise InputError(f"{reason}, so {' and '.join(keys)} would have no effect. Leave out what does not apply.")
