"""Progress on standard error: bars on a terminal, and a few plain lines in a log."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from laminoscan.cli.text import printable, say

if TYPE_CHECKING:
    from rich.console import Console
    from rich.progress import TaskID

    from laminoscan.ground.progress import OnProgress, Progress

_SECONDS_BETWEEN_LINES = 10


@contextmanager
def showing_progress(subject: str = "") -> Iterator[OnProgress]:
    """A callback for one piece of work. `subject` tells it from the others of the same command."""
    prefix = f"{printable(subject)}: " if subject else ""
    if sys.stderr.isatty():
        from rich.console import Console

        console = Console(stderr=True, markup=False, emoji=False, highlight=False)
        if console.is_interactive:
            with _bars(console, prefix) as on_progress:
                yield on_progress
            return
    yield _lines(prefix)


def _lines(prefix: str) -> OnProgress:
    stage, last_time = None, 0.0

    def on_progress(progress: Progress) -> None:
        nonlocal stage, last_time
        if progress.stage != stage:
            say(f"{prefix}{progress.stage}")
        elif time.monotonic() - last_time >= _SECONDS_BETWEEN_LINES:
            say(f"{prefix}{progress.stage}: {progress.done} of {progress.total}  {_residual(progress)}".rstrip())
        else:
            return
        stage, last_time = progress.stage, time.monotonic()

    return on_progress


@contextmanager
def _bars(console: Console, prefix: str) -> Iterator[OnProgress]:
    from rich import progress as rich

    bars = rich.Progress(
        rich.TextColumn("{task.description}", markup=False),
        rich.BarColumn(),
        rich.TaskProgressColumn(),
        rich.TimeRemainingColumn(compact=True, elapsed_when_finished=True),
        rich.TextColumn("{task.fields[residual]}", markup=False),
        console=console,
        transient=True,
        redirect_stdout=False,
        refresh_per_second=5,
    )
    tasks: dict[str, TaskID] = {}

    def on_progress(progress: Progress) -> None:
        if progress.stage not in tasks:
            for earlier in bars.tasks:
                bars.update(earlier.id, completed=earlier.total or 1, total=earlier.total or 1)
            tasks[progress.stage] = bars.add_task(prefix + progress.stage, total=None, residual="")
        task = tasks[progress.stage]
        # A stage of one step has nothing to count, so its bar pulses.
        if progress.total > 1:
            bars.update(task, completed=progress.done, total=progress.total)
        if progress.residual is not None:
            bars.update(task, residual=_residual(progress))

    with bars:
        yield on_progress


def _residual(progress: Progress) -> str:
    return "" if progress.residual is None else f"residual {progress.residual:.3g}"
