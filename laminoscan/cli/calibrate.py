"""`laminoscan calibrate`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import RecipeArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import show


def calibrate(
    recipe: RecipeArgument,
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="The scan of an ordinary part with some detail.")],
    out: Annotated[Path, typer.Option(metavar="FILE.toml", help="The new geometry file.")],
) -> None:
    """Find the scanner's misalignment, and correct the geometry."""
    from laminoscan.ground.atomic import new_file
    from laminoscan.pipeline import calibrate_scan
    from laminoscan.recipe import load_recipe
    from laminoscan.workspace.calibrating import estimate_lines, geometry_text

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = calibrate_scan(loaded, scan, on_progress)
        temporary.write_text(geometry_text(found, out.parent), encoding="utf-8")
    show(*estimate_lines(found), str(out))
