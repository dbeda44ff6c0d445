"""Writing and reading the JSON and CSV files of the export formats.

A failed write leaves no half of a file, and a name is written so that no spreadsheet runs it as a formula.
"""

import codecs
import gzip
import json
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from torchlattice.errors import InputError
from torchlattice.export.unpacking import read_bytes
from torchlattice.files.replacing import replacing

_FORMULA_STARTS = ("=", "+", "-", "@")


def write_files(texts: Mapping[Path, str]) -> list[Path]:
    """Write every file in full before any of them replaces an earlier one."""
    with ExitStack() as stack:
        for path, text in texts.items():
            if path.is_dir():
                raise InputError(f"Cannot write {path}: it is a folder. Choose another name for the file.")
            content = text.encode(errors="backslashreplace")
            packed = gzip.compress(content, mtime=0) if path.suffix == ".gz" else content
            stack.enter_context(replacing(path)).write_bytes(packed)
    return list(texts)


def read_text(path: Path) -> str:
    content = read_bytes(path)
    marked = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))  # as PowerShell redirects
    try:
        return content.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError:
        raise InputError(
            f"{path.name} is not UTF-8 text. Save it as UTF-8; a lattice that was saved is opened with `load`."
        ) from None


def read_json(path: Path) -> dict[str, Any]:
    try:
        document = json.loads(read_text(path), object_pairs_hook=_without_repeats)
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"it is not JSON ({error}). Correct it there; for msppy's files, give their folder.") from None
    if not isinstance(document, dict) or not document:
        raise InputError("it must hold one JSON object, not empty.")
    return document


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    merged = dict(pairs)
    if len(merged) < len(pairs):
        raise InputError(f"the key {Counter(key for key, _ in pairs).most_common(1)[0][0]!r} is repeated in an object.")
    return merged


def as_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.lstrip("' \t\r\n").startswith(_FORMULA_STARTS) else text


def from_cell(cell: str) -> str:
    return cell[1:] if as_cell(cell[1:]) == cell else cell
