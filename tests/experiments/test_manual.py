"""Run each command that the manual marks as a benchmark, at the sizes of small.py."""

import shlex

import pytest

from tests.docs.snippets import PAGES, blocks, commands
from tests.experiments.small import SIZES
from tests.processes.pretrained.networks import tiny_folder

MARKED = [block for page in PAGES for block in blocks(page) if block.mark == "benchmark"]
COMMANDS = sorted({shlex.join(words) for block in MARKED for words in commands(block.code)})


@pytest.mark.parametrize("command", COMMANDS)
def test_the_command_runs(command, small_run):
    assert command.startswith("python -m experiments."), "only an experiment can be run at a small size"
    module, *settings = shlex.split(command)[2:]
    name = module.removeprefix("experiments.")
    assert name in SIZES, "give the experiment its small sizes in tests/experiments/small.py"
    if name == "hedging":
        pytest.importorskip("mpisppy", reason="the hedging extra is not installed")
    if any(setting.startswith("chronos=") for setting in settings):
        tiny_folder()
    assert list(small_run(name, *settings).glob("*.csv"))
