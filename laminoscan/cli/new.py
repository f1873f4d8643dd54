"""`laminoscan new`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.text import say, show
from laminoscan.errors import InputError


def new(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="A recipe or a geometry: a shipped name, or a file.")
    ] = None,
    destination: Annotated[
        Path,
        typer.Argument(
            metavar="DESTINATION", help="A folder, or the copy's own path ending in .toml. By default, this folder."
        ),
    ] = Path(),
) -> None:
    """Copy a recipe or a geometry for editing.

    With no name, lists the shipped recipes. A recipe gets its own copy of its geometry, and nothing is overwritten.
    """
    from laminoscan.ground.library import shipped_recipes
    from laminoscan.recipe import load_recipe

    if name is None:
        recipes = {key: load_recipe(path) for key, path in shipped_recipes().items()}
        width = max(map(len, recipes))
        show(*(f"{key:<{width}}  {loaded.recipe.name} ({loaded.trajectory.kind})" for key, loaded in recipes.items()))
        say("Copy one with: laminoscan new NAME")
    else:
        _copy(name, destination)


def _copy(name: str, destination: Path) -> None:
    from laminoscan.ground.library import shipped_geometries, shipped_recipes
    from laminoscan.recipe.copying import copy_recipe, copy_shipped_recipe
    from laminoscan.recipe.finding import is_recipe
    from laminoscan.workspace.geometries import copy_geometry

    source = Path(name) if os.path.isfile(name) else shipped_geometries().get(name)  # noqa: PTH113 (it never raises)
    if source is None or name in shipped_recipes():
        files = copy_shipped_recipe(name, destination)
    else:
        if source.suffix.lower() != ".toml":
            raise InputError(f"{source}: is no recipe or geometry of laminoscan's. Give a .toml file.")
        copy = destination if destination.suffix.lower() == ".toml" else destination / source.name
        if not is_recipe(source):
            show(str(copy_geometry(source, copy.parent, copy.stem)))
            say("Edit this file for your scanner, then name it as the geometry of a recipe.")
            return
        files = copy_recipe(source, copy)
    show(*map(str, files))
    say("Edit these files for your scanner and part, then try them with: laminoscan check RECIPE SCAN")
