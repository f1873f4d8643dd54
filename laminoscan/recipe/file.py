"""Reading a recipe, and the geometry that it names."""

from dataclasses import dataclass, replace
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry import Geometry, Trajectory
from laminoscan.geometry.file import load_trajectory
from laminoscan.ground.tomlfile import read_table, validate
from laminoscan.recipe.contents import read_contents
from laminoscan.recipe.finding import find_geometry, find_recipe
from laminoscan.recipe.history import Revision, revision_of
from laminoscan.recipe.model import FORMAT, Recipe
from laminoscan.volume import Grid


@dataclass(frozen=True)
class LoadedRecipe:
    path: Path
    recipe: Recipe
    trajectory: Trajectory
    geometry: Geometry
    grid: Grid
    revision: Revision = Revision()  # noqa: RUF009


def load_recipe(path_or_shipped_name: str | Path) -> LoadedRecipe:
    """Read and check a recipe and its geometry. A file wins over a shipped recipe of the same name."""
    path = find_recipe(path_or_shipped_name)
    contents = read_contents(path)
    table = read_table(path, "recipe", FORMAT)
    if {"kind", "detector"} <= table.keys() and "geometry" not in table:
        raise InputError(f"{path}: is a geometry file. Give a recipe, which names this file in its key geometry.")
    loaded = load_unsaved(path, validate(Recipe, table, path))
    # The revision must stand for what was loaded, even if someone saves at this moment.
    if read_contents(path) != contents:
        raise InputError(f"{path}: it or its geometry was changed while being read. Try again.")
    return replace(loaded, revision=revision_of(path, contents))


def load_unsaved(path: Path, recipe: Recipe) -> LoadedRecipe:
    """A recipe as if it were stored at `path`. It is no revision."""
    trajectory = load_trajectory(geometry_path(path, recipe))
    return LoadedRecipe(path, recipe, trajectory, trajectory.geometry(), recipe.volume.grid())


def geometry_path(recipe_path: Path, recipe: Recipe) -> Path:
    return find_geometry(recipe_path, recipe.geometry)
