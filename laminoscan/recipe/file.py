"""Reading a recipe, and the geometry that it names."""

import os
from dataclasses import dataclass
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Trajectory
from laminoscan.geometry.file import load_trajectory
from laminoscan.ground.library import shipped_geometries, shipped_recipes
from laminoscan.ground.settings import beside
from laminoscan.ground.tomlfile import did_you_mean, read_table, validate
from laminoscan.recipe.model import FORMAT, Recipe
from laminoscan.volume import Grid


@dataclass(frozen=True)
class LoadedRecipe:
    path: Path
    recipe: Recipe
    trajectory: Trajectory
    geometry: Geometry
    grid: Grid


def load_recipe(path_or_shipped_name: str | Path) -> LoadedRecipe:
    """Read and check a recipe and its geometry. A file wins over a shipped recipe of the same name."""
    path = _find(str(path_or_shipped_name), Path(path_or_shipped_name), "recipe", shipped_recipes())
    table = read_table(path, "recipe", FORMAT)
    if {"kind", "detector"} <= table.keys() and "geometry" not in table:
        raise InputError(f"{path}: is a geometry file. Give a recipe, which names this file in its key geometry.")
    recipe = validate(Recipe, table, path)
    trajectory = load_trajectory(geometry_path(path, recipe))
    return LoadedRecipe(path, recipe, trajectory, trajectory.geometry(), recipe.volume.grid())


def geometry_path(recipe_path: Path, recipe: Recipe) -> Path:
    path = beside(recipe_path.parent, recipe.geometry)
    try:
        return _find(recipe.geometry, path, "geometry", shipped_geometries())
    except InputError as error:
        raise InputError(f"{recipe_path}: its geometry cannot be used. {error}") from None


def _find(written: str, path: Path, what: str, shipped: dict[str, Path]) -> Path:
    """A shipped file answers only to its bare name, so it never stands in for a lost copy that was edited."""
    # Unlike Path's methods, these never raise, whatever the name and the permissions.
    is_file, exists = os.path.isfile, os.path.exists
    if is_file(path):
        return path
    if written in shipped:
        if is_file(own := path.with_name(f"{written}.toml")):
            raise InputError(
                f"{own}: has the name of the shipped {what} {written}, so either could be meant. "
                f"Write {own.name} for this file, or rename it to use the shipped one."
            )
        return shipped[written]
    if exists(path):
        raise InputError(f"{path}: is a folder or a device, not a {what} file. Name the .toml file itself.")
    nearby = [other.name for other in path.parent.glob("*.toml")] if exists(path.parent) else []
    raise InputError(
        f"{path}: no such {what} file.{did_you_mean(path.name, [*nearby, *shipped])} "
        f"Check the path, or name a shipped {what}: {', '.join(shipped)}."
    )
