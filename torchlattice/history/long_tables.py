"""Long tables, with a row per date and series, to a column per series."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from torchlattice.history import limits
from torchlattice.history.grid import text
from torchlattice.history.headers import Column, fold, short_names

_NAME_WORD = re.compile(r"(series |variable )?(name|id|key|code)|series|variable|symbol|ticker|secid|currency|tenor")
_VALUE_WORD = re.compile(r"(obs )?value|wert|valeur|valor|значение")
# With this share of rows repeating a date, repeats are the table's design and not a fault in it.
_REPEATS = 0.2


def naming_columns(
    cells: np.ndarray, moments: pd.DatetimeIndex, words: Sequence[Column], numbers: Sequence[Column]
) -> list[Column]:
    """Return the columns that say which series a row belongs to: none for a wide table."""
    groups = pd.factorize(moments)[0]
    if groups.max() + 1 > (1 - _REPEATS) * len(groups):
        most = min(len(cells) - 1, max(2, len(cells) / 3))
        named = [column for column in words if _NAME_WORD.fullmatch(fold(column.name))]
        return [column for column in named if 1 < len(set(cells[:, column.place])) <= most][:1]
    distinct_rows = len(set(zip(groups.tolist(), map(tuple, cells), strict=True)))
    # A column of numbers can name series too (maturities, codes), if it leaves one for the values.
    codes = {column.place: pd.factorize(cells[:, column.place])[0] for column in [*words, *numbers[:-1]]}
    crowd = int(np.bincount(groups).max())
    candidates = [column for column in words if codes[column.place].max() < max(3 * crowd, len(cells) / 3)]
    candidates += [column for column in numbers[:-1] if len(cells) > 3 and codes[column.place].max() + 1 < 1.5 * crowd]
    chosen: list[Column] = []
    while candidates and groups.max() + 1 < distinct_rows:
        splits = [pd.factorize(groups * len(cells) + codes[column.place])[0] for column in candidates]
        best = int(np.argmax([split.max() for split in splits]))
        if splits[best].max() + 1 < 1.1 * (groups.max() + 1):
            break
        groups = splits[best]
        chosen.append(candidates.pop(best))
    return sorted(chosen, key=lambda column: column.place)


def spread(
    cells: np.ndarray, keys: Sequence[Column], words: Sequence[Column], numbers: Sequence[Column]
) -> list[Column]:
    """Return a column per series. Any text that is constant within a series is another name for it."""
    values = [column for column in numbers if column.place not in {key.place for key in keys}]
    main = [column for column in values if _VALUE_WORD.fullmatch(fold(column.name))]
    if not keys:
        owners = {column.place for column in main or values}
        labels = _constant_text(cells, words)
        return [replace(one, aliases=one.aliases | labels) if one.place in owners else one for one in values]
    values = main or values
    members: dict[str, list[int]] = {}
    written = [" ".join(map(text, key)).strip() or "unnamed" for key in cells[:, [key.place for key in keys]]]
    commonest: dict[str, str] = {}  # of the ways in which one name is typed
    usual = {name: commonest.setdefault(fold(name).rstrip("."), name) for name, _ in Counter(written).most_common()}
    for row, name in enumerate(written):
        members.setdefault(usual[name], []).append(row)
    limits.COLUMNS.enforce(len(members) * len(values))
    series = []
    for label, rows in members.items():
        labels = _constant_text(cells[rows], [*words, *keys]) | {fold(label)}
        for column in values:
            name = label if len(values) == 1 else f"{label} {column.name}"
            aliases = (
                column.aliases
                | labels
                | short_names(label)
                | {fold(f"{label} {column.name}"), fold(f"{column.name} {label}")}
            )
            series.append(Column(name, aliases, column.place, np.array(rows)))
    return series


def _constant_text(cells: np.ndarray, columns: Sequence[Column]) -> frozenset[str]:
    constant = [column.place for column in columns if (cells[:, column.place] == cells[0, column.place]).all()]
    return frozenset(fold(cells[0, place]) for place in constant) - {""}
