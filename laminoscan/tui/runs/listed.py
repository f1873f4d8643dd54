"""Queueing a list of scans, as `laminoscan run RECIPE LIST.csv` takes it."""

import asyncio
import os
from collections import Counter
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from laminoscan.errors import InputError, cause_of
from laminoscan.ground.table import lines_text
from laminoscan.ground.words import counted
from laminoscan.tui.pages import Place
from laminoscan.tui.widgets.dialogs import Choose
from laminoscan.tui.widgets.picking import pick
from laminoscan.workspace.queue import QueuedJob
from laminoscan.workspace.scans import inspection

if TYPE_CHECKING:
    from laminoscan.recipe import LoadedRecipe


def pick_list(place: Place, take: Callable[[Path], object]) -> None:
    names = sorted(path.name for path in place.folder.glob("*.[cC][sS][vV]"))
    pick(place.app, "A list of scans (CSV)", names, "", place.folder, lambda name: take(place.folder / name))


async def listed_jobs(place: Place, path: Path, recipe: Path | None, labels: Mapping[str, str]) -> list[QueuedJob]:
    """Empty if the list is faulty, or the operator declines. A row's own recipe and labels win."""
    try:
        jobs, warnings = await asyncio.to_thread(_jobs, path, recipe, labels, place.folder / "results")
    except Exception as error:
        place.report_problem(cause_of(error))
        return []
    counts = Counter(job.subject for job in jobs)
    lines = [f"{counted(count, 'scan')} with {name}" for name, count in counts.items()]
    text = "\n".join([*lines, *(f"! {warning.removeprefix(f'{path}: ')}" for warning in warnings)])
    return jobs if await place.app.push_screen_wait(Choose(f"Run {path.name}?", text, "Run")) else []


def _jobs(
    path: Path, recipe: Path | None, labels: Mapping[str, str], results: Path
) -> tuple[list[QueuedJob], list[str]]:
    from laminoscan.batch.scan_list import read_scan_list
    from laminoscan.recipe import load_recipe

    rows, warnings = read_scan_list(path)
    loaded: dict[str | Path, LoadedRecipe] = {}
    jobs = []
    for row in rows:
        if not (named := row.recipe or recipe):
            raise InputError(f"{path}: line {row.line} names no recipe. Press r to choose one for such rows.")
        try:
            loaded[named] = loaded.get(named) or load_recipe(named)
        except InputError as error:
            raise InputError(f"{path}: the recipe for line {row.line} cannot be used. {error}") from None
        jobs.append(inspection(loaded[named], row.scan, results, {**labels, **row.labels}))
    absent = [row.line for row in rows if not os.path.exists(row.scan)]  # noqa: PTH110 (it never raises)
    return jobs, [*warnings, *([f"{lines_text(absent)}: the scan is not there, and will fail."] if absent else [])]
