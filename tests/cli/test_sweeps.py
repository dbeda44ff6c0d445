import csv
import inspect
import os
import subprocess
import sys
import tempfile
import threading
from pathlib import Path
from unittest.mock import Mock

import pytest
from omegaconf import OmegaConf

import torchlattice as tl
from tests.private_api import relying_on
from torchlattice.cli import launchers
from torchlattice.cli.gather import write_record


def table(folder="sweep"):
    with Path(folder, "sweep.csv").open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@pytest.mark.parametrize("launcher", ["joblib", "submitit_local", "ray"])
def test_a_launcher_runs_each_job_into_its_own_folder(command, small, monkeypatch, launcher):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.removesuffix('_local')}_launcher")
    monkeypatch.delenv("RAY_ADDRESS", raising=False)
    arguments = ["-m", f"hydra/launcher={launcher}", *small, "threads=0,1", "seed=4", "output=sweep"]
    with tempfile.TemporaryDirectory() as home:  # a short path, for Ray's sockets
        environment = os.environ | {"HOME": home, "RAY_TMPDIR": home}
        run = subprocess.run([sys.executable, "-m", "torchlattice", *arguments], env=environment, capture_output=True)
    assert run.returncode == 1 and b"1 of 2 jobs finished" in run.stdout, run
    failed, done = table()
    assert (failed["status"], done["status"]) == ("failed", "ok") and "threads must be" in failed["error"]
    lattice = tl.load(Path("sweep", done["job"], "lattice.safetensors"))
    assert lattice.seed == 4 and sum(map(len, lattice.nodes)) == int(done["total_nodes"])


def test_ray_starts_with_all_that_would_query_an_outside_host_turned_off(monkeypatch):
    """No Ray runs here: its start is replaced by a look at what it would find."""
    ray = pytest.importorskip("ray")
    monkeypatch.setattr(os, "environ", {})
    found = []

    def look(**options):
        found.append((private.node.Node.start_api_server, private.ray_constants.ENABLE_RAY_CLUSTER, options))

    monkeypatch.setattr(ray, "init", look)
    with relying_on("ray", "cli/launchers.py"):
        private = ray._private
        assert "self.start_api_server(" in inspect.getsource(private.node.Node.start_head_processes)
        assert "ray_constants.ENABLE_RAY_CLUSTER" in inspect.getsource(private.services)
        assert "utils.get_dashboard_dependency_error()" in inspect.getsource(private.services.start_raylet)
        launchers.start_local_ray(OmegaConf.create({}))
        [(start_api_server, clusters, options)] = found
        assert isinstance(start_api_server, Mock) and not clusters and options["resources"] == {"TPU": 0}


@pytest.mark.skipif(os.name == "nt", reason="uses a shell script")
def test_a_job_that_is_killed_costs_no_other(command, small, monkeypatch, tmp_path):
    python = tmp_path / "python"
    python.write_text(
        f'#!/bin/sh\necho "threads $OMP_NUM_THREADS"\n[ -e killed ] && exec "{sys.executable}" "$@"\n'
        "touch killed\nkill -9 $$\n"
    )
    python.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(python))
    monkeypatch.setenv("OMP_NUM_THREADS", "64")
    assert command("-m", *small, "seed=0,1", "threads=1", "output=sweep").status == 1
    killed, done = table()
    assert "signal 9" in killed["error"] and (done["seed"], done["status"]) == ("1", "ok")
    assert Path("sweep", done["job"], "job.log").read_text().startswith("threads 1\n")


def test_a_second_sweep_into_one_folder_overwrites_nothing(command):
    for keys in ("+a=1,2", "+b=1"):  # each job fails at once
        assert command("-m", keys, "output=sweep").status == 1
    assert sorted((row["a"], row["b"]) for row in table()) == [("", "1"), ("1", ""), ("2", "")]


def test_the_table_shows_settings_as_they_were_typed(command):
    for name in ("a.yaml", "b.yaml"):
        Path(name).write_text(f"name: {name}")
    command("-m", "market=a.yaml,b.yaml", "data.rename={Курс ЦБ:spot}", "threads=0", "output=sweep")
    assert [(row["market"], row["data.rename"]) for row in table()] == [
        (name, "{Курс ЦБ:spot}") for name in ("a.yaml", "b.yaml")
    ]


def test_gather_lists_jobs_in_order_whatever_their_state(command, refusal):
    assert "No job's result.json" in refusal("gather", ".")
    write_record(Path("sweep/10-a"), {"data.path": "=1+2", "seed": "-1"}, {"status": "unfinished"})
    write_record(Path("sweep/9-b"), {"seed": "2"}, {"status": "ok", "forward_error": 1e-15})
    Path("sweep/11-c").mkdir()
    Path("sweep/11-c/result.json").write_text("{")
    assert "1 of 3 jobs finished" in command("gather", "sweep").out
    assert [row["status"] for row in table()] == ["ok", "unfinished", "unreadable"]
    assert (table()[1]["data.path"], table()[1]["seed"]) == ("'=1+2", "-1")


JOBLIB, SLURM, LOCAL = "joblib_launcher.JoblibLauncher", "SlurmLauncher", "submitit_launcher.LocalLauncher"


@pytest.mark.parametrize(
    ("launcher", "asked", "granted"),
    [
        ({"_target_": "BasicLauncher"}, None, None),
        ({"_target_": JOBLIB, "n_jobs": -1}, None, 1),
        ({"_target_": JOBLIB, "n_jobs": 3}, None, 2),
        ({"_target_": JOBLIB, "n_jobs": 99}, None, 1),
        ({"_target_": "RayLauncher", "ray": {"remote": {}}}, 4, 1),
        ({"_target_": "RayLauncher", "ray": {"remote": {"num_cpus": 4}}}, None, 4),
        ({"_target_": SLURM, "cpus_per_task": None}, 4, 1),
        ({"_target_": SLURM, "cpus_per_task": 4}, 2, 2),
        ({"_target_": LOCAL, "cpus_per_task": None}, 4, 4),
    ],
)
def test_a_job_gets_its_share_of_eight_cores(monkeypatch, launcher, asked, granted):
    monkeypatch.setattr(launchers, "cores", lambda: 8)
    assert launchers.threads_per_job(OmegaConf.create(launcher), asked) == granted


def test_a_job_waits_until_cores_are_free(monkeypatch, tmp_path):
    monkeypatch.setattr(launchers, "cores", lambda: 4)
    launcher, started = OmegaConf.create({"_target_": LOCAL}), threading.Event()

    def third():
        with launchers.free_cores(launcher, tmp_path, 2):
            started.set()

    waiting = threading.Thread(target=third)
    with launchers.free_cores(launcher, tmp_path, 2), launchers.free_cores(launcher, tmp_path, 2):
        waiting.start()
        assert not started.wait(0.3)
    waiting.join()
    assert started.is_set()
