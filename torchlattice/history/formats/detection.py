"""Opening a file: telling its format, unpacking any archives, and listing its sheets.

The format is told from the first bytes, never from the file's name. A sheet is a worksheet, a file in an archive, or
the whole of a plain file. `_Unpacker.sheets` is where each format is recognised.
"""

import bz2
import gzip
import io
import lzma
import os
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from torchlattice.errors import InputError
from torchlattice.history.common import limits
from torchlattice.history.common.grid import Grid
from torchlattice.history.common.messages import listed, setting
from torchlattice.history.common.settings import ReadSettings
from torchlattice.history.formats.binary import read_parquet, xls_sheets, xlsx_sheets
from torchlattice.history.formats.text import read_text

# By name, a function that reads the sheet, so that only those in question are parsed. A plain file's is named "".
Sheets = dict[str, Callable[[], Grid]]

_ZIP = b"PK\x03\x04"
_COMPRESSED: dict[bytes, Callable[..., Any]] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}
_XLS = b"\xd0\xcf\x11\xe0"
_PARQUET = b"PAR1"
_MOST_NESTING = 3  # archives within archives; an archive can be made to contain itself


def existing_file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"{setting('path')} must be a file's path; got {type(path).__name__}.")
    if "://" in str(path):
        raise InputError("It is a web address. Download the file, and give its path.")
    file = Path(os.path.expanduser(path))
    if os.path.isdir(file):
        raise InputError("It is a folder. Give a file, or a list of files.")
    if not os.path.exists(file):
        raise InputError(f"There is no such file (the working folder is {Path.cwd()}). Check {setting('path')}.")
    return file


@contextmanager
def parser_errors() -> Iterator[None]:
    """Turn a parser's failure into our error. Each library fails on bad bytes with types of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except PermissionError:
        raise InputError("Permission to read it is denied. Close it in other programs, or copy it.") from None
    except Exception as error:
        raise InputError(
            f"It is damaged, encrypted or of an unknown format ({str(error)[:200] or type(error).__name__}). "
            "Download it again, or save it as CSV."
        ) from None


def open_sheets(path: Any, settings: ReadSettings) -> Sheets:
    """Return a loader for each sheet or packed file, or for the one that `settings.sheet` names."""
    file = existing_file(path)
    with parser_errors(), file.open("rb") as stream:
        limits.FILE_BYTES.enforce(file.stat().st_size)
        sheets = _Unpacker(settings).sheets(_read(stream, limits.FILE_BYTES))
    limits.PARTS.enforce(len(sheets))
    if settings.sheet is not None and list(sheets) != [""]:
        name = choose_sheet(list(sheets), settings.sheet)
        sheets = {name: sheets[name]}
    return {name: parser_errors()(load) for name, load in sheets.items()}


def choose_sheet(names: list[str], wanted: str) -> str:
    folded = wanted.strip().casefold()
    found = [name for name in names if name.strip().casefold() == folded]
    found = found or [name for name in names if folded in name.casefold().split("/")]
    if len(found) == 1:
        return found[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f"It has no single sheet {wanted!r}. Set {setting('sheet')} to one of {listed(names, 40)}.")


def _read(stream: Any, limit: limits.SizeLimit, spent: int = 0) -> bytes:
    """Read in pieces, since a compressed stream does not tell its size truthfully."""
    content = io.BytesIO()
    while piece := stream.read(1 << 20):
        limit.enforce(spent + content.tell() + len(piece))
        content.write(piece)
    return content.getvalue()


class _Unpacker:
    """Opens nested containers, counting all that they unpack against one limit."""

    def __init__(self, settings: ReadSettings) -> None:
        self.settings = settings
        self.spent = 0

    def sheets(self, data: bytes, depth: int = 0) -> Sheets:
        if depth > _MOST_NESTING:
            raise InputError("It is an archive of archives. Unpack it, and give the table inside.")
        for magic, opener in _COMPRESSED.items():
            if data.startswith(magic):
                return self._unpacked(opener(io.BytesIO(data)), depth)
        if data.startswith(_ZIP):
            return self._members(data, depth)
        if data.startswith(_XLS):
            return xls_sheets(data)
        if data.startswith(_PARQUET):
            return {"": partial(read_parquet, data)}
        return {"": partial(read_text, data, self.settings)}

    def _unpacked(self, stream: Any, depth: int) -> Sheets:
        with stream:
            data = _read(stream, limits.UNPACKED_BYTES, self.spent)
        self.spent += len(data)
        return self.sheets(data, depth + 1)

    def _members(self, data: bytes, depth: int) -> Sheets:
        archive = zipfile.ZipFile(io.BytesIO(data))
        names = archive.namelist()
        if "xl/workbook.xml" in names:
            return xlsx_sheets(archive, data)
        if {"mimetype", "[Content_Types].xml"} & set(names):
            raise InputError("It is an office document other than xlsx or xls. Save it as xlsx or CSV.")
        # macOS adds a hidden twin of each file.
        names = [name for name in names if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")]
        if not names:
            raise InputError("The archive holds no files. Download it again.")
        limits.PARTS.enforce(len(names))
        limits.UNPACKED_BYTES.enforce(sum(archive.getinfo(name).file_size for name in names))
        return {
            f"{name}/{inner}".rstrip("/"): load
            for name in names
            for inner, load in self._unpacked(archive.open(name), depth).items()
        }
