import runpy
import sys
from contextlib import chdir, nullcontext
from functools import cache
from importlib import import_module
from unittest.mock import patch

import pytest

from tests.experiments.small import small_settings

# A process for each of their many cases would load torch each time. test_benchmark.py tests the isolation itself.
IN_ONE_PROCESS = ("benchmark", "sddp_speed")


def in_this_process(function, arguments, threads=1):
    module, _, name = function.partition(":")
    return getattr(import_module(module), name)(**arguments)


@pytest.fixture(scope="session")
def small_run(tmp_path_factory):
    """Run `python -m experiments.NAME SETTINGS` at a small size, once for all who ask, and return its folder."""

    @cache
    def run(name, settings):
        module, folder = f"experiments.{name}", tmp_path_factory.mktemp(name)
        if name in IN_ONE_PROCESS:  # before the patch, which only the copy that runs as __main__ should see
            import_module(f"experiments.benchmarks.{name}")
        sharing = (
            patch("experiments.helpers.isolation.isolated", in_this_process)
            if name in IN_ONE_PROCESS
            else nullcontext()
        )
        arguments = patch.object(sys, "argv", [module, *settings, f"output={folder}"])
        with sharing, arguments, chdir(folder), pytest.raises(SystemExit) as end:
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        assert end.value.code == 0
        return folder

    return lambda name, *written: run(name, small_settings(name, written))
