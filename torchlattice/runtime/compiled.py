"""The decorators of the loops that Numba compiles. Those loops release the GIL, and allocate nothing.

Numba's `cache=True` keeps the machine code on disk, but by itself it has three faults:

- It notices a change only in the loop's own file, though code and constants from other files are compiled in.
- It numbers a loop's signatures as they come, so two processes can write different code into one file.
- It runs whatever it finds there, and raises an error if it cannot read or write.

Numba names the files after the function. So each signature is compiled from a copy of the function, whose name holds
a digest of the sources and one of the signature. A checksum beside the files shows that they are whole.

Whatever the package uses of Numba beyond its reference manual stands here.
"""

import hashlib
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
from llvmlite.binding import get_host_cpu_name
from numba.core.compiler import CompilerBase
from numba.extending import intrinsic

# Without reference counts (_nrt), which are atomic and cost more than a short loop's arithmetic.
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}
_INNER_OPTIONS: dict[str, Any] = _OPTIONS | {"no_cpython_wrapper": True}
_IMPORT = re.compile(r"^ *(?:from (\.*)(\S*) )?import (\([^)]*\)|.*)", re.MULTILINE)


def inner(function: Any) -> Any:
    """For a function that only compiled code calls."""
    return numba.njit(**_INNER_OPTIONS)(function)


def inlined(function: Any) -> Any:
    """For one that is called so often that passing its arrays would cost more than its work."""
    return numba.njit(**_INNER_OPTIONS, forceinline=True)(function)


def cached(function: Any) -> Any:
    """For a function that Python calls. It is compiled once for each signature, and kept on disk."""
    sources = _sources_digest(function)  # now, since an upgrade may replace the files before the first call
    copies = []  # Numba frees a copy's machine code with the copy

    class ThroughCache(CompilerBase):
        """Numba calls this at the first call with each signature. Later calls go straight to the machine code."""

        def compile_extra(self, _: Any) -> Any:
            copies.append(_load_or_compile(function, sources, self.state.args))
            return copies[-1].overloads[self.state.args]._replace(metadata=None)  # like code read from disk

    return numba.njit(**_OPTIONS, pipeline_class=ThroughCache)(function)


def _load_or_compile(function: Any, sources: str, signature: tuple) -> Any:
    """A dispatcher with this one signature. If the cache cannot be used, it is compiled for this process alone."""
    variant = _digest([repr((signature, get_host_cpu_name(), numba.__version__, sys.version_info[:2])).encode()])
    copy = FunctionType(function.__code__, function.__globals__, None, function.__defaults__, function.__closure__)
    copy.__qualname__ = f"{function.__name__}-{sources}-{variant}"
    loop: Any = None
    with suppress(OSError, RuntimeError):  # Numba raises the second when it finds no folder to write to
        loop = numba.njit(**_OPTIONS, cache=True)(copy)
        stem = f"{Path(function.__code__.co_filename).stem}.{function.__name__}"
        with _checked_files(Path(loop.stats.cache_path), stem, sources, variant):
            loop.compile(signature)
    if loop is None or not loop.signatures:
        loop = numba.njit(**_OPTIONS)(copy)
        loop.compile(signature)
    return loop


@contextmanager
def _checked_files(folder: Path, stem: str, sources: str, variant: str) -> Iterator[None]:
    """Delete a loop's files if they are damaged or of other sources, and record the checksum of those written here.

    The checksum is the name of an empty file, so it is never half written. A race costs at most another compiling.
    """
    own = f"{stem}-{sources}-{variant}"

    def checksum_file() -> Path:
        return folder / f"{own}-{_digest(map(Path.read_bytes, sorted(folder.glob(f'{own}-*.nb[ic]'))))}.nbs"

    if not checksum_file().exists():
        for file in folder.glob(f"{stem}-*.nb[ics]"):
            if file.name.startswith(own) or not file.name.startswith(f"{stem}-{sources}"):
                file.unlink(missing_ok=True)
    yield
    if not (written := checksum_file()).exists():
        written.touch()


def _sources_digest(function: Any) -> str:
    """Of the function's file, and every file of its package that it imports, directly or through others."""
    files = [Path(function.__code__.co_filename).absolute()]
    package = files[0].parents[max(function.__module__.count(".") - (files[0].stem != "__init__"), 0)]
    for file in files:  # which grows meanwhile
        files += [other for other in _imported_files(file, package) if other not in files]
    return _digest(_source(file).encode() for file in files)


@cache
def _source(file: Path) -> str:
    return file.read_text(encoding="utf-8") if file.is_file() else ""


@cache
def _imported_files(file: Path, package: Path) -> list[Path]:
    """Read from the text, since an imported constant does not say where it came from."""
    paths = []
    for dots, module, names in _IMPORT.findall(_source(file)):
        folder = file.parents[len(dots) - 1] if dots else package.parent
        for name in ["", *re.findall(r"[\w.]+", names)]:  # each name may be a module too
            parts = f"{module}.{name}".strip(".").split(".")
            if dots or parts[0] == package.name:
                paths.append(folder.joinpath(*parts))
    return [found for path in paths for found in (path.with_suffix(".py"), path / "__init__.py") if found.is_file()]


def _digest(contents: Iterable[bytes]) -> str:
    return hashlib.sha256(b"\0".join(contents)).hexdigest()[:12]


def _next_ticket(typing: Any, counter: Any) -> Any:
    """Add 1 to an int64 array's first entry and return what it was, atomically. So threads share work with no GIL."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(signature.args[0])(context, builder, arguments[0])
        return builder.atomic_rmw("add", array.data, context.get_constant(numba.int64, 1), "monotonic")

    return numba.int64(counter), generate


next_ticket: Any = intrinsic(_next_ticket)
