"""Reading a file of simulated paths that another program wrote, as the array that `from_paths` takes.

NumPy's files are read here. A table goes through `formats/` as a history does, and then to `layout/path_tables.py`.
"""

import math
import os
import zipfile
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import numpy as np

from torchlattice.errors import InputError
from torchlattice.history.common import limits
from torchlattice.history.common.messages import errors_about, listed, setting
from torchlattice.history.common.settings import ReadSettings
from torchlattice.history.formats.detection import choose_sheet, existing_file, open_sheets, parser_errors
from torchlattice.history.layout.headers import TableColumn, find
from torchlattice.history.layout.path_tables import Paths, paths_in

_NPY = b"\x93NUMPY"


def read_paths(
    path: str | os.PathLike[str],
    columns: Sequence[str] | str | None = None,
    *,
    decimal: str | None = None,
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> Paths:
    """Return paths (N, T, d) as float64, and the variables' names if the file gives them.

    The file is `.npy`, `.npz` (`sheet` names the array), or a long or wide table. Nothing is unpickled.
    """
    given = {"columns": columns, "decimal": decimal, "separator": separator, "encoding": encoding, "sheet": sheet}
    settings = ReadSettings.checked(given)
    with errors_about(str(path)):
        with parser_errors():
            arrays = _from_arrays(existing_file(path), settings)
        paths, names = arrays or _from_table(path, settings)
        if settings.columns:
            known = names or [str(number + 1) for number in range(paths.shape[2])]
            choices = [TableColumn(name, frozenset(), place) for place, name in enumerate(known)]
            paths = paths[:, :, [find(name, choices, "columns").place for name in settings.columns]]
            names = list(settings.columns)
        if not np.isfinite(paths).all():
            number, step, variable = np.argwhere(~np.isfinite(paths))[0]
            raise InputError(
                f"Path {number} has no finite value at step {step} for variable "
                f"{repr(names[variable]) if names else variable}, counting from 0. Complete or remove that path."
            )
    return paths, names


def _from_table(path: str | os.PathLike[str], settings: ReadSettings) -> Paths:
    sheets = open_sheets(path, settings)
    if len(sheets) != 1:
        raise InputError(f"It holds several tables. Set {setting('sheet')} to one of {listed(sheets, 40)}.")
    return paths_in(next(iter(sheets.values()))(), settings)


def _from_arrays(file: Path, settings: ReadSettings) -> Paths | None:
    """Return None unless the file is one of NumPy's."""
    with file.open("rb") as stream:
        magic = stream.read(len(_NPY))
        if magic == _NPY:
            return _as_paths(_array(stream)), None
    members = []
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            members = archive.namelist()
            if members and all(member.endswith(".npy") for member in members):
                return _from_npz(archive, settings)
    if magic.startswith(b"\x80") or any(member.endswith(".pkl") for member in members):
        raise InputError("It is a pickle, which can run code and is never opened. Save the paths with numpy.save.")
    return None


def _from_npz(archive: zipfile.ZipFile, settings: ReadSettings) -> Paths:
    keys = [member.removesuffix(".npy") for member in archive.namelist() if member != "names.npy"]
    if settings.sheet is None and len(keys) != 1 and "paths" not in keys:
        raise InputError(f"It holds the arrays {listed(keys)}. Name the paths with {setting('sheet')}.")
    key = choose_sheet(keys, settings.sheet or ("paths" if "paths" in keys else keys[0]))
    with archive.open(f"{key}.npy") as stream:
        paths = _as_paths(_array(stream))
    if "names.npy" not in archive.namelist():
        return paths, None
    with archive.open("names.npy") as stream:
        names = _array(stream).ravel()
    if len(names) != paths.shape[2]:
        raise InputError(f"It has {len(names)} names for {paths.shape[2]} variables. Save one name for each.")
    return paths, names.astype(str).tolist()


def _array(stream: IO[bytes]) -> np.ndarray:
    """Read one array, after its header has shown that it is safe to."""
    npy = np.lib.format
    stream.seek(0)
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise InputError("It holds Python objects, which are never unpickled. Save plain arrays of numbers or text.")
    limits.ARRAY_VALUES.enforce(math.prod(shape) * math.ceil(dtype.itemsize / 8))
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _as_paths(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind not in "fiu" or array.ndim not in (2, 3) or not array.size:
        raise InputError(
            f"It holds {array.dtype} of shape {array.shape}. Save real numbers of shape (paths, steps + 1) or "
            "(paths, steps + 1, variables)."
        )
    return np.atleast_3d(array).astype(np.float64, copy=False)
