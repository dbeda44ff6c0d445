import errno
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

import torchlattice as tl
from torchlattice.cli import job_inputs
from torchlattice.construction.checkpoint import Checkpoint

# The real command, held after its second stage so that the kill lands in the middle on any machine.
HELD = """
import contextlib, sys, time
from torchlattice.cli import job, main
hold = lambda stage, steps: stage == 2 and (print("held", flush=True), time.sleep(600))
job.stage_progress = lambda steps: contextlib.nullcontext(hold)
main.main(sys.argv[1:])
"""


def contents(folder):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file() and "/." not in str(path)}


def test_a_killed_build_keeps_earlier_output_and_resumes_to_the_same_lattice(command, refusal, small, monkeypatch):
    command(*small, "seed=1", "output=out")
    earlier = contents("out")
    with subprocess.Popen([sys.executable, "-c", HELD, *small, "output=out"], stdout=subprocess.PIPE) as job:
        try:
            assert b"held\n" in job.stdout  # reads line by line, up to that one
            assert "Another job is writing" in refusal(*small, "output=out")
        finally:
            job.kill()
    assert len(earlier) == 2 and contents("out") == earlier

    solved, remembered = [], Checkpoint.load_or_solve

    def watched(self, stage, settings, inputs, solve):
        return remembered(self, stage, settings, inputs, lambda: solved.append(stage) or solve())

    monkeypatch.setattr(Checkpoint, "load_or_solve", watched)
    assert "Resuming" in command(*small, "output=out").out and len(solved) == 1
    assert command(*small, "output=whole").status == 0 and len(solved) == 4
    assert Path("out/lattice.safetensors").read_bytes() == Path("whole/lattice.safetensors").read_bytes()
    assert sorted(path.name for path in Path("out").iterdir()) == ["config.yaml", "lattice.safetensors"]


@pytest.mark.parametrize(("fault", "status"), [(KeyboardInterrupt(), 130), (OSError(errno.ENOSPC, "Full", "out"), 2)])
def test_a_fault_in_the_last_export_changes_no_earlier_file(command, small, monkeypatch, fault, status):
    arguments, export = [*small, "export=[mspformat,csv]", "output=out"], tl.Lattice.export
    command(*arguments)
    earlier = contents("out")

    def failing(self, path, format):
        if format == "csv":
            raise fault
        return export(self, path, format)

    monkeypatch.setattr(tl.Lattice, "export", failing)
    run = command(*arguments, "seed=1")
    assert run.status == status and "Traceback" not in run.err
    assert len(earlier) == 5 and contents("out") == earlier


@pytest.fixture
def no_build(monkeypatch):
    monkeypatch.setattr(job_inputs, "make_process", lambda *_: pytest.fail("The job went on to the model."))


@pytest.mark.usefixtures("no_build")
@pytest.mark.parametrize("output", ["file", "file/out", "taken", "own"])
def test_a_place_that_cannot_take_the_output_is_found_before_the_build(refusal, output):
    Path("taken/lattice.safetensors").mkdir(parents=True)
    Path("own").mkdir()
    for name in ("file", "own/config.yaml"):
        Path(name).write_text("steps: 3  # the user's own")
    assert output in refusal(f"output={output}")
    assert Path("file").read_text() == Path("own/config.yaml").read_text() == "steps: 3  # the user's own"


@pytest.mark.usefixtures("no_build")
def test_a_folder_without_permission_is_found_before_the_build(refusal, monkeypatch):
    def denied(**_):  # chmod would not stop root
        raise PermissionError(errno.EACCES, "Permission denied")

    monkeypatch.setattr(tempfile, "TemporaryFile", denied)
    assert "Cannot write to" in refusal("output=out")


def test_nothing_of_an_earlier_lattice_passes_for_the_new_one(command, small):
    command(*small, "export=[msppy,csv]", "output=out")
    out = command(*small, "steps=2", "export=msppy", "output=out").out
    assert tl.import_lattice("out/msppy").steps == 2
    assert out.splitlines()[-1] == "Left from an earlier job, and not of this lattice: out/csv"
