"""Saving a lattice to a file, and loading it.

The file holds the arrays, and one JSON record for everything else. docs/reference/formats.md describes it.
"""

import json
import os
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchlattice.errors import InputError
from torchlattice.files.container import Arrays, FileKind
from torchlattice.lattice.context import Context
from torchlattice.lattice.fields import FilledForwards, as_nodes, filled_in
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.rates import market_from
from torchlattice.lattice.sparse import in_best_form, is_large, matrix_of
from torchlattice.lattice.transitions import arcs_of
from torchlattice.tensors.arcs import Arcs
from torchlattice.tensors.autograd import as_array, outside_autograd
from torchlattice.tensors.inputs import resolve_device

FILE = FileKind(
    key="torchlattice",
    noun="lattice",
    format=2,
    writer="Lattice.save",
    other_files="; for MSPFormat and msppy files, use import_lattice",
    whole=("lengths.", "targets."),
)
MAX_RECORD_BYTES = 95_000_000  # safetensors cannot read a header of over 100 MB

_STAGE_ARRAYS = ("nodes", "forwards", "scale")
_RECORD_FIELDS = ("names", "rules", "dates", "distortion", "notes", "config", "seed")
_CONTEXT_ARRAYS = ("history", "quantiles", "covariances")
_CONTEXT_FIELDS = ("history_dates", "model", "audit")
_FILLED = "forwards_filled_in"
_MARKET = "market"

_ARC_ARRAYS = ("lengths", "targets", "chances")
# Part of the file format. Rows are padded to the longest in memory, so one long row could make a small file huge.
_MOST_PADDING = 256


def save(lattice: Lattice, path: str | os.PathLike[str]) -> None:
    arrays = _arrays(lattice)
    # The oldest format that can hold the lattice, so that as many releases as possible can read it.
    version = FILE.format if any(name.startswith(FILE.whole) for name in arrays) else 1
    record = {"format": version, "steps": lattice.steps} | {name: getattr(lattice, name) for name in _RECORD_FIELDS}
    record["context"] = {name: getattr(lattice.context, name) for name in _CONTEXT_FIELDS}
    if any(filled := filled_in(lattice.forwards)):
        record[_FILLED] = filled
    if lattice.market is not None:
        record[_MARKET] = lattice.market.record()
    try:
        record = json.loads(json.dumps(record, default=_plain))  # as `load` will see it, for the checksum
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot save the config: {error}. Keep it to text, numbers, lists and dicts.") from None
    text = FILE.sealed(record, arrays)
    if len(json.dumps(text)) > MAX_RECORD_BYTES:
        raise InputError(
            f"The config and context pass the file's limit of {MAX_RECORD_BYTES:,} bytes of metadata. "
            "Save dataclasses.replace(lattice, context=None), or shorten the config."
        )
    FILE.write(path, text, arrays)


def load(path: str | os.PathLike[str], *, device: str | torch.device = "cpu") -> Lattice:
    """Read a lattice that `Lattice.save` or the `torchlattice` command wrote.

    Nothing in the file is run or unpickled, and a checksum finds accidental damage. For another tool's file, use
    `import_lattice`.

    Args:
        path: The safetensors file.
        device: Where to put the tensors, which is `"cpu"`, `"cuda"`, `"cuda:N"` or `"auto"`.

    Returns:
        The `Lattice`, bit for bit as it was saved, with no autograd graph.

    Raises:
        InputError: If the file is missing, unreadable, cut short, altered, of another kind or of a newer format, and
            the message says which. Also if the device is unknown or absent.
    """
    path = Path(path)
    device = resolve_device(device)
    record, arrays = FILE.read(path)
    with FILE.unpacking(path):
        return _assemble(record, arrays, device)


