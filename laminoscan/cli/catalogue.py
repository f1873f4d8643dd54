"""`laminoscan recipes`, `geometries` and `delete`: the files of the current folder, as the terminal UI lists them."""

from __future__ import annotations

import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from laminoscan.cli.arguments import FindOption
from laminoscan.cli.text import say, show, show_facts, show_table
from laminoscan.errors import InputError

if TYPE_CHECKING:
    from laminoscan.geometry import Geometry
    from laminoscan.workspace.catalogue import Entry


def recipes(find: FindOption = "") -> None:
    """List this folder's recipes, and the shipped ones."""
    from laminoscan.workspace.catalogue import recipes_in

    entries = [entry for entry in recipes_in(Path()) if entry.matches(find)]
    rows = [(_as_typed(entry), entry.name, entry.kind, _state(entry)) for entry in entries]
    show_table(("Recipe", "Name", "Motion", "State"), rows) if rows else say("No recipe has these words.")


def geometries(
    name: Annotated[
        str | None, typer.Argument(metavar="GEOMETRY_OR_RECIPE", help="The one to describe: a file, or a shipped name.")
    ] = None,
    find: FindOption = "",
) -> None:
    """List the geometries, or say what one can see and resolve."""
    if name is not None:
        _describe(geometry_of(name))
        return

    from laminoscan.workspace.catalogue import geometries_in

    rows = [(_as_typed(entry), entry.kind, _state(entry)) for entry in geometries_in(Path()) if entry.matches(find)]
    show_table(("Geometry", "Motion", "State"), rows) if rows else say("No geometry has these words.")


def delete(file: Annotated[Path, typer.Argument(metavar="FILE.toml", help="A recipe or a geometry.")]) -> None:
    """Move a recipe with its revisions, or a geometry, to the trash.

    Prints the folder that keeps them; move them back to undo it. Approved files are refused.
    """
    from laminoscan.recipe.revisions import recipes_near, users_of
    from laminoscan.workspace import trash

    if file.suffix.lower() != ".toml" or not os.path.isfile(file):  # noqa: PTH113 (it never raises)
        raise InputError(f"{file}: is no recipe or geometry file. Give the path of a .toml file of your own.")
    if users := [user.name for user in users_of(file, recipes_near(file)) if not user.samefile(file)]:
        raise InputError(f"{file}: is used by {', '.join(users)}. Delete or change that first.")
    show(str(trash.delete(file).kept_in))


def geometry_of(written: str) -> Geometry:
    """Of a geometry or a recipe, by its path or its shipped name."""
    from laminoscan.geometry.file import load_trajectory
    from laminoscan.ground.library import shipped_geometries, shipped_recipes
    from laminoscan.ground.tomlfile import did_you_mean
    from laminoscan.recipe import load_recipe
    from laminoscan.recipe.finding import is_recipe

    shipped = shipped_geometries() | shipped_recipes()
    path = Path(written) if Path(written).is_file() else shipped.get(written.lower())
    if path is None:
        raise InputError(
            f"{written}: no such geometry or recipe file.{did_you_mean(written, shipped)} "
            f"Check the path, or name a shipped one: {', '.join(shipped)}."
        )
    return load_recipe(path).geometry if is_recipe(path) else load_trajectory(path).geometry()


def _as_typed(entry: Entry) -> str:
    return entry.path.stem if entry.shipped else str(entry.path)


def _state(entry: Entry) -> str:
    if entry.problem:
        return f"BROKEN: {entry.problem}"
    return entry.revision.label if entry.revision else "as shipped" * entry.shipped


def _describe(geometry: Geometry) -> None:
    from laminoscan.geometry.field import field_of_view
    from laminoscan.geometry.survey import optics

    seen, (rows, columns) = optics(geometry), geometry.detector_shape
    depth = (
        f"resolved to {seen.depth_resolution_mm:.3g} mm" if math.isfinite(seen.depth_resolution_mm) else "not resolved"
    )
    show_facts(
        ("Views", f"{len(geometry)} of {columns} columns x {rows} rows"),
        ("Magnification", f"{seen.magnification:.3g}, so a pixel is {seen.pixel_mm:.3g} mm at the part"),
        ("Field of view", f"{' x '.join(f'{side:.3g}' for side in field_of_view(geometry).size_mm)} mm at z = 0"),
        ("Depth", f"{depth}, by rays up to {2 * seen.half_angle_deg:.0f} degrees apart"),
    )
