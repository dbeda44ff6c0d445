import subprocess
import sys

import pytest

import torchlattice as tl


def test_import_is_light():
    code = "import sys, torchlattice; sys.exit(any(m in sys.modules for m in ('torch', 'numpy', 'pandas', 'hydra')))"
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
