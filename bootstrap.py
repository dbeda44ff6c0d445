"""Set up a virtual environment beside this file, then run the command or the tests in it. Needs only Python."""

from __future__ import annotations

import argparse
import hashlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
PYTHONS = ("3.11", "3.12", "3.13")
TORCH = "torch==2.13.0"
CPU_INDEX = "https://download.pytorch.org/whl/cpu"
TEST_EXTRAS = ("chronos", "dev", "docs", "experiments", "hedging", "joblib", "submitit")


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--venv", type=Path, default=ROOT / ".venv", help="where the environment is (default: .venv)")
    parser.add_argument("--extra", action="append", default=[], help="also install this extra, such as ray")
    parser.add_argument("--no-qpth", action="store_true", help="leave out qpth, which holds NumPy below 2")
    parser.add_argument("--cuda", action="store_true", help="in a new environment on Linux, take torch's CUDA build")
    parser.add_argument("action", choices=("run", "test", "install"))
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to torchlattice or pytest")
    options = parser.parse_args(arguments)
    if options.action == "install" and options.arguments:
        parser.error(f"put {options.arguments[0]} before the word install")
    return options


def output_of(python: str | Path, code: str) -> str:
    return subprocess.run([str(python), "-c", code], capture_output=True, text=True).stdout.strip()


def torch_version(python: Path) -> str:
    """The installed version, or nothing."""
    return output_of(python, "from importlib.metadata import version; print(version('torch'))")


def pip(python: Path, *arguments: str, silent: bool = False) -> bool:
    # Compiling every module of torch and SciPy takes longer than installing them; those in use compile on import.
    command = [str(python), "-m", "pip", "install", "--quiet", "--no-compile", "--disable-pip-version-check"]
    return subprocess.run([*command, *arguments], capture_output=silent, cwd=ROOT).returncode == 0


def create(folder: Path) -> None:
    """With this Python, or else one on the PATH that the dependencies support."""
    for python in filter(None, [sys.executable, *(shutil.which(f"python{version}") for version in PYTHONS)]):
        if output_of(python, "import sys; print('%d.%d' % sys.version_info[:2])") in PYTHONS:
            if subprocess.run([python, "-m", "venv", str(folder)]).returncode:
                sys.exit(f"Error: cannot create {folder}. On Debian or Ubuntu, install the package python3-venv.")
            return
    sys.exit(f"Error: this is Python {sys.version.split()[0]}. Run this file with Python {' or '.join(PYTHONS)}.")


def install_torch(python: Path, cuda: bool) -> bool:
    if cuda or sys.platform != "linux":  # PyPI's builds are for CUDA on Linux, and for the CPU elsewhere
        return pip(python, "--no-deps", TORCH)
    # Only a CPU build matches "+cpu". A mirror or a folder of wheels that pip is set up with comes first.
    wanted = ("--no-deps", f"{TORCH}+cpu")
    return pip(python, *wanted, silent=True) or pip(python, *wanted, "--index-url", CPU_INDEX)


def install(folder: Path, extras: set[str], cuda: bool) -> Path:
    """Return the environment's Python. Nothing is done when all is in place."""
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    stamp = folder / "installed.txt"
    project = hashlib.sha256(os.fsencode(ROOT) + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    installed_for, *present = stamp.read_text().split("\n") if stamp.exists() and python.exists() else [""]
    if cuda and python.exists() and torch_version(python).endswith("+cpu"):
        sys.exit(f"Error: {folder} holds torch's CPU build. Delete it, or choose another with --venv DIR.")
    if installed_for == project and extras <= set(present):
        return python

    print(f"Installing into {folder}. The first time takes a few minutes.", flush=True)
    if not (python.exists() and python.with_name("pip" + python.suffix).exists()):
        create(folder)
    if not (torch_version(python) or install_torch(python, cuda)):
        sys.exit(
            f"Error: {TORCH} could not be installed. Install torch with {python} -m pip and run this again"
            + ("." if cuda else ", or add --cuda to take the CUDA build, which is several GB.")
        )
    # Naming the installed torch keeps pip from trading it for another build. Earlier extras keep their pins.
    wanted = sorted(extras | set(present))
    if not pip(python, f"torch=={torch_version(python)}", "--editable", f".[{','.join(wanted)}]" if wanted else "."):
        sys.exit("Error: pip failed, for the reason above. Run this again once that is put right.")
    if sys.dont_write_bytecode:  # imports would then compile the libraries anew in every run
        subprocess.run([str(python), "-m", "compileall", "-qq", "-j0", str(folder)], capture_output=True)
    stamp.write_text("\n".join([project, *wanted]))
    return python


def main(arguments: list[str]) -> int:
    options = parse(arguments)
    testing = options.action == "test"
    extras = {*options.extra, *(() if options.no_qpth else ["qpth"]), *(TEST_EXTRAS if testing else ())}
    python = install(options.venv.resolve(), extras, options.cuda)
    if options.action == "install":
        return 0
    if testing:
        os.chdir(ROOT)
    command = [str(python), "-m", "pytest" if testing else "torchlattice", *options.arguments]
    if os.name != "nt":
        os.execv(python, command)  # so that Ctrl-C and signals reach the job itself
    return subprocess.run(command).returncode


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
