"""Writing and reading the folder in which msppy keeps a lattice.

Each stage has two CSV files, as pandas writes them: its nodes, and the matrix that leads into it.
"""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd

from torchlattice.errors import InputError
from torchlattice.export.arrays import ImportedArrays, from_incoming, incoming, node_arrays
from torchlattice.export.text_files import as_cell, from_cell, read_text, write_files
from torchlattice.lattice.lattice import Lattice

_NODES = "Markov_states_{}.csv"
_MATRIX = "transition_matrix_{}.csv"
_EITHER = re.compile(r"(?:Markov_states|transition_matrix)_(\d+)\.csv")


def write(lattice: Lattice, folder: Path) -> list[Path]:
    names, texts = [as_cell(name) for name in lattice.names], {}
    for stage, (nodes, matrix) in enumerate(zip(node_arrays(lattice), incoming(lattice, "msppy"), strict=True)):
        texts[folder / _NODES.format(stage)] = pd.DataFrame(nodes).to_csv(header=names, lineterminator="\r\n")
        texts[folder / _MATRIX.format(stage)] = pd.DataFrame(matrix).to_csv(lineterminator="\r\n")
    written = write_files(texts)
    remove_later_stages(folder, lattice.steps)
    return written


def remove_later_stages(folder: Path, steps: int) -> None:
    """Files left by a longer lattice would be read as stages of this one."""
    for path, stage in _stage_files(folder).items():
        if stage > steps:
            try:
                path.unlink()
            except OSError as error:
                raise InputError(f"Cannot remove {path}, of an older export: {error.strerror}. Delete it.") from None


def read(folder: Path) -> ImportedArrays:
    files = _stage_files(folder)
    if not files:
        raise InputError(f"it is not a folder with {_NODES.format(0)} and {_MATRIX.format(0)}, as msppy writes them.")
    stages = range(max(files.values()) + 1)
    headers, nodes = zip(*(_parse(folder / _NODES.format(stage)) for stage in stages), strict=True)
    for stage, header in enumerate(headers):
        if header != headers[0]:
            raise InputError(
                f"the columns of {_NODES.format(stage)}, {list(header)}, differ from stage 0's, {list(headers[0])}. "
                "Give every stage the same variables."
            )
    numbered = all(cell == str(column) for column, cell in enumerate(headers[0]))
    matrices = [_parse(folder / _MATRIX.format(stage))[1] for stage in stages]
    return from_incoming(list(nodes), matrices, None if numbered else [from_cell(cell) for cell in headers[0]])


def _stage_files(folder: Path) -> dict[Path, int]:
    matches = {path: _EITHER.fullmatch(path.name) for path in folder.glob("*.csv") if path.is_file()}
    return {path: int(match[1]) for path, match in matches.items() if match}


def _parse(path: Path) -> tuple[tuple[str, ...], np.ndarray]:
    reader = csv.reader(io.StringIO(read_text(path), newline=""))
    try:
        lines = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
        if len(lines) < 2:
            raise ValueError("it has no rows")
        (_, header), *rows = lines
        if header[0].strip():
            raise ValueError(f"the first cell must be empty and followed by a comma, but is {header[0]!r:.40}")
        matrix = np.array([_numbers(line, cells, len(header)) for line, cells in rows])
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path.name} is not a table of numbers with a pandas header and index: {error}.") from None
    columns = _order(header[1:]) if path.name.startswith("transition") else list(range(len(header) - 1))
    return tuple(header[1 + column] for column in columns), matrix[_order([cells[0] for _, cells in rows])][:, columns]


def _numbers(line: int, cells: list[str], width: int) -> list[float]:
    if len(cells) != width:
        raise ValueError(f"line {line} has {len(cells)} cells, and the header {width}")
    try:
        return [float(cell.strip() or "nan") for cell in cells[1:]]  # pandas writes NaN as nothing
    except ValueError as error:
        raise ValueError(f"on line {line}, {error}") from None


def _order(labels: list[str]) -> list[int]:
    """Labels 0, 1, ... say which node is which, so a table that was sorted in a spreadsheet is put back."""
    positions = {label.strip(): position for position, label in enumerate(labels)}
    numbers = [str(number) for number in range(len(labels))]
    return [positions[number] for number in numbers] if set(positions) == set(numbers) else list(range(len(labels)))