def _arrays(lattice: Lattice) -> dict[str, np.ndarray]:
    tensors = {"lower": lattice.lower, "upper": lattice.upper}
    for name in _STAGE_ARRAYS:
        tensors |= {f"{name}.{t}": tensor for t, tensor in enumerate(getattr(lattice, name) or [])}
    arrays = {name: as_array(tensor) for name, tensor in tensors.items()}
    arrays |= {f"context.{name}": getattr(lattice.context, name) for name in _CONTEXT_ARRAYS}
    for t, arcs in enumerate(arcs_of(lattice.transitions)):
        arrays |= outside_autograd(_step_arrays, arcs.detach(), t)
    return {
        name: np.asarray(array, "<i4" if name.startswith(FILE.whole) else "<f8", order="C")
        for name, array in arrays.items()
        if array is not None
    }


def _assemble(record: dict[str, Any], arrays: dict[str, np.ndarray], device: torch.device) -> Lattice:
    def stages(name: str, count: int) -> list[torch.Tensor]:
        return [torch.from_numpy(arrays[f"{name}.{t}"]).to(device) for t in range(count)]

    steps = record["steps"]
    context = {name: record["context"][name] for name in _CONTEXT_FIELDS}
    context |= {name: arrays.get(f"context.{name}") for name in _CONTEXT_ARRAYS}
    forwards = stages("forwards", steps)
    nodes = as_nodes(stages("nodes", steps + 1))
    return Lattice(
        nodes=nodes,
        transitions=[_read_step(arrays, t, len(nodes[t]), len(nodes[t + 1])) for t in range(steps)],
        forwards=FilledForwards(forwards, record[_FILLED]) if _FILLED in record else forwards,
        scale=stages("scale", steps + 1) if "scale.0" in arrays else None,
        lower=arrays["lower"],
        upper=arrays["upper"],
        context=Context(**context),
        market=market_from(record.get(_MARKET)),
        **{name: record[name] for name in _RECORD_FIELDS},
    )


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, os.PathLike | date | torch.device):
        return str(value)
    raise TypeError(f"it holds a {type(value).__name__}")


def _step_arrays(arcs: Arcs, t: int) -> Arrays:
    """The arrays by which the file holds one step: its matrix, or from format 2 the rows of its arcs."""
    if arcs.targets is None and is_large(arcs.shape):
        arcs = in_best_form(arcs)
    if arcs.targets is not None:
        rows = [part.numpy(force=True) for part in arcs.rows()]
        if _is_even(rows[0]):
            return {f"{name}.{t}": part for name, part in zip(_ARC_ARRAYS, rows, strict=True)}
    return {f"transitions.{t}": matrix_of(arcs).numpy(force=True)}


def _read_step(arrays: Arrays, t: int, parents: int, count: int) -> Arcs | np.ndarray:
    """Take step `t` out of `arrays`. All is checked before any memory is claimed, and a fault is a ValueError."""
    if f"lengths.{t}" not in arrays:
        return arrays.pop(f"transitions.{t}")
    lengths, targets, chances = (arrays.pop(f"{name}.{t}") for name in _ARC_ARRAYS)
    if lengths.shape != (parents,) or lengths.min() < 0:
        raise ValueError(f"lengths.{t} must have a count, at least 0, for each of the {parents:,} nodes of stage {t}")
    total = int(lengths.sum(dtype=np.int64))
    if targets.shape != (total,) or chances.shape != (total,):
        raise ValueError(
            f"lengths.{t} adds up to {total:,} arcs, but targets.{t} has shape {targets.shape} and chances.{t} "
            f"{chances.shape}"
        )
    if total and not 0 <= targets.min() <= targets.max() < count:
        raise ValueError(f"targets.{t} leads outside the {count:,} nodes of stage {t + 1}")
    if not _is_even(lengths):
        raise ValueError(f"a node in lengths.{t} has over {_MOST_PADDING} times the mean number of arcs")
    if not (np.diff(np.repeat(np.arange(parents) * count, lengths) + targets) > 0).all():
        raise ValueError(f"a node's successors in targets.{t} are not in rising order")
    return Arcs.from_rows(torch.from_numpy(lengths), torch.from_numpy(targets), torch.from_numpy(chances), count)


def _is_even(lengths: np.ndarray) -> bool:
    return bool(lengths.max() <= _MOST_PADDING * lengths.mean())
