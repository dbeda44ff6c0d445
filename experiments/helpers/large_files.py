"""Files of any length, files just past each limit, and the timed reading of both."""

import gzip
import io
import time
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import torchlattice as tl
from experiments.helpers.isolation import peak_megabytes
from torchlattice.history.common import limits
from torchlattice.history.reading import read_history
from torchlattice.history.simulated_paths import read_paths

_MEGABYTE = 1 << 20


def history(rows: int) -> pd.DataFrame:
    """Five prices by the day, or by the hour where the calendar would run out."""
    dates = pd.date_range("1900-01-01", periods=rows, freq="D" if rows <= 100_000 else "h", name="date")
    walks = np.random.default_rng(0).normal(0, 0.001, (rows, 5)).cumsum(0)
    return pd.DataFrame((100 * np.exp(walks)).round(4), dates, list("ABCDE"))


def power_prices(years: int, file: Path) -> int:
    """Write quarter-hours as ENTSO-E does, as spans of local time across each change of the clock. Return how many."""
    starts = pd.date_range("2010", str(2010 + years), freq="15min", tz="Europe/Berlin", inclusive="left")
    written = starts.append(starts[-1:] + starts.freq).tz_localize(None).strftime("%d.%m.%Y %H:%M")
    prices = np.random.default_rng(0).normal(80, 50, len(starts)).round(2)
    table = pd.DataFrame({"MTU": written[:-1] + " - " + written[1:], "Price [EUR/MWh]": prices, "Currency": "EUR"})
    table.to_csv(file, index=False)
    return len(table)


FORMATS: dict[str, Callable[[pd.DataFrame, Path], object]] = {
    "csv": lambda table, file: table.to_csv(file),
    "continental": lambda table, file: table[::-1].to_csv(
        file, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", encoding="utf-16", compression="gzip"
    ),
    "long": lambda table, file: table.rename_axis(columns="name").stack().rename("value").to_csv(file),
    "parquet": lambda table, file: table.to_parquet(file),
    "xlsx": lambda table, file: table.to_excel(file, engine="openpyxl"),
}


def _too_long(file: Path) -> None:
    with file.open("wb") as stream:
        stream.truncate(limits.FILE_BYTES.most + 1)


def _fill(stream: Any) -> None:
    for _ in range(limits.UNPACKED_BYTES.most // _MEGABYTE + 1):
        stream.write(b"0" * _MEGABYTE)


def _gzip(file: Path) -> None:
    with gzip.open(file, "wb", 1) as stream:
        _fill(stream)


def _zip(file: Path, member: str) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive, archive.open(member, "w") as out:
        _fill(out)


def _parts(file: Path) -> None:
    with zipfile.ZipFile(file, "w") as archive:
        for part in range(limits.PARTS.most + 1):
            archive.writestr(f"{part}.csv", "date,x\n2020-01-01,1\n")


def _text(file: Path, rows: int, columns: int) -> None:
    file.write_bytes((b"2020-01-01" + b",1" * columns + b"\n") * rows)


def _array(file: Path) -> None:
    header = io.BytesIO()
    shape = (limits.ARRAY_VALUES.most // 2 + 1, 2)
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    file.write_bytes(header.getvalue())


# For each limit: what writes a file past it, and which reader is given that file.
OVERSIZED: dict[str, tuple[Callable[[Path], object], str]] = {
    "file": (_too_long, "history"),
    "gzip": (_gzip, "history"),
    "zip": (lambda file: _zip(file, "rates.csv"), "history"),
    "xlsx": (lambda file: _zip(file, "xl/workbook.xml"), "history"),
    "parts": (_parts, "history"),
    "columns": (lambda file: _text(file, 100, limits.COLUMNS.most + 1), "history"),
    "rows": (lambda file: _text(file, limits.ROWS.most + 1, 1), "history"),
    "cells": (lambda file: _text(file, limits.CELLS.most // 100 + 1, 100), "history"),
    "parquet": (lambda file: pd.DataFrame({"x": np.zeros(limits.ROWS.most + 1)}).to_parquet(file), "history"),
    "array": (_array, "paths"),
    "lattice": (Path.touch, "build"),
}


def read(path: str, warm_up: str, repeats: int) -> dict[str, Any]:
    read_history(warm_up)
    before, seconds, peaks = peak_megabytes(), [], []
    for _ in range(repeats):
        began = time.process_time()
        rows = len(read_history(path))
        seconds.append(time.process_time() - began)
        peaks.append(peak_megabytes())
    return {"rows": rows, "seconds": min(seconds), "added_mb": peaks[0] - before}


def refuse(path: str, reader: str) -> dict[str, Any]:
    readers: dict[str, Callable[[], object]] = {
        "history": lambda: read_history(path),
        "paths": lambda: read_paths(path),
        "build": lambda: tl.build(tl.GeometricBrownian(1.0, 0.2, dt=0.01), 1000, 100, samples=100_000),
    }
    began, message = time.process_time(), "It was accepted."
    try:
        readers[reader]()
    except tl.InputError as error:
        message = str(error).removeprefix(f"{path}: ")
    return {
        "refused": "limit" in message,
        "seconds": time.process_time() - began,
        "peak_mb": peak_megabytes(),
        "message": message.partition(". ")[0],
    }
