"""Writing a job's files into its output folder.

The folder is locked and tested before the build. Files are written aside and then moved into place, so that a job
that fails leaves earlier output whole.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import yaml
from filelock import FileLock, Timeout

from torchlattice.cli.settings import NO_STORE, Settings, essential
from torchlattice.errors import InputError
from torchlattice.export import msppy
from torchlattice.export.formats import FORMATS
from torchlattice.lattice.lattice import Lattice
from torchlattice.report.page import write_report

if TYPE_CHECKING:
    from torchlattice.cli.job_store import StoreResult

LATTICE = "lattice.safetensors"
REPORT = "report.html"
CONFIG = "config.yaml"
POLICY = "policy.safetensors"
SCHEDULE = "schedule.csv"
CHECKPOINT = ".checkpoint"
_STAGING = ".staging"
_LOCK = ".lock"
_HEADER = "# Written by torchlattice. Given to it as a job file, this builds the same lattice.\n"


def export_formats(value: Any) -> list[str]:
    formats = value if isinstance(value, list) else [] if value is None else [value]
    for name in formats:
        if name not in list(FORMATS):
            raise InputError(f"Unknown export format {name!r}. Choose from {', '.join(FORMATS)}.")
    return list(dict.fromkeys(formats))


def _names(settings: Settings) -> list[str]:
    exports = [FORMATS[name] for name in export_formats(settings["export"])]
    of_store = [] if settings["store"] == NO_STORE else [POLICY, SCHEDULE]
    return [LATTICE, *([REPORT] if settings["report"] else []), CONFIG, *of_store, *exports]


@contextmanager
def claimed(folder: Path, settings: Settings) -> Iterator[None]:
    """Hold the folder against other jobs, having found that this one can write there."""
    lock = FileLock(folder / _LOCK)
    staging = folder / _STAGING
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"Another job is writing to {folder}. Wait for it, or choose another output=DIR.") from None
    except OSError as error:
        raise _unwritable(folder, error) from None
    try:
        shutil.rmtree(staging, ignore_errors=True)  # left by a job that was killed
        for name in _names(settings):
            _require_replaceable(folder / name)
        yield
    finally:
        shutil.rmtree(staging, ignore_errors=True)
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()


def _require_replaceable(path: Path) -> None:
    is_folder = not path.suffix
    foreign = path.exists() and path.is_dir() != is_folder
    if foreign or (path.name == CONFIG and path.exists() and not path.read_bytes().startswith(_HEADER[:25].encode())):
        raise InputError(f"{path} is in the way of the output. Move it, or choose another output=DIR.")
    place = path if path.is_dir() else path.parent
    try:
        with tempfile.TemporaryFile(dir=place, buffering=0) as probe:
            probe.write(b"\0")
    except OSError as error:
        raise _unwritable(place, error) from None


def _unwritable(folder: Path, error: OSError) -> InputError:
    return InputError(f"Cannot write to {folder}: {error.strerror}. Choose another output=DIR.")


def write(lattice: Lattice, settings: Settings, folder: Path, decisions: "StoreResult | None" = None) -> list[Path]:
    """Write the job's files aside, then move them over the earlier ones. Return what was written."""
    staging = folder / _STAGING
    formats = export_formats(settings["export"])
    lattice.save(staging / LATTICE)
    text = yaml.safe_dump(essential(settings), sort_keys=False, allow_unicode=True)
    (staging / CONFIG).write_text(_HEADER + text.replace("${", "\\${"), encoding="utf-8")
    if decisions:
        decisions.policy.save(staging / POLICY)
        decisions.schedule().to_csv(staging / SCHEDULE)
    if settings["report"]:
        write_report(lattice, staging / REPORT, store=decisions.for_report() if decisions else None)
    for name in formats:
        lattice.export(staging / FORMATS[name], format=name)

    for file in [path for path in staging.rglob("*") if path.is_file()]:
        target = folder / file.relative_to(staging)
        target.parent.mkdir(exist_ok=True)
        file.replace(target)
    if "msppy" in formats:
        msppy.remove_later_stages(folder / FORMATS["msppy"], lattice.steps)
    shutil.rmtree(folder / CHECKPOINT, ignore_errors=True)
    return [folder / name for name in _names(settings)]


def left_over(folder: Path, written: list[Path]) -> list[Path]:
    """An earlier job's report, decisions and exports that this job has not replaced."""
    return [
        path
        for name in (REPORT, POLICY, SCHEDULE, *FORMATS.values())
        if (path := folder / name).exists() and path not in written
    ]
