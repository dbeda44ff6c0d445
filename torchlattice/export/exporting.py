"""The export formats, by name."""

import os
from pathlib import Path

from torchlattice.errors import InputError
from torchlattice.export import markovian, mspformat, msppy, tables
from torchlattice.lattice.lattice import Lattice

# Each format's usual file or folder name.
FORMATS = {"mspformat": "model.lattice.json", "markovian": "markovian.json", "msppy": "msppy", "csv": "csv"}
_WRITERS = {"mspformat": mspformat.write, "markovian": markovian.write, "msppy": msppy.write, "csv": tables.write}


def export(lattice: Lattice, path: str | os.PathLike[str], format: str) -> list[Path]:
    if format not in list(FORMATS):
        raise InputError(f"Unknown export format {format!r}. Choose from {', '.join(FORMATS)}.")
    return _WRITERS[format](lattice, Path(path))
