"""Saving a lattice to a file, and loading it.

The file is in the safetensors format: the arrays, and one JSON record for everything else, with a checksum over both.
docs/storage.md describes it.
"""

import hashlib
import json
import os
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
import torch
from safetensors import SafetensorError, safe_open

from torchlattice.errors import InputError
from torchlattice.files import replacing
from torchlattice.inputs import resolve_device
from torchlattice.lattice.context import Context
from torchlattice.lattice.fields import FilledForwards, filled_in
from torchlattice.lattice.lattice import Lattice

FORMAT = 1
# safetensors writes several metadata keys in random order; with one, the same lattice gives the same bytes.
KEY = "torchlattice"
MAX_RECORD_BYTES = 95_000_000  # safetensors cannot read a header of over 100 MB

_STAGE_ARRAYS = ("nodes", "transitions", "forwards", "scale")
_RECORD_FIELDS = ("names", "rules", "dates", "distortion", "notes", "config", "seed")
_CONTEXT_ARRAYS = ("history", "quantiles", "covariances")
_CONTEXT_FIELDS = ("history_dates", "model", "audit")
_FILLED = "forwards_filled_in"


def save(lattice: Lattice, path: str | os.PathLike[str]) -> None:
    arrays = _arrays(lattice)
    record = {"format": FORMAT, "steps": lattice.steps} | {name: getattr(lattice, name) for name in _RECORD_FIELDS}
    record["context"] = {name: getattr(lattice.context, name) for name in _CONTEXT_FIELDS}
    if any(filled := filled_in(lattice.forwards)):
        record[_FILLED] = filled
    try:
        record = json.loads(json.dumps(record, default=_plain))  # as `load` will see it, for the checksum
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot save the config: {error}. Keep it to text, numbers, lists and dicts.") from None
    record["checksum"] = _checksum(record, arrays)
    text = json.dumps(record)
    if len(json.dumps(text)) > MAX_RECORD_BYTES:
        raise InputError(
            f"The config and context pass the file's limit of {MAX_RECORD_BYTES:,} bytes of metadata. "
            "Save dataclasses.replace(lattice, context=None), or shorten the config."
        )
    with replacing(path) as scratch:
        scratch.write_bytes(safetensors.numpy.save(arrays, {KEY: text}))


def load(path: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Lattice:
    """Read a lattice that `Lattice.save` wrote. Nothing in the file is run or unpickled."""
    path = Path(path)
    device = resolve_device(device)
    record, arrays = _read(path)
    try:
        if record.pop("checksum") != _checksum(record, arrays):
            raise ValueError("its contents do not match their checksum")
        return _assemble(record, arrays, device)
    except KeyError as error:
        raise _damaged(path, f"{error} is missing") from None
    except (TypeError, ValueError) as error:
        raise _damaged(path, error) from None


def _arrays(lattice: Lattice) -> dict[str, np.ndarray]:
    tensors = {"lower": lattice.lower, "upper": lattice.upper}
    for name in _STAGE_ARRAYS:
        tensors |= {f"{name}.{t}": tensor for t, tensor in enumerate(getattr(lattice, name) or [])}
    arrays = {name: tensor.numpy(force=True) for name, tensor in tensors.items()}
    arrays |= {f"context.{name}": getattr(lattice.context, name) for name in _CONTEXT_ARRAYS}
    return {name: np.array(array, "<f8", order="C") for name, array in arrays.items() if array is not None}


def _assemble(record: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device) -> Lattice:
    def stages(name: str, count: int) -> list[torch.Tensor]:
        return [torch.from_numpy(arrays[f"{name}.{t}"]).to(device) for t in range(count)]

    steps = record["steps"]
    context = {name: record["context"][name] for name in _CONTEXT_FIELDS}
    context |= {name: arrays.get(f"context.{name}") for name in _CONTEXT_ARRAYS}
    forwards = stages("forwards", steps)
    return Lattice(
        nodes=stages("nodes", steps + 1),
        transitions=stages("transitions", steps),
        forwards=FilledForwards(forwards, record[_FILLED]) if _FILLED in record else forwards,
        scale=stages("scale", steps + 1) if "scale.0" in arrays else None,
        lower=arrays["lower"],
        upper=arrays["upper"],
        context=Context(**context),
        **{name: record[name] for name in _RECORD_FIELDS},
    )


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "does not exist" if not path.exists() else "is not a regular file"
        raise InputError(f"{path} {found}. Give the path of a saved lattice, such as lattice.safetensors.")
    try:
        with safe_open(path, framework="numpy") as file:
            record = _record(path, file.metadata() or {})  # before any array, so a large foreign file costs nothing
            names = file.keys()
            if any(file.get_slice(name).get_dtype() != "F64" for name in names):
                raise _damaged(path, "its arrays are not all float64")
            return record, {name: file.get_tensor(name) for name in names}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error}. Check the file's permissions.") from None
    except SafetensorError as error:
        raise InputError(
            f"{path} is not a saved lattice, or is damaged or cut short ({error}). Give a file written by "
            "Lattice.save; for MSPFormat and msppy files, use import_lattice."
        ) from None


def _record(path: Path, metadata: dict[str, str]) -> dict[str, Any]:
    if KEY not in metadata:
        raise InputError(f"{path} is a safetensors file but not a lattice. Give a file written by Lattice.save.")
    try:
        record = json.loads(metadata[KEY])
        newer = record["format"] > FORMAT
    except (KeyError, TypeError, ValueError, RecursionError):
        raise _damaged(path, "its metadata cannot be read") from None
    if newer:
        raise InputError(
            f"{path} is in lattice format {record['format']}, newer than format {FORMAT}, which this release "
            "reads. Upgrade torchlattice."
        )
    return record


def _checksum(record: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name in sorted(arrays):
        digest.update(f"{name}{list(arrays[name].shape)}".encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike | date | torch.device):
        return str(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _damaged(path: Path, reason: object) -> InputError:
    return InputError(f"{path} is damaged: {str(reason).rstrip('.')}. Restore it from a copy, or build it again.")
