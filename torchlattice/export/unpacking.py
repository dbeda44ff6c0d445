"""Getting the bytes of an imported file, which may be compressed, or lie in a zip or tar archive.

The content decides, not the name: MSPLib's `.tar.gz` files are zips. Nothing is unpacked to disk.
"""

import gzip
import io
import lzma
import tarfile
import zipfile
import zlib
from pathlib import Path, PurePosixPath
from typing import IO, cast

from torchlattice.errors import InputError
from torchlattice.export.repairs import listed

MAX_BYTES = 500_000_000  # of one imported file, unpacked; a tar archive counts as a whole
_BLOCK = 1 << 20  # read at a time, so that the limit stops a file before it fills the memory

_GZIP_START = b"\x1f\x8b"
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06")  # the second is an empty archive
_TAR_MARKS = (b"ustar\x00", b"ustar  \x00")  # POSIX and GNU
_TAR_MARK_OFFSET = 257
ARCHIVE_ENDINGS = (".zip", ".tar", ".tar.gz", ".tgz")
# zipfile raises RuntimeError for a password or a compression method that it does not know.
_DAMAGE = (EOFError, RuntimeError, gzip.BadGzipFile, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile, zlib.error)


def read_bytes(path: Path) -> bytearray:
    """Return the file's content, unpacked. That of an archive is the one lattice file in it."""
    try:
        with path.open("rb") as file:
            if file.peek().startswith(_ZIP_STARTS):
                return _from_zip(file)
            content = _read(file, path.name)
        return _from_tar(content) if content.startswith(_TAR_MARKS, _TAR_MARK_OFFSET) else content
    except _DAMAGE as error:
        raise InputError(
            f"{path.name} cannot be read ({error}). Download it again, or unpack it and give the lattice file."
        ) from None
    except OSError as error:
        raise InputError(f"{path.name} cannot be read ({error.strerror or error}).") from None


def _read(file: IO[bytes], name: str) -> bytearray:
    """Read a buffered file within the limit, through gzip if it is compressed."""
    compressed = file.peek(len(_GZIP_START)).startswith(_GZIP_START)  # type: ignore[attr-defined]
    source = gzip.GzipFile(fileobj=file) if compressed else file
    content = bytearray()
    while block := source.read(_BLOCK):
        content += block
        if len(content) > MAX_BYTES:
            raise InputError(
                f"{name} passes the limit of {MAX_BYTES:,} bytes, unpacked. Give a smaller lattice file, by itself."
            )
    return content


def _from_zip(file: IO[bytes]) -> bytearray:
    with zipfile.ZipFile(file) as archive:
        name = _lattice_file([member.filename for member in archive.infolist() if not member.is_dir()], "zip")
        with archive.open(name) as member:
            return _read(member, name)


def _from_tar(content: bytearray) -> bytearray:
    with tarfile.open(fileobj=io.BytesIO(content), mode="r:") as archive:
        members = {member.name: member for member in archive if member.isfile()}
        name = _lattice_file(list(members), "tar")
        return _read(cast(IO[bytes], archive.extractfile(members[name])), name)  # only a non-file gives None


def _lattice_file(names: list[str], kind: str) -> str:
    """Choose the one `*.lattice.json`, or else the one JSON file that is not an MSPFormat problem."""
    names = sorted(name for name in names if not PurePosixPath(name).name.startswith("."))  # macOS adds ._NAME
    plain = {name: name.lower().removesuffix(".gz") for name in names}
    documents = [name for name in names if plain[name].endswith(".json") and not plain[name].endswith(".problem.json")]
    found = [name for name in documents if plain[name].endswith(".lattice.json")] or documents
    if len(found) == 1:
        return found[0]
    unpack = f"Unpack it (`python -m {kind}file -e ARCHIVE FOLDER`)"
    if found:
        raise InputError(f"it is a {kind} archive of {len(found)} lattices: {listed(found)}. {unpack} and give one.")
    if inner := [name for name in names if name.lower().endswith(ARCHIVE_ENDINGS)]:
        raise InputError(f"it is a {kind} archive with another inside: {listed(inner)}. {unpack} and give that one.")
    raise InputError(
        f"it is a {kind} archive with no *.lattice.json file; it holds {listed(names) or 'nothing'}. "
        f"{unpack} and give the lattice's JSON file, or msppy's folder."
    )
