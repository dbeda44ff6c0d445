"""Running Hydra, and putting its complaints in our words."""

import os
import re
import shlex
import sys
from collections.abc import Iterator
from contextlib import chdir, contextmanager, suppress
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig
from omegaconf.errors import OmegaConfBaseException

from torchlattice.cli import settings as config
from torchlattice.cli.overrides import to_override
from torchlattice.cli.sweep import SweepEnded, run_in_sweep
from torchlattice.cli.threads import thread_limits
from torchlattice.errors import InputError

_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn", "--cfg", "-c", "--info")
_FLAGS = ("--multirun", "-m", "--resolve", "--hydra-help", "--shell-completion", "-sc")
_JOB_FILE = "+job=file"
_LAUNCHERS = {"joblib": "joblib", "ray": "ray", "submitit_local": "submitit", "submitit_slurm": "submitit"}


class Arguments(NamedTuple):
    flags: list[str]
    overrides: list[str]
    job_file: str | None


def parse(arguments: list[str]) -> Arguments:
    flags, overrides, files = [], [], []
    sweep = bool({"-m", "--multirun", "hydra.mode=MULTIRUN"} & set(arguments))
    for position, (previous, argument) in enumerate(pairwise(["", *arguments])):
        if previous in _FLAGS_WITH_VALUE or argument.partition("=")[0] in (*_FLAGS, *_FLAGS_WITH_VALUE):
            flags.append(argument)
        elif argument.startswith("-") and argument != "-":
            raise InputError(f"Unknown option {argument}. Write settings as key=value; see torchlattice --help.")
        elif argument.endswith((".yaml", ".yml")) and ("=" not in argument or os.path.exists(argument)):
            files.append(argument)
        elif "=" not in argument and not argument.startswith("~"):
            raise _stray(arguments, position)
        else:
            overrides.append(to_override(argument, sweep))
    if len(files) > 1:
        raise InputError(f"Give one job file; got {' and '.join(files)}.")
    if files:
        overrides = [*_register_job_file(Path(files[0]), overrides), _JOB_FILE, *overrides]
    return Arguments(flags, overrides, files[0] if files else None)


def _stray(arguments: list[str], position: int) -> InputError:
    """For a word that is no setting: most often a file given without its key, or a value split at a space."""
    word = arguments[position]
    if position and "=" in arguments[position - 1] and not os.path.exists(word):
        rest = takewhile(lambda text: "=" not in text and not text.startswith("--"), arguments[position:])
        remedy = (
            f"If it belongs to the setting before it, write {shlex.quote(' '.join([arguments[position - 1], *rest]))}"
        )
    elif word.endswith(".safetensors"):
        remedy = f"For a saved lattice, write torchlattice check {shlex.quote(word)}, or export, or report."
    elif os.path.isfile(word):
        remedy = f"Write {shlex.quote(f'data.path={word}')} for a history, or paths.file=... for simulated paths."
    else:
        remedy = "Settings are key=value, and the commands are check, export, report and gather."
    return InputError(f"Cannot read {word!r}. {remedy}")


def _register_job_file(path: Path, overrides: list[str]) -> list[str]:
    """Lay the file over the defaults and under the command line. Return its choices of config groups."""
    content, choices = config.read_yaml(path), []
    for group in config.GROUPS:
        section = content.get(group)
        if any(override.startswith(f"{group}=") for override in overrides):
            content.pop(group, None)
        elif isinstance(section, str):
            choices.append(to_override(f"{group}={content.pop(group)}", sweep=False))
        elif isinstance(section, dict) and group != "market" and "name" in section:
            choices.append(to_override(f"{group}={section['name']}", sweep=False))
    ConfigStore.instance().store(group="job", name="file", node=content, package="_global_")
    return choices


def run_application(arguments: list[str]) -> int:
    parsed, failures = parse(arguments), []

    def task(composed: DictConfig) -> None:
        runtime = HydraConfig.get()
        typed = [override for override in runtime.overrides.task if override != _JOB_FILE]
        command = _command(parsed.job_file, typed)
        if runtime.mode == RunMode.MULTIRUN:
            run_in_sweep(composed, runtime, typed, command)
            return
        folder = Path(runtime.runtime.output_dir)
        try:
            with chdir(runtime.runtime.cwd):  # relative paths are the user's, even with hydra.job.chdir
                _run(config.checked(composed), folder, command)
        except Exception as error:  # raised below, out of reach of Hydra's own report
            failures.append(error)
            if composed.get("output") is None:
                with suppress(OSError):
                    folder.rmdir()

    config.register_resolvers()
    application = hydra.main(config_path=str(config.CONF), config_name="config", version_base="1.3")(task)
    command_line = ["torchlattice", *parsed.flags, *parsed.overrides]
    with translated(), patch.object(sys, "argv", command_line), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
        try:
            application()
        except SweepEnded as end:
            if end.error is None:
                return 1
            failures.append(end.error)
        if failures:
            raise failures[0]
    return 0


def _run(settings: config.Settings, folder: Path, command: str) -> None:
    os.environ.update(thread_limits(settings["threads"]))
    from torchlattice.cli.job import run_job  # loads torch: after the quick refusals, and the limit on threads

    run_job(settings, folder, command)


def _command(job_file: str | None, overrides: list[str]) -> str:
    kept = [override for override in overrides if override.partition("=")[0] not in config.INCIDENTAL]
    return shlex.join(["torchlattice", *([job_file] if job_file else []), *kept])


def compose_settings(arguments: list[str]) -> config.Settings:
    """The settings that these arguments give a job, without running it."""
    parsed = parse(arguments)
    if parsed.flags:
        raise InputError(f"{parsed.flags[0]} applies only to a build. Leave it out.")
    with translated(), hydra.initialize_config_dir(str(config.CONF), version_base="1.3"):
        return config.checked(hydra.compose("config", parsed.overrides))


@contextmanager
def translated() -> Iterator[None]:
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        raise _in_our_words(error) from error


def _in_our_words(error: Exception) -> InputError:
    text = str(error)
    if isinstance(error, MissingConfigException) and error.missing_cfg_file and error.options:
        group, _, name = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and name in _LAUNCHERS:
            return InputError(
                f'The {name} launcher is an extra. In the checkout, run: pip install ".[{_LAUNCHERS[name]}]"'
            )
        return InputError(f"Unknown {group} {name!r}. Choose from {', '.join(error.options)}.")
    if match := re.match(r"Could not (?:override|delete from config\.) '([^']+)'", text):
        key = match[1]
        if key.startswith(("hydra.", "market.columns.")):
            return InputError(f"{key} is not in the config. If it is spelled right, add it with +{key}=...")
        for group in ("model", "solver"):
            owners = [
                name for name in config.options(group) if key in config.dotted({group: config.option(group, name)})
            ]
            if owners:
                return InputError(
                    f"{key} is a setting of {group}={owners[0]}. Choose that {group}, or leave the key out."
                )
        return config.unknown_key(key, [*config.dotted(config.defaults()), *config.GROUPS])
    lines = [line.strip() for line in f"{text}\n{error.__cause__ or ''}".splitlines() if line.strip()]
    return InputError(f"The settings cannot be used: {' '.join(dict.fromkeys(lines[:3]))}")
