"""The limits on the size of an input file. Each is checked before the memory that it guards is taken.

docs/reference/limits.md lists them for users.
"""

from typing import NamedTuple

from torchlattice.errors import InputError


class SizeLimit(NamedTuple):
    most: int
    unit: str
    remedy: str

    def enforce(self, count: int) -> None:
        if count > self.most:
            raise InputError(f"It has more than the limit of {self.most:,} {self.unit}. {self.remedy}")


_LESS = "Export fewer dates or series."
FILE_BYTES = SizeLimit(250_000_000, "bytes", _LESS)
UNPACKED_BYTES = SizeLimit(250_000_000, "bytes when unpacked", _LESS)
COLUMNS = SizeLimit(5_000, "columns", "Export only the series that you need.")
ROWS = SizeLimit(5_000_000, "rows", _LESS)
CELLS = SizeLimit(20_000_000, "cells", _LESS)
PARTS = SizeLimit(200, "sheets or packed files", "Save the one that you need as a file of its own.")
ARRAY_VALUES = SizeLimit(200_000_000, "values", "Save fewer paths or steps.")


def enforce_shape(rows: int, columns: int) -> None:
    COLUMNS.enforce(columns)
    ROWS.enforce(rows)
    CELLS.enforce(rows * columns)
