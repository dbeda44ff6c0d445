"""The container of all that the package saves: arrays of numbers and one JSON record, with a checksum over both.

It is in the safetensors format, so reading one runs no code.
"""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing

Record = dict[str, Any]
Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class FileKind:
    key: str  # the only metadata key; safetensors writes several in random order, and equal contents would differ
    noun: str
    format: int  # the newest
    writer: str  # the public method that writes one
    other_files: str = ""  # what to do with files that are often mistaken for one
    whole: tuple[str, ...] = ()  # how the names of int32 arrays begin; all others are float64

    def sealed(self, record: Record, arrays: Arrays) -> str:
        """The record, which must be as JSON would give it back, as text with its checksum."""
        return json.dumps(record | {"checksum": _checksum(record, arrays)})

    def write(self, path: str | os.PathLike[str], text: str, arrays: Arrays) -> None:
        dense = {name: np.asarray(array, order="C") for name, array in arrays.items()}
        with replacing(path) as scratch:
            scratch.touch()
            mode = scratch.stat().st_mode  # what the user's umask gives; safetensors lets only the owner read
            try:
                save_file(dense, scratch, {self.key: text})
            except SafetensorError as error:
                raise OSError(str(error).rpartition("I/O error: ")[2]) from None
            with suppress(OSError):  # a file system without permissions
                scratch.chmod(mode)

    def read(self, path: Path) -> tuple[Record, Arrays]:
        if not path.is_file():
            found = "is a folder" if path.is_dir() else "is not a regular file" if path.exists() else "does not exist"
            raise InputError(f"{path} {found}. Give the path of a saved {self.noun}, such as {self.noun}.safetensors.")
        try:
            with safe_open(path, framework="numpy") as file:
                record = self._record(path, file.metadata() or {})  # first, so a large foreign file costs nothing
                names = file.keys()
                for name in names:
                    if name.startswith(self.whole):
                        if file.get_slice(name).get_dtype() != "I32":
                            raise self._damaged(path, f"its array {name} is not int32")
                    elif file.get_slice(name).get_dtype() != "F64":
                        raise self._damaged(path, "its arrays are not all float64")
                arrays = {name: file.get_tensor(name) for name in names}
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error}. Check the file's permissions.") from None
        except SafetensorError as error:
            raise InputError(
                f"{path} is not a saved {self.noun}, or is damaged or cut short ({error}). Give a file written by "
                f"{self.writer}{self.other_files}."
            ) from None
        with self.unpacking(path):
            if record.pop("checksum") != _checksum(record, arrays):
                raise ValueError("its contents do not match their checksum")
        return record, arrays

    @contextmanager
    def unpacking(self, path: Path) -> Iterator[None]:
        """Report a part that is missing or misshapen as damage to the file."""
        try:
            yield
        except KeyError as error:
            raise self._damaged(path, f"{error} is missing") from None
        except (TypeError, ValueError) as error:
            raise self._damaged(path, error) from None

    def _record(self, path: Path, metadata: dict[str, str]) -> Record:
        if self.key not in metadata:
            raise InputError(
                f"{path} is a safetensors file but not a {self.noun}. Give a file written by {self.writer}."
            )
        try:
            record = json.loads(metadata[self.key])
            newer = record["format"] > self.format
        except (KeyError, TypeError, ValueError, RecursionError):
            raise self._damaged(path, "its metadata cannot be read") from None
        if newer:
            raise InputError(
                f"{path} is in {self.noun} format {record['format']}, newer than format {self.format}, which this "
                "release reads. Upgrade torchlattice."
            )
        return record

    def _damaged(self, path: Path, reason: object) -> InputError:
        return InputError(f"{path} is damaged: {str(reason).rstrip('.')}. Restore it from a copy, or build it again.")


def _checksum(record: Record, arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{list(arrays[name].shape)}".encode())
        digest.update(np.ascontiguousarray(arrays[name]).data)
    return digest.hexdigest()
