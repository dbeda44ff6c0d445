import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchlattice as tl


def test_import_is_light():
    code = "import sys, torchlattice; sys.exit(any(m in sys.modules for m in ('torch', 'numpy', 'pandas', 'hydra')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_cvxpy_and_highs_load_only_for_optimize():
    code = "import sys, torchlattice as tl, torchlattice.cli.job; tl.build, tl.swing, tl.check, tl.CVaR(0.1); "
    code += "sys.exit(any(m in sys.modules for m in ('cvxpy', 'highspy')))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_help_is_light():
    code = "import sys; from torchlattice.cli.main import main; main(['--help']); "
    code += "sys.exit(any(m in sys.modules for m in ('torch', 'numpy', 'hydra', 'rich')))"
    assert subprocess.run([sys.executable, "-c", code], stdout=subprocess.DEVNULL).returncode == 0


@pytest.mark.parametrize("name", tl.__all__)
def test_each_public_name_is_documented(name):
    assert getattr(tl, name).__doc__


def test_deliberate_errors_share_a_base():
    assert all(issubclass(error, tl.LatticeError) for error in (tl.InputError, tl.InfeasibleError, tl.ConvergenceError))
    assert issubclass(tl.InputError, ValueError)


def test_type_checkers_see_the_names_that_python_loads():
    imports = [node for node in ast.walk(ast.parse(Path(tl.__file__).read_text())) if isinstance(node, ast.ImportFrom)]
    seen = {alias.name: node.module for node in imports for alias in node.names if node.module.startswith("torchl")}
    del seen["__version__"]
    assert seen == {name: getattr(tl, name).__module__ for name in tl.__all__}
    assert set(tl._HOMES) < set(tl.__all__)
