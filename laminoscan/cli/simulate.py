"""`laminoscan simulate`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.progress import showing_progress
from laminoscan.cli.text import say, show

if TYPE_CHECKING:
    from laminoscan.geometry import Geometry


def simulate(
    part: Annotated[str, typer.Argument(metavar="PART", help="A part file, or the name of a shipped part.")],
    geometry: Annotated[
        str, typer.Argument(metavar="GEOMETRY_OR_RECIPE", help="A geometry or a recipe: a file, or a shipped name.")
    ],
    out: Annotated[Path, typer.Option(metavar="DIR", help="A new or empty folder for the scan.")],
    seed: Annotated[int, typer.Option(min=0, help="Decides the random defects and the noise.")] = 0,
) -> None:
    """Simulate a part's scan, and write its truth beside it."""
    from laminoscan.simulation import simulate as simulation
    from laminoscan.simulation.settings import find_part, read_part

    read_part(find_part(part))  # first, so that swapped arguments are told as such
    with showing_progress() as on_progress:
        folder = simulation.simulate(part, _geometry(geometry), out, seed, on_progress)
    for warning in simulation.read_truth(folder)["warnings"]:
        say(f"Warning: {warning}")
    show(str(folder))


def _geometry(written: str) -> Geometry:
    from laminoscan.errors import InputError
    from laminoscan.geometry.file import load_trajectory
    from laminoscan.geometry.scanners import reader_for
    from laminoscan.ground.library import shipped_geometries, shipped_recipes
    from laminoscan.ground.textfile import read_text
    from laminoscan.ground.tomlfile import did_you_mean, parse_table

    shipped = shipped_geometries() | shipped_recipes()
    path = Path(written) if Path(written).is_file() else shipped.get(written.lower())
    if path is None:
        raise InputError(
            f"{written}: no such geometry or recipe file.{did_you_mean(written, shipped)} "
            f"Check the path, or name a shipped one: {', '.join(shipped)}."
        )
    if reader_for(path) or "geometry" not in parse_table(read_text(path, "geometry or recipe"), path):
        return load_trajectory(path).geometry()

    from laminoscan.recipe import load_recipe

    return load_recipe(path).geometry
