"""The entry point of the command, which hands the arguments to the right subcommand.

It imports nothing heavy, so that --help and --version answer at once.
"""

import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from torchlattice import __version__
from torchlattice.cli.console import exit_status
from torchlattice.cli.loading import lasting_imports
from torchlattice.cli.saved_arguments import sort_arguments

SAVED_COMMANDS = ("check", "export", "report")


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
    if command in SAVED_COMMANDS:
        file, own, others = sort_arguments(command, arguments[1:])
        with lasting_imports():
            from torchlattice.cli.lattice_commands import run_on_saved

        return run_on_saved(command, file, own, others)
    if command == "gather":
        from torchlattice.cli.gather import run_gather

        return run_gather(arguments[1:])
    with lasting_imports():
        from torchlattice.cli.application import run_application

    return run_application(arguments[1:] if command == "build" else arguments)
