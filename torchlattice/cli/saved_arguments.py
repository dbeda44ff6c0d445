"""Sorting the arguments of `check`, `export` and `report`. It loads no library, so a slip is answered at once."""

import os

from torchlattice.errors import InputError

_OWN_KEYS = {"check": ("tolerance", "growth"), "export": ("format", "output"), "report": ("output",)}
_MODEL_KEYS = ("data", "market", "model", "step")


def sort_arguments(command: str, arguments: list[str]) -> tuple[str, dict[str, str], list[str]]:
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
