"""`laminoscan check`."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import MemoryOption, RecipeArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import bytes_text, show

if TYPE_CHECKING:
    from laminoscan.plan import Plan
    from laminoscan.recipe import LoadedRecipe
    from laminoscan.reconstruction.machine import Estimate


def check(
    recipe: RecipeArgument,
    scan: Annotated[Path | None, typer.Argument(metavar="SCAN", help="A scan folder to check as well.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the geometry and the plan as JSON.")] = False,
    memory: MemoryOption = None,
) -> None:
    """Check a recipe and a scan, and say what a run needs."""
    from laminoscan.geometry.file import trajectory_table
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)
    if scan is not None:
        loaded = loaded.for_scan(scan)
    elif loaded.needs_scan:
        words = "The recipe is valid. Its geometry comes with each scan: give one to see what a run needs."
        show(json.dumps({"geometry": None, "plan": None, "time": None}) if as_json else words)
        return

    from laminoscan import pipeline
    from laminoscan.reconstruction.machine import estimate

    with showing_progress() as on_progress:
        plan = pipeline.check(loaded, scan, on_progress=on_progress, memory_bytes=memory)
    time = estimate(loaded.geometry, loaded.grid, loaded.recipe.reconstruction, loaded.recipe.part)
    if as_json:
        found = {"geometry": trajectory_table(loaded.trajectory), "plan": dataclasses.asdict(plan)}
        found["time"] = dataclasses.asdict(time)
        show(*json.dumps(found, indent=2).splitlines())
    else:
        ready = "The recipe is ready to run." if scan is None else "The recipe and the scan are ready to run."
        show(*_describe(loaded, plan, time), ready)


def _describe(loaded: LoadedRecipe, plan: Plan, time: Estimate) -> list[str]:
    rows, columns = loaded.geometry.detector_shape
    grid = loaded.grid
    facts = [
        ("Recipe", loaded.recipe.name),
        ("Geometry", f"{loaded.trajectory.kind}, {len(loaded.geometry)} views of {columns} columns x {rows} rows"),
        ("Magnification", f"{plan.magnification:.3g}, so a pixel is {plan.pixel_at_part_mm:.3g} mm at the part"),
        ("Volume", f"{' x '.join(map(str, grid.shape[::-1]))} voxels of {grid.voxel_mm[0]:g} mm"),
        ("Covered", f"{plan.covered_percent:.1f} % of the volume"),
        ("Memory", f"{bytes_text(plan.memory_bytes)} of {bytes_text(plan.available_bytes)} available"),
        ("Time", f"{time} to reconstruct" + ("" if time.measured else " (a guess until you run laminoscan doctor)")),
        *(("Note", note) for note in plan.notes),
    ]
    return [f"{label:<15}{fact}" for label, fact in facts]
