"""Reading the formats that store typed cells: Excel's workbooks, xlsx or xls, and Parquet.

A cell shown as 5.25% is read as 5.25, as it would be from a CSV of the sheet.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any

import xlrd
from pyarrow import BufferReader, parquet

from torchlattice.history.common import limits
from torchlattice.history.common.grid import Cell, Grid, Percent, as_cell


def xlsx_sheets(archive: zipfile.ZipFile, data: bytes) -> dict[str, Callable[[], Grid]]:
    import openpyxl

    limits.UNPACKED_BYTES.enforce(sum(member.file_size for member in archive.infolist()))
    limits.CELLS.enforce(sum(archive.read(name).count(b"</c>") for name in archive.namelist() if "sheets/" in name))
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no data
        book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True, keep_links=False)
    return {sheet.title: partial(_xlsx_grid, sheet) for sheet in book.worksheets}


def _xlsx_grid(sheet: Any) -> Grid:
    def rows() -> Iterator[tuple[int, list[Cell]]]:
        visited = 0
        for line, row in enumerate(sheet.iter_rows(), 1):
            visited += len(row)
            limits.ROWS.enforce(line)
            limits.CELLS.enforce(visited)
            cells = ["" if cell.value is None else _shown(cell.value, cell.number_format) for cell in row]
            while cells and cells[-1] == "":
                cells.pop()
            yield line, cells

    sheet.reset_dimensions()  # many programs declare them wrongly
    with warnings.catch_warnings(action="ignore"):
        return Grid.of(rows())


def xls_sheets(data: bytes) -> dict[str, Callable[[], Grid]]:
    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def value(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_DATE:
            moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return as_cell(moment.time() if cell.value < 1 else moment)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _shown(cell.value, style and style.format_str)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        return "#N/A" if cell.ctype == xlrd.XL_CELL_ERROR else as_cell(cell.value)

    def grid(sheet: Any) -> Grid:
        return Grid.of((line, list(map(value, row))) for line, row in enumerate(sheet.get_rows(), 1))

    return {sheet.name: partial(grid, sheet) for sheet in book.sheets()}


def _shown(value: Any, number_format: str | None) -> Cell:
    if type(value) in (int, float) and _is_percent(number_format or ""):
        return Percent(f"{value * 100:.15g}")  # a sheet holds 15 digits; the rest is the product's rounding
    return as_cell(value)


@cache
def _is_percent(number_format: str) -> bool:
    """A quoted or escaped sign is mere decoration, and does not scale the number."""
    return "%" in re.sub(r'"[^"]*"|[\\_*].', "", number_format)


def read_parquet(data: bytes) -> Grid:
    """The size is checked from the metadata before any column is read."""
    file = parquet.ParquetFile(BufferReader(data))
    about = file.metadata
    limits.enforce_shape(about.num_rows, about.num_columns)
    groups = [about.row_group(group) for group in range(about.num_row_groups)]
    limits.UNPACKED_BYTES.enforce(sum(group.total_byte_size for group in groups))
    limits.CELLS.enforce(sum(group.column(place).num_values for group in groups for place in range(group.num_columns)))
    # Text stays in its dictionary: written out, one long value repeated could outgrow every limit.
    file = parquet.ParquetFile(BufferReader(data), read_dictionary=file.schema_arrow.names)
    return Grid.of_frame(file.read(use_threads=False).to_pandas(use_threads=False))
