"""`laminoscan compare`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import RecipeArgument, ScanArgument
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import show

_WAY_HELP = 'A method or "recipe", with any changes: "sart iterations=1 filter.kind=median". Repeat it for each.'


def compare(
    recipe: RecipeArgument,
    scan: ScanArgument,
    method: Annotated[list[str] | None, typer.Option(metavar="WORDS", help=_WAY_HELP)] = None,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The new page.")] = Path("comparison.html"),
) -> None:
    """Reconstruct a scan in several ways, side by side.

    Prints each way's time, SNR and residual, and writes a page with its slices.
    """
    from laminoscan import comparison
    from laminoscan.ground.atomic import new_file
    from laminoscan.recipe import load_recipe
    from laminoscan.workspace.comparing import comparison_page, figures_of

    loaded = load_recipe(recipe)
    with new_file(out) as temporary, showing_progress() as on_progress:
        found = comparison.compare(loaded, scan, method or comparison.USUAL, on_progress)
        temporary.write_text(comparison_page(found), encoding="utf-8")
    show(*(f"{trial.name}: {figures_of(trial)}" for trial in found.trials), str(out))
