"""The subcommands `check`, `export` and `report`, which work on a lattice that is already built."""

from pathlib import Path
from typing import Any

from torchlattice.audit.check import TOLERANCE, check, with_saved_model
from torchlattice.cli.application import compose_settings
from torchlattice.cli.console import say
from torchlattice.cli.job_inputs import growth_rule, make_process
from torchlattice.cli.job_output import LATTICE, POLICY, REPORT, export_formats
from torchlattice.errors import InputError
from torchlattice.export.formats import FORMATS, import_lattice
from torchlattice.export.unpacking import ARCHIVE_ENDINGS
from torchlattice.lattice.lattice import Lattice
from torchlattice.lattice.storage import load
from torchlattice.report.page import write_report

_JSON = (".json", ".json.gz")


def run_on_saved(command: str, file: str, own: dict[str, str], others: list[str]) -> int:
    """Run one of the three subcommands on what `main.py` has sorted, and return the exit status."""
    path = Path(file).expanduser()
    path = path / LATTICE if (path / LATTICE).is_file() else path
    if command == "check":
        return _check(path, own, others)
    output = Path(own.get("output", path.parent)).expanduser()
    if command == "export":
        _export(path, own.get("format", "mspformat"), output)
    else:
        _report(path, output if output.suffix in (".html", ".htm") else output / REPORT)
    return 0


def _is_foreign(path: Path) -> bool:
    return path.is_dir() or path.name.lower().endswith(_JSON + ARCHIVE_ENDINGS)


def _open(path: Path, process: Any = None) -> Lattice:
    if not path.exists():
        raise InputError(f"There is no file {path}. Give a {LATTICE}, the folder that holds one, or an export.")
    if path.is_dir() and not any(path.glob("*.csv")):
        raise InputError(f"{path} holds no {LATTICE} and none of msppy's files. Give the folder of one job.")
    return import_lattice(path, forwards=process) if _is_foreign(path) else load(path)


def _report(path: Path, target: Path) -> None:
    lattice, store = _open(path), None
    if "command" in lattice.config and "store" in lattice.config and path.with_name(POLICY).exists():
        from torchlattice.cli.job_store import reopen

        store = reopen(lattice, path.with_name(POLICY)).for_report()
    write_report(lattice, target, store=store)
    say(f"Wrote {target}")


def _export(path: Path, listed: str, output: Path) -> None:
    formats = export_formats(listed.strip("[]").replace(" ", "").split(","))
    is_file = output.name.endswith(_JSON)
    if is_file and (len(formats) > 1 or not FORMATS[formats[0]].endswith(_JSON)):
        raise InputError(f"format={listed} writes several files, but output={output} names one. Give a folder.")
    targets = {name: output if is_file else output / FORMATS[name] for name in formats}
    if path.resolve() in [target.resolve() for target in targets.values()]:
        raise InputError(f"The export would replace its own source, {path}. Choose another output=DIR.")
    lattice = _open(path)
    for name, target in targets.items():
        lattice.export(target, format=name)
        say(f"Wrote {target}")


def _check(path: Path, own: dict[str, str], overrides: list[str]) -> int:
    try:
        tolerance = float(own.get("tolerance", TOLERANCE))
        growth = [float(text) for text in own["growth"].strip("[]").split(",")] if "growth" in own else None
    except ValueError:
        raise InputError(f"tolerance and growth must be numbers; got {' and '.join(own.values())}.") from None
    lattice = _open(path)
    process = make_process(compose_settings(overrides), lattice.steps, say) if overrides else None
    if _is_foreign(path) and hasattr(process, "forwards"):
        lattice = _open(path, process)  # in the process's order of variables
    findings = check(lattice, process, forwards=growth_rule(growth, len(lattice.names), "growth"), tolerance=tolerance)
    say(str(findings if process else with_saved_model(findings, lattice)))
    if _is_foreign(path) and process is None and growth is None:
        say("\nThis format holds no forwards, so none were tested. Add growth=FACTOR, or the keys of a model.")
    return 0 if findings.ok else 1
