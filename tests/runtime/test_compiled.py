import importlib
import itertools
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core.event import install_recorder

from tests.private_api import relying_on
from torchlattice.runtime import compiled
from torchlattice.runtime.compiled import inlined, inner, next_ticket

FILES = {
    "__init__.py": "",
    "unrelated.py": "",
    "constants.py": "FACTOR = 2",
    "parts/__init__.py": "",
    "parts/scaling.py": """
from torchlattice.runtime.compiled import inner
from ..constants import FACTOR

@inner
def scaled(value):
    return FACTOR * value
""",
    "loops.py": """
from tiny.parts import (
    scaling,
)
from torchlattice.runtime.compiled import cached

@cached
def first(values):
    values[1] += 1
    if values[0] < 0:
        raise OSError("the loop's own")
    return scaling.scaled(values[0])
""",
}


class Package:
    """A package of one cached loop, which calls a function and reads a constant in other files."""

    def __init__(self, folder):
        self.folder = folder / "tiny"
        for name, text in FILES.items():
            (self.folder / name).parent.mkdir(exist_ok=True)
            (self.folder / name).write_text(text)

    def forget(self):
        for name in [name for name in sys.modules if name.split(".")[0] == "tiny"]:
            del sys.modules[name]

    def loop(self):
        """As a new process would import it."""
        self.forget()
        importlib.invalidate_caches()
        compiled._source.cache_clear()
        return importlib.import_module("tiny.loops").first

    def run(self, dtype=float):
        """The loop's result, and whether its code was compiled anew."""
        loop, values = self.loop(), np.array([3, 0], dtype)
        with install_recorder("numba:run_pass") as passes:
            result = loop(values)
        assert values[1] == 1
        return result, bool(passes.buffer)

    def cache(self, pattern="*.nb?"):
        return sorted(self.folder.parent.rglob(pattern))

    def edit(self, name, old, new):
        (self.folder / name).write_text((self.folder / name).read_text().replace(old, new))

    def start(self, code, *arguments):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
        command = [sys.executable, "-c", f"import sys, numpy as np\nfrom tiny.loops import first\n{code}", *arguments]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


@pytest.fixture
def package(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "home"))
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    numba.core.config.reload_config()
    yield (made := Package(tmp_path))
    made.forget()


def test_numba_compiles_each_signature_through_the_cache_into_files_of_its_own(package):
    with relying_on("numba", "runtime/compiled.py"):
        assert [package.run(dtype) for dtype in (float, int, float, int)] == [(6, True)] * 2 + [(6, False)] * 2
        assert len(package.cache("*.nbi")) == len(package.cache("*.1.nbc")) == len(package.cache("*.nbs")) == 2


def test_numba_takes_the_options_that_its_manual_leaves_out():
    with relying_on("numba", "runtime/compiled.py"):
        take = inlined(lambda counter: next_ticket(counter))
        twice = inner(lambda counter: take(counter) + take(counter))
        assert numba.njit(lambda counter: twice(counter))(np.array([5])) == 11
        code = twice.inspect_llvm(twice.signatures[0])
        assert "NRT_incref" not in code and "cpython" not in code and "cfunc" not in code


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [("constants.py", "2", "4"), ("parts/scaling.py", "FACTOR *", "4 *"), ("loops.py", "return", "return 2 *")],
)
def test_an_upgrade_of_any_imported_file_replaces_the_machine_code(package, name, old, new):
    package.run()
    package.edit(name, old, new)
    assert package.run() == (12, True)
    assert len(package.cache()) == 3


def test_a_change_to_a_file_that_is_not_imported_keeps_the_cache(package):
    package.run()
    package.edit("unrelated.py", "", "NEW = 1")
    assert package.run() == (6, False)


def test_a_cache_that_an_earlier_release_left_is_not_run(package):
    assert numba.njit(cache=True)(package.loop().py_func)(np.ones(2)) == 2
    earlier = package.cache()
    package.edit("constants.py", "2", "4")
    assert package.run() == (12, True)
    assert earlier and not set(earlier) & set(package.cache())


