"""Running a build or a sweep as a Hydra application.

Hydra composes the settings from conf/ and the command line. Its errors are reworded to give a cause and a remedy.
"""

import os
import re
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import cast
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from torchlattice.cli import settings as config
from torchlattice.cli.arguments import Arguments
from torchlattice.cli.launchers import thread_limits
from torchlattice.cli.sweep import SweepEnded, run_in_sweep
from torchlattice.errors import InputError

_LAUNCHERS = {"joblib": "joblib", "ray": "ray", "submitit_local": "submitit", "submitit_slurm": "submitit"}


def run_application(arguments: list[str]) -> int:
    """Run the build or the sweep that these arguments ask for, and return the exit status."""
    parsed = Arguments(arguments)
    failures = []

    def task(composed: DictConfig) -> None:
        runtime = HydraConfig.get()
        overrides = cast(list[str], OmegaConf.to_container(runtime.overrides.task))  # unresolved, as they were given
        command = parsed.command(overrides)
        if runtime.mode == RunMode.MULTIRUN:
            run_in_sweep(composed, runtime, parsed.as_typed(overrides), command)
            return
        folder = Path(runtime.runtime.output_dir)
        try:
            with chdir(runtime.runtime.cwd):  # relative paths are the user's, even with hydra.job.chdir
                settings = config.checked(composed)
                os.environ.update(thread_limits(settings["threads"]))
                from torchlattice.cli.job import run_job  # loads torch: after the quick refusals, and that limit

                run_job(settings, folder, command)
        except Exception as error:  # raised below, out of reach of Hydra's own report
            failures.append(error)
            if composed.get("output") is None:
                with suppress(OSError):
                    folder.rmdir()

    config.register_resolvers()
    application = hydra.main(config_path=str(config.CONF), config_name="config", version_base="1.3")(task)
    # Hydra takes its arguments only from `sys.argv`, and lets an error pass only under HYDRA_FULL_ERROR.
    argv = ["torchlattice", *parsed.flags, *parsed.overrides]
    with hydra_errors(), patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            application()
        except SweepEnded as end:
            if end.error is None:
                return 1
            failures.append(end.error)
        if failures:
            raise failures[0]
    return 0


def compose_settings(arguments: list[str]) -> config.Settings:
    """The settings that these arguments give a job, without running it."""
    parsed = Arguments(arguments)
    if parsed.flags:
        raise InputError(f"{parsed.flags[0]} applies only to a build. Leave it out.")
    with hydra_errors(), hydra.initialize_config_dir(str(config.CONF), version_base="1.3"):
        return config.checked(hydra.compose("config", parsed.overrides))


@contextmanager
def hydra_errors() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _as_input_error(error) from error


def _as_input_error(error: Exception) -> InputError:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name in _LAUNCHERS:
            return InputError(
                f'The {name} launcher is an extra. In the checkout, run: pip install ".[{_LAUNCHERS[name]}]"'
            )
        return config.unknown_option(group, name, error.options)
    if match := re.match(r"Could not (?:override|delete from config\.) '([^']+)'", text):
        key = match[1]
        if key.startswith("hydra."):
            return InputError(f"{key} is not in the config. If it is spelled right, add it with +{key}=...")
        for group in ("model", "solver"):
            for name in config.options(group):
                if key in config.dotted({group: config.option(group, name)}):
                    return InputError(
                        f"{key} is a setting of {group}={name}. Choose that {group}, or leave the key out."
                    )
        return config.unknown_key(key, [*config.dotted(config.defaults()), *config.GROUPS])
    lines = [line.strip() for line in f"{text}\n{error.__cause__ or ''}".splitlines() if line.strip()]
    lines = list(takewhile(lambda line: not line.startswith(("Config search", "object_type")), lines))
    return InputError(f"The settings cannot be used: {'; '.join(dict.fromkeys(lines[:3]))}")
