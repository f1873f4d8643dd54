"""`laminoscan new`."""

from pathlib import Path
from typing import Annotated

import typer

from laminoscan.cli.text import say, show


def new(
    name: Annotated[str | None, typer.Argument(metavar="NAME", help="A shipped recipe; left out, list them.")] = None,
    destination: Annotated[
        Path, typer.Argument(metavar="DESTINATION", help="A folder, or the new recipe's own path ending in .toml.")
    ] = Path(),
) -> None:
    """Copy a shipped recipe for editing, or list them.

    The geometry is copied beside the recipe, and nothing is overwritten.
    """
    from laminoscan.ground.library import shipped_recipes
    from laminoscan.recipe import copy_shipped_recipe, load_recipe

    if name is None:
        recipes = {key: load_recipe(path) for key, path in shipped_recipes().items()}
        width = max(map(len, recipes))
        show(*(f"{key:<{width}}  {loaded.recipe.name} ({loaded.trajectory.kind})" for key, loaded in recipes.items()))
        say("Copy one with: laminoscan new NAME")
    else:
        show(*map(str, copy_shipped_recipe(name, destination)))
        say("Edit these files for your scanner and part, then try them with: laminoscan check RECIPE SCAN")