def test_a_process_that_outlives_an_upgrade_leaves_no_code_for_the_new_version(package):
    old = package.loop()
    package.edit("constants.py", "2", "4")
    assert old(np.ones(2)) == 2
    assert package.run() == (12, True)


DAMAGE = {
    "empty": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "garbage": lambda data: data[::-1],
    "zeroed within": lambda data: data[:200] + bytes(len(data[200:2000])) + data[2000:],  # which may still unpickle
}


def test_a_damaged_cache_is_compiled_again_and_heals(package):
    package.run()
    for pattern, damage in itertools.product(["*.nbc", "*.nbi"], DAMAGE):
        [file] = package.cache(pattern)
        file.write_bytes(DAMAGE[damage](file.read_bytes()))
        assert [package.run(), package.run()] == [(6, True), (6, False)], (pattern, damage)


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere the user's own cache folder cannot be moved")
def test_a_loop_runs_with_nowhere_to_write(package, tmp_path):
    for folder in (package.folder / "__pycache__", tmp_path / "home"):
        folder.touch()  # a file in the folder's place stops even root
    assert package.run() == package.run() == (6, True)


def test_a_loop_runs_when_a_damaged_file_cannot_be_deleted(package):
    package.run()
    [file] = package.cache("*.nbc")
    file.unlink()
    file.mkdir()
    assert package.run() == (6, True)


@pytest.mark.parametrize("room", [0, 2000])  # for nothing, and for the index alone
def test_a_full_disk_only_costs_time(package, room):
    resource = pytest.importorskip("resource")
    loop, limits = package.loop(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        result = loop(np.ones(2))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert result == 2 and not package.cache("*.nbc")
    assert [package.run(), package.run()] == [(6, True), (6, False)]


def test_an_error_of_the_loop_itself_does_not_run_it_twice(package):
    values = np.array([-1.0, 0.0])
    with pytest.raises(OSError, match="the loop's own"):
        package.loop()(values)
    assert values[1] == 1


def test_the_users_cache_folder_is_used_and_all_else_in_it_is_left(package, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "chosen"))
    numba.core.config.reload_config()
    package.edit("unrelated.py", "", "import numba\n@numba.njit(cache=True)\ndef first(): return 1")
    importlib.import_module("tiny.unrelated").first()
    theirs, settings = {file: file.read_bytes() for file in package.cache()}, dict(vars(numba.config))
    package.run()
    assert len(package.cache()) == 5 and all(file.is_relative_to(tmp_path / "chosen") for file in package.cache())
    assert {file: file.read_bytes() for file in theirs} == theirs and vars(numba.config) == settings


def test_first_runs_at_once_do_not_mix_their_signatures(package):
    """Each process waits for the others before it moves a file into place, so that all of them race."""
    code = """
import os, pathlib, time
folder, replace = pathlib.Path(sys.argv[2]), os.replace
def together(source, target):
    if target.endswith((".nbi", ".nbc")):
        (folder / f"{os.getpid()}.{target[-3:]}-ready").touch()
        for _ in range(600):
            time.sleep(0.1 * (len(list(folder.glob(f"*.{target[-3:]}-ready"))) < 3))
    replace(source, target)
os.replace = together
print(first(np.array([3, 0], sys.argv[1])))
"""
    processes = [package.start(code, dtype, package.folder) for dtype in ("int64", "float64", "float64")]
    assert [process.communicate()[0].strip() for process in processes] == ["6", "6.0", "6.0"]
    assert package.run(np.int64) == (6, False)
    assert package.run()[0] == 6 and package.run() == (6, False)


def test_threads_share_one_compiling_and_then_call_no_python(package):
    loop, called = package.loop(), []
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(loop, np.ones((8, 2)))) == [2] * 8
    values = np.ones(2)
    sys.setprofile(lambda frame, event, _: called.append(frame.f_code.co_name) if event == "call" else None)
    loop(values)
    sys.setprofile(None)
    assert len(loop.signatures) == 1 and set(called) <= {"first"}
