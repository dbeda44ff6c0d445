"""Printing the command's messages, and turning any failure into one message and an exit status."""

import os
import sys
from collections.abc import Callable
from pathlib import Path

from torchlattice.errors import LatticeError

BAD_INPUT = 2
INTERRUPTED = 130


def say(text: str = "") -> None:
    """Print at once. A reader that has gone, as after `| head`, does not stop the job."""
    try:
        print(text, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def shown(path: Path) -> str:
    """Relative to the working folder, if it is inside."""
    return str(path.relative_to(Path.cwd()) if path.is_relative_to(Path.cwd()) else path)


def explain(error: BaseException) -> str:
    """One message for any failure."""
    if isinstance(error, LatticeError):
        return str(error)
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}. Check the path, or choose another."
    if isinstance(error, MemoryError) or any(text in str(error) for text in ("can't allocate", "out of memory")):
        return "Out of memory. Use fewer nodes or samples."
    return f"Unexpected {type(error).__name__}: {error}\nSet HYDRA_FULL_ERROR=1 to see where it arose."


def exit_status(work: Callable[[], int]) -> int:
    """Run `work`. A failure becomes one message and a status, unless HYDRA_FULL_ERROR=1 asks for the traceback."""
    full_error = os.environ.get("HYDRA_FULL_ERROR") == "1"
    try:
        return work()
    except KeyboardInterrupt:
        print("\nInterrupted. Earlier output is untouched, and the same command resumes a build.", file=sys.stderr)
        return INTERRUPTED
    except Exception as error:
        if full_error:
            raise
        print(f"Error: {explain(error)}", file=sys.stderr)
        return BAD_INPUT
