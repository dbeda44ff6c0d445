"""Showing how far a build has come: a live bar on a terminal, and a few plain lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from torchlattice.cli.console import say

LOG_LINES = 12  # at most, so that a build of many stages does not flood a log
RECENT_STAGES = 5  # that the estimate rests on, so that it soon forgets stages that a checkpoint gave at once
REDRAWS_PER_SECOND = 2  # enough for a clock that shows whole seconds

StageCallback = Callable[[int, int], None]


@contextmanager
def stage_progress(steps: int) -> Iterator[StageCallback]:
    """Yield the `progress` function for a build of `steps` stages. However the block ends, the display is closed."""
    timer = _Timer()
    console = Console(force_terminal=sys.stdout.isatty(), markup=False, emoji=False, highlight=False)
    # The stream decides, not FORCE_COLOR or the like. A terminal that cannot redraw a line counts as a log.
    if sys.stdout.isatty() and console.is_interactive:
        with _bar(console, steps, timer) as show:
            yield show
    else:
        yield _log_lines(timer)


class _Timer:
    """Records when each stage ends, and estimates from that how long the others will take."""

    def __init__(self) -> None:
        self._began = monotonic()
        self._ends: list[float] = []

    def end_stage(self) -> float:
        """Record that a stage has ended, and return the seconds since the build began."""
        self._ends.append(monotonic())
        return self._ends[-1] - self._began

    def time_left(self, stages: int) -> str:
        """Say how long `stages` more will take, or nothing if that is not known yet.

        The first stage is no guide: it has a single parent, and its time includes loading the solver.
        """
        recent = self._ends[-RECENT_STAGES - 1 :]
        if stages == 0 or len(recent) < 2:
            return ""
        seconds = max(1, round(stages * (recent[-1] - recent[0]) / (len(recent) - 1)))
        minutes = round(seconds / 60)
        return f"about {seconds} s left" if minutes < 2 else f"about {minutes} min left"


def _log_lines(timer: _Timer) -> StageCallback:
    def show(stage: int, steps: int) -> None:
        elapsed = timer.end_stage()
        if stage * LOG_LINES // steps > (stage - 1) * LOG_LINES // steps:
            left = timer.time_left(steps - stage)
            say(f"Stage {stage}/{steps} done, {elapsed:.0f} s" + (f", {left}" if left else ""))

    return show


@contextmanager
def _bar(console: Console, steps: int, timer: _Timer) -> Iterator[StageCallback]:
    display = Progress(
        TextColumn("Stage {task.completed}/{task.total}"),
        BarColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.fields[left]}"),
        console=console,
        refresh_per_second=REDRAWS_PER_SECOND,
        redirect_stderr=sys.stderr.isatty(),  # warnings appear above the bar, unless they are bound for a file
    )
    task = display.add_task("", total=steps, left="")

    def show(stage: int, steps: int) -> None:
        timer.end_stage()
        display.update(task, completed=stage, left=timer.time_left(steps - stage), refresh=True)

    with display:
        console.show_cursor()  # rich hides it, and could not bring it back after a kill or Ctrl-Z
        yield show
