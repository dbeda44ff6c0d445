"""What every experiment shares: its Hydra entry, its output folder, and writing tables and figures."""

import os
import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias, cast
from unittest.mock import patch

import hydra
import pandas as pd
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from matplotlib.figure import Figure
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlattice.cli.console import exit_status, say
from torchlattice.cli.quoting import to_override
from torchlattice.errors import InputError
from torchlattice.files.replacing import replacing

CONF = Path(__file__).parents[2] / "conf" / "experiment"
Rows: TypeAlias = pd.DataFrame | Iterable[Mapping[str, Any]]


@dataclass(frozen=True)
class Output:
    folder: Path

    def table(self, name: str, rows: Rows, formats: Mapping[str, str] | None = None, show: bool = True) -> pd.DataFrame:
        """Write NAME.csv in full precision, and print the table. `formats` maps a column to a spec such as ".2%"."""
        frame = rows if isinstance(rows, pd.DataFrame) else pd.DataFrame(list(rows))
        if any(frame.index.names):
            frame = frame.reset_index()
        with replacing(self.folder / f"{name}.csv") as scratch:
            frame.to_csv(scratch, index=False)
        if show:
            forms = {column: f"{{:{spec}}}".format for column, spec in (formats or {}).items()}
            say(frame.to_string(index=False, formatters=forms, float_format="{:.4g}".format, na_rep=""))
        say(f"Wrote {self.folder / name}.csv")
        return frame

    def figure(self, name: str, figure: Figure) -> None:
        with replacing(self.folder / f"{name}.png") as scratch:
            figure.savefig(scratch, dpi=130)
        say(f"Wrote {self.folder / name}.png")


def subplots(rows: int = 1, columns: int = 1, **options: Any) -> tuple[Figure, Any]:
    """Like pyplot's, but with no window and no global state."""
    figure = Figure(figsize=options.pop("figsize", (4.6 * columns + 1, 3.6 * rows)), layout="constrained")
    return figure, figure.subplots(rows, columns, **options)


def run(experiment: Callable[[Any, Output], object], name: str, arguments: Sequence[str] | None = None) -> int:
    """Call `experiment(config, output)` under Hydra with conf/experiment/NAME.yaml, and return the exit status.

    The config's keys are attributes that hold plain data. `output=DIR` replaces outputs/experiments/NAME.
    """
    return exit_status(lambda: _run(experiment, name, list(sys.argv[1:] if arguments is None else arguments)))


def _run(experiment: Callable[[Any, Output], object], name: str, arguments: list[str]) -> int:
    text = (CONF / f"{name}.yaml").read_text(encoding="utf-8")
    if {"--help", "-h"} & set(arguments):
        say(f"python -m experiments.{name} [-m] [key=value ...] [output=DIR]\n\n{text}")
        return 0
    flags = [argument for argument in arguments if argument in ("-m", "--multirun")]
    typed = [to_override(argument, bool(flags)) for argument in arguments if argument not in flags]
    chosen = [override.partition("=")[2] for override in typed if override.startswith("output=")]
    folder = chosen[-1] if chosen else f"outputs/experiments/{name}"
    overrides = [f"hydra.run.dir={folder}", f"hydra.sweep.dir={folder}", "hydra.output_subdir=null"]
    overrides += ["hydra/job_logging=disabled", *(item for item in typed if not item.startswith("output="))]
    known, failures = list(OmegaConf.create(text)), []

    def task(composed: DictConfig) -> None:
        runtime = HydraConfig.get()
        output = Output(Path(runtime.runtime.output_dir))
        try:
            settings = cast(dict[str, Any], OmegaConf.to_container(composed, resolve=True, throw_on_missing=True))
            if unknown := [key for key in settings if key not in known]:
                raise InputError(f"Unknown key {unknown[0]!r}. See python -m experiments.{name} --help.")
            with replacing(output.folder / "config.yaml") as scratch:  # first, so that an unwritable folder shows
                scratch.write_text(OmegaConf.to_yaml(composed), encoding="utf-8")
                experiment(SimpleNamespace(**settings), output)
        except Exception as error:
            if runtime.mode == RunMode.MULTIRUN:
                raise
            failures.append(error)  # raised below, out of reach of Hydra's own report

    with patch.object(sys, "argv", [name, *flags, *overrides]), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            hydra.main(config_path=str(CONF), config_name=name, version_base="1.3")(task)()
            if failures:
                raise failures[0]
        except (HydraException, OmegaConfBaseException) as error:
            cause = str(error).splitlines()[0].rstrip(".")
            raise InputError(f"{cause}. See python -m experiments.{name} --help.") from None
    return 0
