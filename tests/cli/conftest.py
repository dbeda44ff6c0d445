import logging
import os
import sys
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

from torchlattice.cli.main import main


class Run(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(sys.path))
    monkeypatch.setattr(logging.root, "handlers", [])  # Hydra sets up logging for the whole process
    monkeypatch.setattr(logging.root, "level", logging.root.level)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def refusal(command):
    """The one line with which the command refuses these arguments."""

    def run(*arguments):
        status, _, err = command(*arguments)
        assert status == 2 and err.startswith("Error: ") and len(err.splitlines()) == 1, err
        return err

    return run


@pytest.fixture
def small():
    return ["model=brownian", "steps=3", "nodes=5", "samples=32", "report=false"]


@pytest.fixture(scope="session")
def history():
    """Five years of weekly figures, in the columns of market=usdrub."""
    walks = np.random.default_rng(0).normal(size=(260, 5)).cumsum(0)
    columns = {"usdrub": 60 * np.exp(0.015 * walks[:, 0])}
    columns |= {"rub_1m": 7 + 0.05 * walks[:, 1], "rub_6m": 7.5 + 0.05 * walks[:, 1] + 0.01 * walks[:, 2]}
    columns |= {"usd_1m": 2 + 0.02 * walks[:, 3], "usd_6m": 2.2 + 0.02 * walks[:, 3] + 0.005 * walks[:, 4]}
    return pd.DataFrame(columns, index=pd.date_range("2015-01-02", periods=260, freq="7D", name="date"))
