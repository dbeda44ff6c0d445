"""Sorting the words of the command line into Hydra's flags, its `key=value` overrides, and YAML files of settings.

What the user typed is remembered too, so that a lattice can record the command that made it.
"""

import os
import re
import shlex
from itertools import pairwise, takewhile
from pathlib import Path
from typing import Any

from hydra.core.config_store import ConfigStore

from torchlattice.cli import settings as config
from torchlattice.cli.quoting import is_sweep, to_override
from torchlattice.errors import InputError

_SWEEP = ("--multirun", "-m", "hydra.mode=MULTIRUN")
_FLAGS_WITH_VALUE = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn", "--cfg", "-c", "--info")
_FLAGS = ("--multirun", "-m", "--resolve", "--hydra-help", "--shell-completion", "-sc")
_YAML = (".yaml", ".yml")
_JOB_FILE = "+job=file"


class Arguments:
    """`flags` and `overrides` are for Hydra. Files of settings reach it through its config store."""

    def __init__(self, arguments: list[str]) -> None:
        self.flags: list[str] = []
        self.overrides: list[str] = []
        self._files: list[str] = []
        self._typed: dict[str, str] = {}  # what the user wrote, by its key, or by a market file's override
        sweep = any(argument in _SWEEP for argument in arguments)
        for position, (previous, argument) in enumerate(pairwise(["", *arguments])):
            key, equals, value = argument.partition("=")
            if previous in _FLAGS_WITH_VALUE or key in (*_FLAGS, *_FLAGS_WITH_VALUE):
                self.flags.append(argument)
            elif argument.startswith("-") and argument != "-":
                raise InputError(f"Unknown option {argument}. Write settings as key=value; see torchlattice --help.")
            elif argument.endswith(_YAML) and (not equals or os.path.exists(argument)):
                self._files.append(argument)
            elif not equals and not argument.startswith("~"):
                raise _stray(arguments, position)
            elif key in config.GROUPS:
                self.overrides.append(self._choice(key, value.split(",") if sweep else [value]))
            else:
                self.overrides.append(to_override(_open_to_columns(argument), sweep))
                if not is_sweep(self.overrides[-1]):
                    self._typed[_key(argument)] = argument
        if len(self._files) > 1:
            raise InputError(f"Give one job file; got {' and '.join(self._files)}.")
        if self._files:
            self.overrides = [*self._job_file(Path(self._files[0]).expanduser()), _JOB_FILE, *self.overrides]

    def as_typed(self, overrides: list[str]) -> list[str]:
        """One job's overrides as the user would write them."""
        typed = self._typed
        return [typed.get(text) or typed.get(_key(text), text) for text in overrides if text != _JOB_FILE]

    def command(self, overrides: list[str]) -> str:
        """The command that makes the same lattice as the job with these overrides."""
        kept = [text for text in self.as_typed(overrides) if _key(text) not in config.INCIDENTAL]
        return shlex.join(["torchlattice", *(flag for flag in self.flags if flag not in _SWEEP), *self._files, *kept])

    def _choice(self, group: str, values: list[str]) -> str:
        """The override that chooses from a config group: by name, or by the path of a file."""
        names = []
        for value in values:
            name = value
            if value.endswith(_YAML):
                name = f"file{len(self._typed)}"
                ConfigStore.instance().store(group=group, name=name, node=config.read_yaml(Path(value).expanduser()))
                self._typed[f"{group}={name}"] = f"{group}={value}"
            elif not re.fullmatch(r"(?!(null|true|false)$)[A-Za-z_][\w/.-]*|glob\(.*\)", value, re.ASCII):
                raise config.unknown_option(group, value)
            names.append(name)
        return f"{group}={','.join(names)}"

    def _job_file(self, path: Path) -> list[str]:
        """Lay the file over the defaults and under the command line. Return its choices of config groups."""
        content = _nested(config.read_yaml(path))
        choices = []
        if "defaults" in content:
            raise InputError(f"{path} is a job file, which has no defaults list. Write a choice as `market: usdrub`.")
        for group in config.GROUPS:
            section = content.get(group)
            if any(override.startswith(f"{group}=") for override in self.overrides):
                content.pop(group, None)
            elif isinstance(section, str):
                choices.append(self._choice(group, [content.pop(group)]))
            elif isinstance(section, dict) and "name" in section:
                name = str(section["name"])
                if group != "market" or ("columns" not in section and name in config.options(group)):
                    choices.append(self._choice(group, [name]))
        ConfigStore.instance().store(group="job", name="file", node=content, package="_global_")
        return choices


def _key(override: str) -> str:
    return override.lstrip("+").partition("=")[0]


def _open_to_columns(argument: str) -> str:
    """The keys under market.columns are the user's own names, so they need no + to be new."""
    key, _, value = argument.lstrip("+").partition("=")
    if not key.startswith("market.columns"):
        return argument
    name = key.removeprefix("market.columns.")
    if name != key and value.startswith("{") and not re.fullmatch(r"[\w-]+", name, re.ASCII):
        remedy = shlex.quote(f"market.columns={{{name}:{value}}}")
        raise InputError(f"Hydra cannot take {name!r} as part of a key. Write {remedy}, or use a job file.")
    return f"++{key}={value}"


def _nested(content: config.Settings) -> config.Settings:
    """Take `data.path: x` as the command line would, and an empty section as no setting."""
    nested: dict[str, Any] = {key: value for key, value in content.items() if "." not in str(key) and value is not None}
    for key, value in content.items():
        section, dot, inner = str(key).partition(".")
        if dot:
            known = nested.get(section, {})
            nested[section] = (known if isinstance(known, dict) else {"name": known}) | {inner: value}
    return nested


def _stray(arguments: list[str], position: int) -> InputError:
    """For a word that is no setting: most often a value split at a space, or a file given without its key."""
    word = arguments[position]
    if position and "=" in arguments[position - 1] and not os.path.exists(word):
        rest = takewhile(lambda text: "=" not in text and not text.startswith("--"), arguments[position:])
        whole = " ".join([arguments[position - 1], *rest])
        remedy = f"If it belongs to the setting before it, write {shlex.quote(whole)}"
    elif word.endswith(".safetensors"):
        remedy = f"For a saved lattice, write torchlattice check {shlex.quote(word)}, or export, or report."
    elif os.path.isfile(word):
        remedy = f"Write {shlex.quote(f'data.path={word}')} for a history, or paths.file=... for simulated paths."
    else:
        remedy = "Settings are key=value, and the commands are check, export, report and gather."
    return InputError(f"Cannot read {word!r}. {remedy}")
