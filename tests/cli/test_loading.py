import os
import subprocess
import sys

SLOW_TO_LOAD = {"cvxpy", "highspy", "sympy", "torch._dynamo"}
SLOW_TO_LOAD |= {"matplotlib.pyplot", "sklearn", "holidays", "openpyxl", "transformers"}


def loaded_by(commands, folder):
    """Run the commands in one new process. Return their exit statuses, and the modules that it then holds."""
    code = "import sys; from torchlattice.cli.main import main; "
    code += f"statuses = [main(command.split()) for command in {commands}]; print(*statuses); print(*sys.modules)"
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=folder, env=environment)
    *_, statuses, modules = done.stdout.splitlines()
    return statuses, set(modules.split())


def test_the_default_job_loads_no_large_library_that_it_does_not_need(tmp_path):
    statuses, modules = loaded_by(["steps=1 nodes=8"], tmp_path)
    assert statuses == "0" and {"torch", "matplotlib"} <= modules
    assert not modules & SLOW_TO_LOAD


def test_a_slip_in_the_arguments_is_answered_without_torch(tmp_path):
    slips = ["nodse=3", "model=arima", "--fast", "threads=0", "check", "export lattice formt=msppy"]
    statuses, modules = loaded_by(["--version", *slips], tmp_path)
    assert statuses == "0" + " 2" * len(slips)
    assert not modules & {"torch", "numpy", "pandas"}
