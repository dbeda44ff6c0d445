"""The sample that a model is fitted to: a history whose dates, numbers and column descriptions have been checked.

Every model's `fit` starts with `checked_sample`, so all accept the same inputs and refuse them in the same words.
"""

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.history.common.clock import on_local_clock
from torchlattice.history.common.frequency import frequency
from torchlattice.history.common.messages import day, listed
from torchlattice.history.prepare import complete, rate_warning
from torchlattice.history.reading import read_history
from torchlattice.processes.market.columns import ModelColumn, describe
from torchlattice.processes.market.schedule import StageSchedule
from torchlattice.processes.protocol import OWN_MEAN, variable_names

_SHOWN = 3  # variables whose values a note gives
LEAST_ROWS = 30  # with fewer, even a variance is a poor estimate


@dataclass(frozen=True)
class HistorySample:
    values: np.ndarray  # (rows, d), oldest first, with no gaps
    index: pd.DatetimeIndex  # on the local clock
    columns: list[ModelColumn]
    schedule: StageSchedule
    notes: list[str]

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @cached_property
    def stages(self) -> np.ndarray:
        """The stage that each row falls in. That of the last is 0."""
        return self.schedule.stages(self.index)

    @cached_property
    def averages(self) -> np.ndarray:
        """The mean of the rows of each stage from the first to 0, (stages, d). A stage with no rows has NaN."""
        by_stage = pd.DataFrame(self.values).groupby(self.stages)
        means = by_stage.mean().where(by_stage.min() < by_stage.max(), by_stage.min())  # a constant stays exact
        return means.reindex(range(self.stages[0], 1)).to_numpy().copy()

    def part(self, rows: slice) -> "HistorySample":
        """Some of the rows, as a history of their own."""
        index = self.index[rows]
        return replace(self, values=self.values[rows], index=index, schedule=replace(self.schedule, start=index[-1]))

    def table(self, averaged: bool) -> pd.DataFrame:
        """The history as a model sees it: its rows, or each stage's average, dated as a lattice would date it."""
        if not averaged or np.diff(self.stages).all():
            return pd.DataFrame(self.values, self.index, self.names)
        stages, firsts = np.unique(self.stages, return_index=True)
        lasts = self.index[np.r_[firsts[1:], len(self.index)] - 1].tz_localize(None).normalize()
        index = self.schedule.beginnings(stages) if self.schedule.period.timed else lasts
        return pd.DataFrame(self.averages[stages - stages[0]], index, self.names)

    def of_averages(self) -> "HistorySample":
        """The history with one row for each stage, which is its average."""
        table, schedule = self.table(averaged=True), self.schedule
        how_often = schedule.frequency._replace(per_year=1 / schedule.dt)
        notes = [*self.notes, self.averaging_note()]
        schedule = replace(schedule, start=table.index[-1], frequency=how_often)
        columns = list(self.columns)
        for index, column in enumerate(columns):  # negative hours do not make a negative month
            if column.guessed and table[column.name].min() > 0:
                columns[index] = replace(column, kind="price", lower=max(column.lower, 0.0))
        return HistorySample(table.to_numpy(), table.index, columns, schedule, notes)

    def averaging_note(self) -> str:
        averages = ", ".join(f"{value:.4g}" for value in self.averages[-1, :_SHOWN])
        rows = ", ".join(f"{value:.4g}" for value in self.values[-1, :_SHOWN])
        return (
            f"Rows were averaged over each step of {self.schedule.period}; stage 0 is the last, at {averages}, "
            f"where the last row has {rows}."
        )

    def record(self, model: str) -> dict[str, Any]:
        """The head of a model's summary."""
        span = f"{day(self.index[0])} to {day(self.index[-1])}"
        how_often = self.schedule.frequency.name
        step = str(self.schedule.period)
        return {"model": model, "history": span, "rows": len(self.index), "frequency": how_often, "step": step}

    def refuse_rules(self, model: str) -> None:
        for column in self.columns:
            if column.rule != OWN_MEAN:
                raise InputError(
                    f"Column {column.name!r} has forward: {column.rule}, but the {model} model sets its own means. "
                    "Drop the rule, or use ArimaGarch (model=arima_garch)."
                )


def checked_sample(history: Any, descriptions: Any, step: Any, least: int = LEAST_ROWS) -> HistorySample:
    """Check the arguments of a model's `fit`. The history must have `least` complete rows."""
    table = _table(history)
    table.attrs = {}
    if len(table) >= least:
        table = complete(table)
    if len(table) < least:
        raise InputError(
            f"The history is too short: it has {len(table)} complete rows, and the fit needs {least}. "
            "Give a longer one, or check `start` and `end` (data.start, data.end)."
        )
    if descriptions is not None and not isinstance(descriptions, Mapping):
        raise InputError(
            "columns must map each column's name to its description, as in {'spot': {'kind': 'price'}}; got "
            f"{descriptions!r:.60}. To choose columns, pass history[names]."
        )
    described = {str(name): description for name, description in (descriptions or {}).items()}
    if absent := [name for name in described if name not in table.columns]:
        raise InputError(f"Column {absent[0]!r} is described, but the history has only {listed(table.columns)}.")
    how_often = frequency(table.index)
    columns = [describe(name, described.get(name), table[name].to_numpy(), how_often.per_year) for name in table]
    notes = list(table.attrs.get("notes", ()))
    for column in columns:
        unit = column.quote.unit if column.quote else "basis_points"
        if unit != "basis_points" and (warning := rate_warning(table[column.name], percent=unit == "percent")):
            notes.append(warning)
    return HistorySample(table.to_numpy(), table.index, columns, StageSchedule.checked(table.index, step), notes)


def _table(history: Any) -> pd.DataFrame:
    if isinstance(history, pd.Series):
        history = history.to_frame("x0" if history.name is None else history.name)
    if not isinstance(history, pd.DataFrame | str | os.PathLike):
        raise InputError(
            f"history must be a DataFrame with dates, as read_history returns; got {type(history).__name__}. "
            "Wrap an array as pandas.DataFrame(values, index=dates)."
        )
    if not (isinstance(history, pd.DataFrame) and isinstance(history.index, pd.DatetimeIndex)):
        history = read_history(history)
    if history.shape[1] == 0:
        raise InputError("The history has no columns. Give one at least.")
    if history.index.hasnans or history.index.has_duplicates:
        raise InputError("The history has a missing or repeated date. Keep one row for each date.")
    table = history.set_axis(variable_names(list(history.columns), history.shape[1]), axis=1).sort_index()
    for name in table:
        if table[name].dtype.kind not in "fiu":
            raise InputError(f"Column {name!r} holds {table[name].dtype}, not numbers. Convert it, or leave it out.")
        if len(infinite := table.index[np.isinf(table[name].astype(np.float64))]):
            raise InputError(f"Column {name!r} is infinite on {day(infinite[0])}. Remove or replace that value.")
    table = on_local_clock(table.astype(np.float64))
    # Days and longer steps have no use for a zone, in which they would differ in length.
    return table if len(table) < 2 or frequency(table.index).name == "intraday" else table.tz_localize(None)
