"""`laminoscan reconstruct`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import RecipeArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import show


def reconstruct(
    recipe: RecipeArgument,
    scan: Annotated[Path, typer.Argument(metavar="SCAN", help="A scan folder.")],
    out: Annotated[Path, typer.Option(metavar="FILE.h5", help="The new volume file.")],
) -> None:
    """Write only a scan's volume, with no inspection."""
    from laminoscan.recipe import load_recipe

    loaded = load_recipe(recipe)

    from laminoscan.pipeline import reconstruct_scan

    with showing_progress() as on_progress:
        written = reconstruct_scan(loaded, scan, out, on_progress=on_progress)
    show(str(written))
