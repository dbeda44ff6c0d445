"""The entry point of the command, which hands the arguments to the right subcommand.

It imports nothing heavy, so that --help, --version and a slip in a subcommand's arguments are answered at once.
"""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from torchlattice import __version__
from torchlattice.cli.console import exit_status
from torchlattice.cli.gather import gather
from torchlattice.errors import InputError

# The subcommands that work on a saved lattice, and the keys that they take.
_OWN_KEYS = {"check": ("tolerance", "growth"), "export": ("format", "output"), "report": ("output",)}
_MODEL_KEYS = ("data", "market", "model", "step")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    # Arrow's own allocator reserves so much address space that a small job fails under `ulimit -v` of 2 GB.
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    if {"--help", "-h"} & set(arguments) or arguments == ["help"]:
        print(Path(__file__).with_name("help.txt").read_text(encoding="utf-8"), end="")
        return 0
    if "--version" in arguments:
        print(f"torchlattice {__version__}")
        return 0
    return exit_status(lambda: _dispatch(arguments))


def _dispatch(arguments: list[str]) -> int:
    command = arguments[0] if arguments else None
    if command in _OWN_KEYS:
        file, own, others = _sort_arguments(command, arguments[1:])
        from torchlattice.cli.lattice_commands import run_on_saved

        return run_on_saved(command, file, own, others)
    if command == "gather":
        if len(arguments) != 2:
            raise InputError("gather takes the folder of a sweep: torchlattice gather DIR.")
        gather(Path(arguments[1]).expanduser())
        return 0
    from torchlattice.cli.application import run_application

    return run_application(arguments[1:] if command == "build" else arguments)


def _sort_arguments(command: str, arguments: list[str]) -> tuple[str, dict[str, str], list[str]]:
    """Return the lattice's path, the subcommand's own keys, and the arguments that describe a model."""
    words = [text for text in arguments if not text.startswith("-") and not text.endswith((".yaml", ".yml"))]
    files = [text for text in words if os.path.exists(os.path.expanduser(text))]
    file = next(iter(files or [text for text in words if "=" not in text]), None)
    if file is None:
        raise InputError(f"{command} takes a lattice file, or the folder of a job: torchlattice {command} FILE.")
    own = {}
    others = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if equals and key in _OWN_KEYS[command]:
            own[key] = value
        elif argument == file:
            continue
        elif command == "check" and (not equals or key.lstrip("+").partition(".")[0] in _MODEL_KEYS):
            others.append(argument)
        else:
            keys = [*_OWN_KEYS[command], *(_MODEL_KEYS if command == "check" else ())]
            raise InputError(f"{command} does not take {key!r}. It takes one lattice, and the keys {', '.join(keys)}.")
    return file, own, others
