import io
import re
import sys
import threading
from contextlib import suppress

import pytest

from torchlattice.cli import progress

HIDE_CURSOR, SHOW_CURSOR = "\x1b[?25l", "\x1b[?25h"


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture
def build(monkeypatch):
    """Report stages that take the given seconds, and return what was written to `stream`."""
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    monkeypatch.delenv("TTY_INTERACTIVE", raising=False)

    def run(stream, seconds, steps=None, fault=None):
        steps = steps or len(seconds)
        clock = [0.0]
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt, ValueError):
            patch.setattr(progress, "monotonic", lambda: clock[0])
            patch.setattr(sys, "stdout", stream)
            try:
                with progress.stage_progress(steps) as show:
                    for stage, duration in enumerate(seconds, 1):
                        clock[0] += duration
                        show(stage, steps)
                    if fault:
                        raise fault
            finally:
                assert sys.stdout is stream
        return stream.getvalue()

    return run


def test_a_log_gets_plain_lines_whatever_the_environment(build, monkeypatch):
    for key, value in {"COLUMNS": "10", "FORCE_COLOR": "1", "TTY_COMPATIBLE": "1", "TTY_INTERACTIVE": "1"}.items():
        monkeypatch.setenv(key, value)
    assert build(io.StringIO(), [5, 60, 60, 60]).splitlines() == [
        "Stage 1/4 done, 5 s",
        "Stage 2/4 done, 65 s, about 2 min left",
        "Stage 3/4 done, 125 s, about 60 s left",
        "Stage 4/4 done, 185 s",
    ]


def test_a_long_build_logs_few_lines_and_its_estimate_forgets_resumed_stages(build):
    lines = build(io.StringIO(), [0] * 100 + [2] * 20).splitlines()
    assert len(lines) == 12 and lines[-2] == "Stage 110/120 done, 20 s, about 20 s left"


def test_a_dumb_terminal_counts_as_a_log(build, monkeypatch):
    monkeypatch.setenv("TERM", "dumb")
    assert build(Terminal(), [1, 1]) == "Stage 1/2 done, 1 s\nStage 2/2 done, 2 s\n"


@pytest.mark.parametrize("fault", [None, KeyboardInterrupt, ValueError])
def test_a_terminal_gets_a_bar_that_is_closed_however_the_build_ends(build, fault):
    threads = set(threading.enumerate())
    shown = build(Terminal(), [1, 3], steps=5, fault=fault)
    text = re.sub(r"\x1b\[[\d;?]*[a-zA-Z]", "", shown)
    assert re.search(r"Stage 2/5 .+ \d:\d\d:\d\d about 9 s left *\n$", text)
    assert shown.rindex(SHOW_CURSOR) > shown.rindex(HIDE_CURSOR)
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()


def test_the_command_prints_names_as_text(command, small):
    out = command(*small, "model.spot=[1,2,3]", "model.names=['[bold]x[/]',':smile:','日経']").out
    assert all(f"\n{name} " in out for name in ("[bold]x[/]", ":smile:", "日経")) and "\x1b" not in out
