"""Showing how far a build has come: a live bar on a terminal, and a few plain lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TimeElapsedColumn

from torchlattice.cli.console import say

LOG_LINES = 12  # at most, so that a build of many stages does not flood a log
RECENT_STAGES = 5  # that the estimate rests on, so that it soon forgets stages that a checkpoint gave at once
REDRAWS_PER_SECOND = 2  # enough for a clock that shows whole seconds


@contextmanager
def stage_progress(steps: int) -> Iterator[Callable[[int, int], None]]:
    """Yield the `progress` function for a build of `steps` stages. However the block ends, the display is closed."""
    began, ends = monotonic(), []
    console = Console(force_terminal=sys.stdout.isatty(), markup=False, emoji=False, highlight=False)
    # The stream decides, not FORCE_COLOR or the like. A terminal that cannot redraw a line counts as a log.
    live = sys.stdout.isatty() and console.is_interactive
    bar = Progress(
        "Stage {task.completed}/{task.total}",
        BarColumn(),
        TimeElapsedColumn(),
        "{task.fields[left]}",
        console=console,
        refresh_per_second=REDRAWS_PER_SECOND,
        redirect_stderr=sys.stderr.isatty(),  # warnings appear above the bar, unless they are bound for a file
    )
    task = bar.add_task("", total=steps, left="")

    def show(stage: int, steps: int) -> None:
        ends.append(monotonic())
        left = _time_left(ends, steps - stage)
        if live:
            bar.update(task, completed=stage, left=left, refresh=True)
        elif stage * LOG_LINES // steps > (stage - 1) * LOG_LINES // steps:
            say(f"Stage {stage}/{steps} done, {ends[-1] - began:.0f} s" + (f", {left}" if left else ""))

    with bar if live else nullcontext():
        console.show_cursor()  # rich hides it, and could not bring it back after a kill or Ctrl-Z
        yield show


def _time_left(ends: list[float], stages: int) -> str:
    """Say how long `stages` more will take, from when the others ended, or nothing if that is not known yet.

    The first stage is no guide: it has a single parent, and its time includes loading the solver.
    """
    recent = ends[-RECENT_STAGES - 1 :]
    if stages == 0 or len(recent) < 2:
        return ""
    seconds = max(1, round(stages * (recent[-1] - recent[0]) / (len(recent) - 1)))
    minutes = round(seconds / 60)
    return f"about {seconds} s left" if minutes < 2 else f"about {minutes} min left"
