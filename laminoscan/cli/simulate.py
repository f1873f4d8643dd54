"""`laminoscan simulate`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.arguments import SeedOption
from laminoscan.cli.catalogue import geometry_of
from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import show, warn


def simulate(
    part: Annotated[str, typer.Argument(metavar="PART", help="A part file, or a shipped part such as cast-plate.")],
    geometry: Annotated[
        str, typer.Argument(metavar="GEOMETRY_OR_RECIPE", help="A geometry or a recipe: a file, or a shipped name.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the scan.")],
    seed: SeedOption = 0,
) -> None:
    """Simulate a part's scan, and write its truth beside it."""
    from laminoscan.simulation import simulate as simulation
    from laminoscan.simulation.settings import find_part, read_part

    read_part(find_part(part))  # first, so that swapped arguments are told as such
    with showing_progress() as on_progress:
        folder = simulation.simulate(part, geometry_of(geometry), out, seed, on_progress)
    warn(*simulation.read_truth(folder)["warnings"])
    show(str(folder))
