"""`laminoscan check`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from laminoscan.cli.arguments import JsonOption, MemoryOption, RecipeArgument, ScansArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.run import recipe_and_scans
from laminoscan.cli.status import Status
from laminoscan.cli.text import show, show_facts, show_json, warn
from laminoscan.errors import InputError, cause_of
from laminoscan.ground.words import counted

if TYPE_CHECKING:
    from laminoscan.batch.entry import Entry
    from laminoscan.recipe import LoadedRecipe


def check(
    recipe: RecipeArgument, scans: ScansArgument = None, as_json: JsonOption = False, memory: MemoryOption = None
) -> None:
    """Check a recipe and its scans, and say what a run needs.

    Reads every view, and writes nothing. Of several scans it says only which are ready.
    """
    from laminoscan.batch.given import is_batch
    from laminoscan.recipe import load_recipe

    named, given = recipe_and_scans(recipe, scans)
    if not is_batch(given):
        _check_one(load_recipe(recipe), given[0] if given else None, as_json, memory)
    elif as_json:
        raise InputError("--json describes one scan. Give only one, or leave out --json.")
    else:
        _check_batch(None if named is None else load_recipe(named), given, memory)


def _check_one(loaded: LoadedRecipe, scan: Path | None, as_json: bool, memory_bytes: int | None) -> None:
    from laminoscan.geometry.file import trajectory_table

    if scan is not None:
        loaded = loaded.for_scan(scan)
    elif loaded.needs_scan:
        words = "The recipe is valid. Its geometry comes with each scan: give one to see what a run needs."
        show_json({"geometry": None, "plan": None, "time": None}) if as_json else show(words)
        return

    from laminoscan import pipeline
    from laminoscan.reconstruction.machine import estimate
    from laminoscan.workspace.planning import plan_facts, readiness

    with showing_progress() as on_progress:
        plan = pipeline.check(loaded, scan, on_progress=on_progress, memory_bytes=memory_bytes)
    time = estimate(loaded.geometry, loaded.grid, loaded.recipe.reconstruction, loaded.recipe.part)
    if as_json:
        geometry = trajectory_table(loaded.trajectory)
        show_json({"geometry": geometry, "plan": dataclasses.asdict(plan), "time": dataclasses.asdict(time)})
        return
    show_facts(*plan_facts(loaded, plan, time))
    show(readiness(plan, with_scan=scan is not None))


def _check_batch(usual: LoadedRecipe | None, given: list[Path], memory_bytes: int | None) -> None:
    from laminoscan.batch.entry import Entry
    from laminoscan.batch.given import rows_of
    from laminoscan.batch.planning import plan_batch

    rows, warnings = rows_of(given)
    warn(*warnings)
    planned = plan_batch(rows, usual, {}, Path(), resume=True, backend="auto", memory_bytes=memory_bytes, warn=warn)
    unready = 0
    for item in planned:
        ready, remarks = _check_entry(item) if isinstance(item, Entry) else (False, item.reasons)
        show(f"{item.name}: {'ready' if ready else 'NOT READY'}", *(f"  {remark}" for remark in remarks))
        unready += not ready
    show(f"{counted(len(planned), 'scan')}: {len(planned) - unready} ready, {unready} not ready")
    if unready:
        raise typer.Exit(int(Status.BAD_INPUT))


def _check_entry(entry: Entry) -> tuple[bool, tuple[str, ...]]:
    from laminoscan import pipeline

    try:
        with showing_progress(entry.name) as on_progress:
            plan = pipeline.check(entry.loaded, entry.scan, on_progress, memory_bytes=entry.memory_bytes)
    except (InputError, OSError) as error:
        return False, (cause_of(error),)
    return True, tuple(f"It will not be accepted: {doubt}." for doubt in plan.doubts)
