"""Gathering the jobs of a sweep into one table, at the end of the sweep or for `torchlattice gather`.

Each job leaves a record of its settings and its outcome in its folder. This module writes and reads those records.
"""

import csv
import json
import re
from pathlib import Path
from typing import Any

from torchlattice.audit.tables import text_table
from torchlattice.cli.console import say, shown
from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing

RECORD = "result.json"
TABLE = "sweep.csv"
_FORMS = {"distortion": ".3g", "forward_error": ".1e", "std_error": ".1%", "seconds": ".1f"}


def gather(folder: Path) -> None:
    """Write and print a row for each job under `folder`, finished or not."""
    paths = sorted(folder.rglob(RECORD), key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(9), str(path)))
    if not paths:
        raise InputError(f"No job's {RECORD} is under {folder}. Give the folder that `torchlattice -m ...` wrote to.")
    records = [read_record(path) for path in paths]
    keys = list(dict.fromkeys(key for settings, _ in records for key in settings))
    results = list(dict.fromkeys(key for _, outcome in records for key in outcome))
    rows = [
        {"job": str(path.parent.relative_to(folder))} | settings | outcome
        for path, (settings, outcome) in zip(paths, records, strict=True)
    ]
    with replacing(folder / TABLE) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, ["job", *keys, *results])
        writer.writeheader()
        writer.writerows({key: _as_text(value) for key, value in row.items()} for row in rows)

    varied = [key for key in keys if len({str(row.get(key)) for row in rows}) > 1]
    columns = ["job", *varied, *(key for key in results if key != "error")]
    say(text_table({key: [_cell(row, key) for row in rows] for key in columns}, left=2 + len(varied)))
    for row in rows:
        if "error" in row:
            say(f"{row['job']}: {row['error']}")
    say(f"{sum(row['status'] == 'ok' for row in rows)} of {len(rows)} jobs finished. Table: {shown(folder / TABLE)}")


def write_record(folder: Path, settings: dict[str, Any], outcome: dict[str, Any]) -> None:
    with replacing(folder / RECORD) as scratch:
        scratch.write_text(json.dumps({"settings": settings, "outcome": outcome}, indent=1), encoding="utf-8")


def read_record(path: Path) -> tuple[dict[str, Any], dict[str, Any]]:
    try:
        record = json.loads(path.read_bytes())
        return dict(record["settings"]), {"status": record["outcome"]["status"]} | record["outcome"]
    except (OSError, ValueError, KeyError, TypeError):
        return {}, {"status": "unreadable"}


def _cell(row: dict[str, Any], key: str) -> str:
    value = row.get(key, "")
    return format(value, _FORMS.get(key, "")) if isinstance(value, float) else str(value)


def _as_text(value: Any) -> Any:
    """Keep a spreadsheet from running a setting or a message as a formula."""
    return f"'{value}" if isinstance(value, str) and re.match(r"[=+@\t\r]|-(?![\d.]+$)", value) else value
