"""The recipes and geometries that an operator can choose from."""

import os
import re
import tomllib
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from laminoscan.errors import InputError
from laminoscan.geometry.file import load_trajectory
from laminoscan.ground.library import shipped_geometries, shipped_recipes
from laminoscan.ground.textfile import read_text
from laminoscan.recipe import LoadedRecipe, load_recipe
from laminoscan.recipe.copying import copy_recipe
from laminoscan.recipe.finding import is_shipped
from laminoscan.recipe.history import Revision, history_folder, is_locked
from laminoscan.recipe.revisions import current, recipes_near, record, users_of
from laminoscan.workspace.paths import can_name_a_file

_MAX_STEM = 48
_ENDINGS = (".toml", ".toml.revisions", "-geometry.toml", "-vectors.txt", "-vectors.npy")
_GEOMETRY_MARK = re.compile(r"^\s*(\[\s*detector\s*\]|detector\s*[.=])", re.MULTILINE)
_RECIPE_MARK = re.compile(r"^\s*(geometry\s*=|\[\s*volume\s*\]|\[\[\s*rule\s*\]\])", re.MULTILINE)


@dataclass(frozen=True)
class Entry:
    path: Path
    name: str  # a recipe's title; a geometry's file name without .toml
    shipped: bool
    problem: str | None = None
    kind: str = ""  # of the trajectory
    revision: Revision | None = None  # this and the rest are for recipes only
    locked: bool = False
    loaded: LoadedRecipe | None = None

    def matches(self, search: str) -> bool:
        words = (self.name, self.path.name, self.kind, self.revision.label if self.revision else "")
        text = " ".join((*words, "broken" if self.problem else "")).casefold()
        return all(word in text for word in search.casefold().split())


def recipes_in(folder: Path) -> list[Entry]:
    """The folder's own recipes, broken ones included, then the shipped ones."""
    own = [path for path in _own_files(folder) if _sort_of(path) == "recipe"]
    return [recipe_entry(path) for path in (*own, *shipped_recipes().values())]


def geometries_in(folder: Path) -> list[Entry]:
    """The folder's own geometries, broken ones included, then the shipped ones."""
    return [_geometry_entry(path) for path in (*geometry_files(folder), *shipped_geometries().values())]


def geometry_files(folder: Path) -> list[Path]:
    return [path for path in _own_files(folder) if _sort_of(path) == "geometry"]


def copy_into(folder: Path, source: Path, title: str) -> Path:
    """A new recipe called `title`, in files named after it, as revision 1."""
    stem = re.sub(r"\W+", "-", title.lower())[:_MAX_STEM].strip("-") or "recipe"
    if not can_name_a_file(stem):
        stem += "-recipe"
    # Unlike Path's methods, this never raises, whatever the permissions.
    taken = os.path.lexists
    stems = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    stem = next(one for one in stems if not any(taken(folder / f"{one}{end}") for end in _ENDINGS))
    path = copy_recipe(source, folder / f"{stem}.toml", title)[0]
    record(path, f"copied from {source.name}, {current(source).label}")
    return path


def record_users(file: Path, note: str = "") -> None:
    """Keep a revision of each unlocked recipe that has some and uses this file. Call it after saving a geometry."""
    for recipe in users_of(file, recipes_near(file)):
        if not is_locked(recipe):
            record(recipe, note)


def recipe_entry(path: Path) -> Entry:
    shipped, locked = is_shipped(path), is_locked(path)
    try:
        loaded = load_recipe(path)
    except Exception as error:  # whatever a file holds, the list must show
        return Entry(path, path.stem, shipped, _cause(path, error), revision=current(path), locked=locked)
    kind = "from scan" if loaded.needs_scan else loaded.trajectory.kind
    return Entry(path, loaded.recipe.name, shipped, None, kind, loaded.revision, locked, loaded)


def _geometry_entry(path: Path) -> Entry:
    try:
        trajectory = load_trajectory(path)
        trajectory.geometry()
    except Exception as error:
        return Entry(path, path.stem, is_shipped(path), _cause(path, error))
    return Entry(path, path.stem, is_shipped(path), kind=trajectory.kind)


def _cause(path: Path, error: Exception) -> str:
    text = str(error) if isinstance(error, InputError) else f"{path}: cannot be read ({type(error).__name__}: {error})."
    return text.replace(f"{path.parent}{os.sep}", "") if path.parent.name else text


def _own_files(folder: Path) -> list[Path]:
    found: list[Path] = []
    for place in (folder, folder / "recipes", folder / "geometries"):
        with suppress(OSError):
            files = (path for path in place.iterdir() if path.suffix.lower() == ".toml" and not path.is_dir())
            found += sorted(files, key=lambda path: path.name.casefold())
    return [path for path in found if not path.name.startswith(".") and not is_shipped(path)]


def _sort_of(path: Path) -> str | None:
    """Judged by the text, as a broken file has no keys. What cannot be told shows among the recipes."""
    if os.path.lexists(history_folder(path)):
        return "recipe"
    try:
        text = read_text(path)
    except InputError:
        text = ""
    if _RECIPE_MARK.search(text):
        return "recipe"
    if _GEOMETRY_MARK.search(text) or path.stem.endswith("-geometry") or path.parent.name == "geometries":
        return "geometry"
    with suppress(ValueError, RecursionError):
        table = tomllib.loads(text)
        if table and "format" not in table:
            return None  # another program's settings
        if "kind" in table:
            return "geometry"
    return "recipe"
