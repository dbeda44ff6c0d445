"""`export` and `import_lattice`, and the lists of the formats that they know.

Each format is a module with `write(lattice, path)`, which returns the files written. One that can be imported also has
a `read` that returns `ImportedArrays`.
"""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlattice.errors import InputError
from torchlattice.export import frames, markovian, mspformat, msppy
from torchlattice.export.arrays import ImportedArrays
from torchlattice.export.repairs import absent_at_first, with_fill_note, with_first_values, with_one_start
from torchlattice.export.text_files import read_json
from torchlattice.lattice.fields import FilledForwards
from torchlattice.lattice.lattice import Lattice
from torchlattice.processes.protocol import OWN_MEAN, call_forwards

# Each format's usual file or folder name.
FORMATS = {"mspformat": "model.lattice.json", "markovian": "markovian.json", "msppy": "msppy", "csv": "csv"}
_WRITERS = {"mspformat": mspformat.write, "markovian": markovian.write, "msppy": msppy.write, "csv": frames.write}
IMPORT_FORMATS = ("mspformat", "markovian", "msppy")


def export(lattice: Lattice, path: str | os.PathLike[str], format: str) -> list[Path]:
    """Write the lattice to a file or a folder in the named format, and return the files written."""
    if format not in list(FORMATS):
        raise InputError(f"Unknown export format {format!r}. Choose from {', '.join(FORMATS)}.")
    return _WRITERS[format](lattice, Path(path))


def import_lattice(
    path: str | os.PathLike[str],
    format: str | None = None,
    *,
    forwards: Any = None,
    names: Sequence[str] | None = None,
) -> Lattice:
    """Read a lattice in one of the formats of SDDP.jl and msppy, to audit it or to use it here.

    Faults, such as rows that do not sum to 1 and negative or missing probabilities, stay as they are for `check` to
    find. Only what a `Lattice` cannot hold is changed, and the result's `notes` say so:

    - First nodes with equal values are merged. If several are left, a root is put before them, and the file's stage t
      becomes stage t + 1.
    - A value that is missing at stage 0 becomes the mean of the node's successors.
    - A variable that is missing at a later stage of an `"mspformat"` file becomes 0.

    Args:
        path: A JSON file, or msppy's folder of CSV files. The file may be compressed with gzip, or be the one lattice
            in a zip or tar archive.
        format: `"mspformat"`, `"markovian"` or `"msppy"`. None tells them apart by their content.
        forwards: The market's forwards, which these formats do not hold. Give a function `forwards(values, t)` from the
            nodes (n, d) of the file's stage `t` to their forwards (n, d), or a process that has such a method. None
            takes the mean of each node's successors, which `check` calls untested.
        names: New names for the variables, in the file's order. None keeps the file's names, or gives `x0`, `x1` and so
            on if it has none.

    Returns:
        A `Lattice` on the CPU.

    Raises:
        InputError: If the path is missing or is not in the format, a stage is missing, an arc skips a stage or goes
            back, or an archive holds several lattices. Also if `forwards` is given and stage 0 lacks a value, or the
            file passes 500 MB unpacked or, in `"mspformat"`, 200 million entries in its transitions or its nodes.
    """
    path = Path(path)
    if format not in (None, *IMPORT_FORMATS):
        raise InputError(f"Cannot import the format {format!r}. Choose from {', '.join(IMPORT_FORMATS)}.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Give an MSPFormat or markovian file, or msppy's folder.")
    try:
        arrays, notes = with_one_start(_read(path, format))
        names = arrays.names if names is None else names
        lattice = Lattice(nodes=arrays.nodes, transitions=arrays.transitions, names=names, notes=notes)
        filled = np.zeros((len(lattice.nodes), len(lattice.names))) if arrays.filled is None else arrays.filled
        lattice = with_fill_note(lattice, filled)
        if forwards is None:
            return with_first_values(lattice, arrays.shift)
        return _with_rule(lattice, forwards, arrays.shift, filled)
    except (ValueError, OverflowError) as error:
        raise InputError(f"Cannot import {path}: {error}") from None


def _read(path: Path, format: str | None) -> ImportedArrays:
    if format == "msppy" or (format is None and path.is_dir()):
        return msppy.read(path)
    document = read_json(path)
    if format == "markovian" or (format is None and markovian.MATRICES in document):
        return markovian.read(document)
    return mspformat.read(document)


def _with_rule(lattice: Lattice, source: Any, shift: int, filled: np.ndarray) -> Lattice:
    """Take the forwards from a rule, which counts stages as the file does.

    A step from an added root, or from or to a stage that lacks the variable, is no market's and keeps its own mean.
    """
    rule = getattr(source, "forwards", source)
    if not callable(rule):
        raise InputError(f"forwards must be a rule (values, t) or a process that has one; got {source!r:.60}.")
    if absent := absent_at_first(lattice, shift):
        raise InputError(f"stage 0 has no value for {absent[0]!r}, and the forward rule needs it. Add it to the file.")
    expected = [str(name) for name in getattr(source, "names", None) or lattice.names]
    if expected != lattice.names and set(expected) == set(lattice.names):
        order = [lattice.names.index(name) for name in expected]  # JSON objects have no order to rely on
        nodes = [stage[:, order] for stage in lattice.nodes]
        lattice = Lattice(nodes=nodes, transitions=lattice.transitions, names=expected, notes=lattice.notes)
        filled = filled[:, order]
    if len(expected) != len(lattice.names):
        raise InputError(f"it has the variables {lattice.names}, but the process has {expected}.")
    lattice = replace(lattice, rules=getattr(source, "rules", None) or ["given"] * len(expected))
    ruled = torch.tensor([name != OWN_MEAN for name in lattice.rules], device=lattice.lower.device)
    present = torch.as_tensor(filled < 1, device=ruled.device)
    forwards = list(lattice.forwards)
    market: Any = getattr(source, "_market", None)
    kept = ~ruled
    if getattr(market, "has_rates", False) and shift == 0 and bool(present.all()):
        lattice = replace(lattice, market=market)
        kept[market.bonds.variables] = True  # `check` holds their bonds to the market, and not their means
    for t in range(shift, lattice.steps):
        given = call_forwards(rule, lattice.nodes[t], t - shift)
        forwards[t] = torch.where(~kept & present[t] & present[t + 1], given, forwards[t])
    return replace(lattice, forwards=FilledForwards(forwards, (~ruled).tolist()))
