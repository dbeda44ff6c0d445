"""What is special about the tables of the US Geological Survey, which it calls RDB.

Comments stand above the header, and a row of formats such as `5s 15s 20d` below it. A column of values has a code for
a name, which the comments explain, and may hold a word that says why a value lacks.
"""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchlattice.history.common.grid import text
from torchlattice.history.common.messages import counted
from torchlattice.history.layout.headers import TableColumn, fold

# Ice, equipment, season, discontinued, backwater, rating, maintenance, flood, dry, partial record, test, zero flow.
GAP_WORDS = ("Ice", "Eqp", "Ssn", "Dis", "Bkw", "Rat", "Mnt", "Fld", "Dry", "Pr", "Tst", "Zfl")
_EXPLANATION = re.compile(r"#\s+(\d+)\s+(\d{5})\s+(?:(\d{5})\s+)?([A-Za-z].*)")


def is_usgs(above: np.ndarray) -> bool:
    return any(fold(cell) == "agency cd" for cell in above[:, 0])


def note_dry_spells(cells: np.ndarray, notes: list[str]) -> None:
    """These gaps are not at random: leaving them out makes the river seem wetter than it is."""
    if count := int(((cells == "Dry") | (cells == "ZFl")).sum()):
        notes.append(f"Warning: 'Dry' or 'ZFl' is taken as missing in {counted(count, 'cell')}; for a flow, write 0")


def described(columns: Sequence[TableColumn], above: np.ndarray, notes: list[str]) -> list[TableColumn]:
    """Let each column also be found by what it measures, such as `discharge`, and note what that is."""
    lines = (_EXPLANATION.match(" ".join(map(text, row)).strip()) for row in above)
    meanings = {"_".join(filter(None, line.groups()[:3])): " ".join(line[4].split()) for line in lines if line}
    named = []
    for column in columns:
        if meaning := meanings.get(column.name):
            notes.append(f"{column.name!r} is {meaning!r}")
            column = replace(column, aliases=column.aliases | {fold(meaning), fold(meaning.partition(",")[0])})
        named.append(column)
    return named
