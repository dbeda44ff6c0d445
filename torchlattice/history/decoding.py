"""Bytes to text."""

import codecs
import re
from collections.abc import Sequence

from charset_normalizer import from_bytes

from torchlattice.errors import InputError
from torchlattice.history.grid import NoTable
from torchlattice.history.notes import setting

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Commonest first. A table has too few words for a detector to choose well among all the pages there are.
_LATIN = ["cp1252", "cp1250", "cp1254", "cp1257", "mac_roman", "cp850"]
_OTHER = ["cp1251", "cp932", "gb18030", "cp949", "cp950", "cp866", "koi8_r", "cp1253", "cp1255", "cp1256", "cp874"]
_LOOK = 1_000_000


def decode(data: bytes, encoding: str | None, expected: Sequence[str]) -> tuple[str, list[str]]:
    """Return the text, and a note if its code page was guessed. `expected` are names that it should hold."""
    notes = []
    is_given = encoding is not None
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding) or _unicode(data)
    if encoding is None:
        encoding = _code_page(data, expected)
        notes.append(f"decoded as {encoding} (set `encoding` if names look wrong)")
    try:
        content = data.decode(encoding, "strict" if is_given else "replace")
    except LookupError:
        raise InputError(f"{setting('encoding')} is {encoding!r}, which is unknown. Try utf-8 or cp1252.") from None
    except ValueError as error:
        raise InputError(
            f"It is not {encoding} text ({error}). Set {setting('encoding')}, or download it again."
        ) from None
    # Marks recur inside files that were glued together; DOS programs end a file with Ctrl-Z.
    content = content.replace("\ufeff", "").rstrip("\x1a\0")
    if content.count("\0") < len(content) / 1000:  # padding left by a fixed-width export
        content = content.replace("\0", "")
    if "\0" in content:
        raise NoTable("It is binary data of an unknown kind. Give a CSV, TSV, Excel or Parquet file.")
    return content, notes


def _unicode(data: bytes) -> str | None:
    head = data[:4000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-le" if odd > even else "utf-16-be"
    if data.isascii() or even + odd > len(head) / 1000:
        return "latin-1"
    # A few stray bytes do not make UTF-8 a code page; they spoil only their own cells.
    content = data.decode(errors="replace")
    spoilt = content.count("\ufffd")
    return "utf-8" if len(data) - len(content) >= 10 * spoilt else None


def _code_page(data: bytes, expected: Sequence[str]) -> str:
    # Digits drown the evidence, so the detector sees only the distinct fields that are not ASCII.
    fields = re.split(rb'[\r\n\t;,"]', data[:_LOOK])[: -1 if len(data) > _LOOK else None]
    words = b" ".join(list(dict.fromkeys(field for field in fields if not field.isascii()))[:500])
    readings = {page: words.decode(page, "replace").casefold() for page in _LATIN + _OTHER}
    pages = [page for page, reading in readings.items() if "\ufffd" not in reading]
    found = {page: sum(name.casefold() in readings[page] for name in expected) for page in pages}
    pages = [page for page in pages if found[page] == max(found.values())]
    # Latin scripts put an accent among plain letters; the others write whole words in high bytes.
    accents = not re.search(rb"[\x80-\xff]{4}", words) or len(re.findall(rb"[a-z][\x80-\xff]+[a-z]", words)) > 9
    pages = [page for page in pages if (page in _LATIN) == accents] or pages
    matches = from_bytes(words, cp_isolation=pages, threshold=1.0, preemptive_behaviour=False)
    chaos = {page: match.chaos for match in matches for page in match.could_be_from_charset}
    return min(pages, key=lambda page: chaos.get(page, 1.0) + 0.02 * pages.index(page))
